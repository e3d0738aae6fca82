"""What every law offers, and how a table such as { dist = "erlang", k = 2, mean = 1 } becomes one."""

import math
from collections.abc import Mapping
from contextvars import ContextVar
from importlib import import_module
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializeAsAny,
    model_serializer,
    model_validator,
)

from mcq.distributions.matrices import Markovian, Phases
from mcq.engine.inputs import Sampler
from mcq.errors import InputError, brief, unknown
from mcq.schema.expressions import word
from mcq.schema.spec import Number, Positive, Spec, TableLike, canonical, lower_keys

MAX_NESTING = 8
LAWS: dict[str, type["Distribution"]] = {}
_nesting = ContextVar("nesting", default=0)


class Distribution(Spec):
    """The law of a non-negative random variable. A subclass that sets `dist` is registered."""

    dist: ClassVar[str]

    if TYPE_CHECKING:  # a field in some laws, a property in others

        @property
        def mean(self) -> float: ...

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        if "dist" in vars(cls):
            LAWS[cls.dist] = cls

    @model_serializer(mode="wrap")
    def _with_name(self, handler: Any) -> dict[str, Any]:
        return {"dist": self.dist, **handler(self)}

    def moment(self, k: int) -> float:
        """E[X**k], which may be infinite."""
        raise NotImplementedError

    def laplace(self, s: ArrayLike) -> np.ndarray:
        """E[exp(-s X)] for real or complex s whose real part is not negative."""
        raise NotImplementedError

    def sampler(self) -> Sampler:
        raise NotImplementedError

    @property
    def variance(self) -> float:
        second = self.moment(2)
        return max(second - self.mean**2, 0.0) if math.isfinite(second) else math.inf

    @property
    def squared_cv(self) -> float:
        """Variance over squared mean."""
        variance = self.variance
        return variance / self.mean**2 if 0 < variance < math.inf else variance

    @property
    def tail_index(self) -> float:
        """Moments of this order and above are infinite."""
        return math.inf

    @property
    def memoryless(self) -> bool:
        """Whether this is an exponential law, under whatever name."""
        return False

    @property
    def smooth(self) -> bool:
        """Whether it has a density without jumps, so that its transform inverts accurately."""
        return False

    @property
    def is_process(self) -> bool:
        """Whether successive values depend on each other or on the time; see `Process`."""
        return False

    def phases(self) -> Phases | None:
        """The law as the time until a small Markov chain is absorbed, if it is such a law."""
        if self.memoryless:
            return Phases(np.ones(1), np.array([[-1 / self.mean]]))
        return None

    def markovian(self) -> Markovian | None:
        """Arrivals with these gaps as a Markovian arrival process, if they are one."""
        phases = self.phases()
        return phases and phases.renewals()

    def notes(self) -> list[str]:
        """What a user of this law should be told beside the results."""
        return []

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            # Every law can be asked for these, also where they are not among its parameters.
            if name == "scv":
                return self.squared_cv
            if name == "sd":
                return math.sqrt(self.variance)
            if name == "rate":
                return 1 / self.mean if self.mean else math.inf
            return super().__getattr__(name)


class Scaled(Distribution):
    """A law given by its `mean` or its `rate` (1/mean), plus its shape."""

    mean: Positive = Field(default=math.nan, description="the mean; give it or `rate`")
    rate: Positive = Field(default=math.nan, exclude=True, repr=False, description="1 / mean")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        mean, rate = self.mean, self.rate
        if not math.isnan(mean) and not math.isnan(rate):
            raise InputError(f"has both mean ({mean:g}) and rate ({rate:g}); keep one of them.")
        if math.isnan(mean):
            mean = self._mean_otherwise() if math.isnan(rate) else 1 / rate
        self.__dict__.update(mean=mean, rate=1 / mean if mean else math.inf)
        return self

    def _mean_otherwise(self) -> float:
        raise InputError("has no mean; add `mean` or `rate`.")


class Spread(Scaled):
    """A law whose spread is given by its `scv`, or by its `sd`."""

    scv: Number = Field(default=math.nan, description="variance over squared mean")
    sd: Positive = Field(
        default=math.nan,
        exclude=True,
        repr=False,
        description="standard deviation, in place of `scv`",
    )
    scv_range: ClassVar[tuple[float, float]]

    @model_validator(mode="after")
    def _find_spread(self) -> Self:
        given = [name for name in ("scv", "sd") if name in self.model_fields_set]
        if len(given) == 2:
            raise InputError(f"has both scv ({self.scv:g}) and sd ({self.sd:g}); keep one of them.")
        if not given:
            scv = self._scv_otherwise()
        else:
            scv = self.scv if given == ["scv"] else (self.sd / self.mean) ** 2
            least, most = self.scv_range
            if not least <= scv <= most:
                if given == ["sd"]:
                    least, most = (self.mean * math.sqrt(limit) for limit in self.scv_range)
                raise InputError(
                    f"{getattr(self, given[0]):g} is not allowed: it must be between {least:g} "
                    f"and {most:g}.",
                    given[0],
                )
        self.__dict__.update(scv=scv, sd=self.mean * math.sqrt(scv))
        return self

    def _scv_otherwise(self) -> float:
        raise InputError("is missing; add it, or `sd`.", "scv")


def known_laws() -> dict[str, type[Distribution]]:
    """Every law and process by its `dist`. Processes are built on laws, and so load after them."""
    import_module("mcq.arrivals")
    return LAWS


def parse_law(value: Any) -> Any:
    """The law or process that a table, or a frozen law of `scipy.stats`, describes."""
    if isinstance(value, Distribution):
        return value
    if hasattr(value, "ppf"):
        return parse_law({"dist": "scipy", "frozen": value})
    if not isinstance(value, Mapping):
        raise InputError(
            f'{brief(value)} is not a law; write a table such as {{ dist = "exponential", '
            "mean = 1 }, or use a class from mcq.distributions."
        )
    table, known = lower_keys(value), known_laws()
    if "dist" not in table:
        raise InputError(f"is missing; name one of: {', '.join(sorted(known))}.", "dist")
    name = word(table.pop("dist"))
    spelled = canonical(name).replace("_", "")
    law = next((law for own, law in known.items() if own.replace("_", "") == spelled), None)
    if law is None:
        raise InputError(unknown("law", name, sorted(known)), "dist")
    if _nesting.get() >= MAX_NESTING:
        raise InputError(f"nests laws over {MAX_NESTING} deep; flatten it.")
    token = _nesting.set(_nesting.get() + 1)
    try:
        return law(**table)
    finally:
        _nesting.reset(token)


def _not_zero(law: Distribution) -> Distribution:
    if law.mean == 0:
        raise InputError("is always zero; give it a mean above 0.")
    return law


def not_a_process(law: Distribution) -> Distribution:
    if law.is_process:
        remedy = "use `empirical`" if law.dist == "trace" else "give a law of independent values"
        raise InputError(
            f"`{law.dist}` is a process with memory, which cannot be used here; {remedy}."
        )
    return law


def _law_or_trace(law: Distribution) -> Distribution:
    return law if law.dist == "trace" else not_a_process(law)


class FrozenLaw(Protocol):
    """A frozen law of `scipy.stats`."""

    def ppf(self, q: Any, /) -> Any: ...


LawLike = Distribution | TableLike | FrozenLaw  # what a constructor takes for a law
_Parsed = Annotated[SerializeAsAny[Distribution], BeforeValidator(parse_law)]
LawOrZero = Annotated[_Parsed, AfterValidator(not_a_process)]
Law = Annotated[LawOrZero, AfterValidator(_not_zero)]
# A model opts in to processes by giving a field one of these types.
Arrivals = Annotated[_Parsed, AfterValidator(_not_zero)]
LawOrTrace = Annotated[Arrivals, AfterValidator(_law_or_trace)]
