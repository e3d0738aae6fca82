"""What every law offers, and how a table such as { dist = "erlang", k = 2, mean = 1 } becomes one."""

import math
from collections.abc import Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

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

from mcq.engine.inputs import Sampler
from mcq.errors import InputError, brief, unknown
from mcq.schema.expressions import word
from mcq.schema.spec import Positive, Spec, TableLike, canonical, lower_keys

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

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            # Every law can be asked for these, also where they are not among its parameters.
            if name == "scv":
                return self.squared_cv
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


def parse_law(value: Any) -> Any:
    if isinstance(value, Distribution):
        return value
    if not isinstance(value, Mapping):
        raise InputError(
            f'{brief(value)} is not a law; write a table such as {{ dist = "exponential", '
            "mean = 1 }, or use a class from mcq.distributions."
        )
    table = lower_keys(value)
    if "dist" not in table:
        raise InputError(f"is missing; name one of: {', '.join(sorted(LAWS))}.", "dist")
    name = word(table.pop("dist"))
    law = LAWS.get(canonical(name).replace("_", ""))
    if law is None:
        raise InputError(unknown("law", name, sorted(LAWS)), "dist")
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


LawLike = Distribution | TableLike  # what a constructor takes for a law
LawOrZero = Annotated[SerializeAsAny[Distribution], BeforeValidator(parse_law)]
Law = Annotated[LawOrZero, AfterValidator(_not_zero)]
