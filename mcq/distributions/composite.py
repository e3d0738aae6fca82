"""Laws built from other laws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from pydantic import Field, model_serializer, model_validator

from mcq.distributions.base import Distribution, LawLike, LawOrZero, Spread
from mcq.distributions.matrices import Phases, in_series, mixed
from mcq.engine.inputs import Draw, Sampler
from mcq.engine.random import Source
from mcq.errors import InputError
from mcq.schema.spec import Positive, Probability

MAX_COMPONENTS = 64
_Several = Field(min_length=1, max_length=MAX_COMPONENTS)


def check_probabilities(probabilities: Sequence[float], count: int, of: str) -> None:
    if len(probabilities) != count:
        raise InputError(
            f"has {len(probabilities)} entries for {count} {of}; give one each.", "probabilities"
        )
    if abs(math.fsum(probabilities) - 1) > 1e-9:
        raise InputError(
            f"they sum to {math.fsum(probabilities):.10g}; make them sum to 1.", "probabilities"
        )


def _bounds(probabilities: Sequence[float]) -> np.ndarray:
    """Where each alternative but the last ends, on the scale of 32 random bits."""
    return np.minimum(np.cumsum(probabilities)[:-1] * 2.0**32, 2**32 - 1).round().astype(np.uint32)


def _choose(bounds: Array, bits: Array, alternatives: Sequence[Array]) -> Array:
    chosen = jnp.broadcast_to(
        alternatives[-1], jnp.broadcast_shapes(bits.shape, alternatives[-1].shape)
    )
    for i in reversed(range(len(alternatives) - 1)):
        chosen = jnp.where(bits < bounds[i], alternatives[i], chosen)
    return chosen


@dataclass(frozen=True)
class _DrawBranches:
    count: int

    def __call__(self, params: Any, source: Source) -> Array:
        bounds, means = params
        return source.exponential() * _choose(bounds, source.bits(), list(means))


@dataclass(frozen=True)
class _DrawComposite:
    """Components are scaled in the state's precision, so that constants among them stay exact."""

    components: tuple[Draw | None, ...]
    mixed: bool

    def __call__(self, params: Any, source: Source) -> Array:
        parts = [
            scale if draw is None else draw(inner, source).astype(scale.dtype) * scale
            for draw, (inner, scale) in zip(self.components, params["parts"], strict=True)
        ]
        if self.mixed:
            return _choose(params["bounds"], source.bits(), parts)
        return reduce(jnp.add, parts)


class Hyperexponential(Spread):
    """A mixture of exponentials: two of balanced means for an `scv`, or as listed."""

    dist: ClassVar[str] = "hyperexponential"
    scv_range = (1, 1e6)
    probabilities: Annotated[tuple[Probability, ...], _Several] = Field(
        default=(), description="the chance of each branch"
    )
    rates: Annotated[tuple[Positive, ...], _Several] = Field(
        default=(), description="the rate of each branch"
    )

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            mean: float = ...,
            rate: float = ...,
            scv: float = ...,
            sd: float = ...,
            probabilities: ArrayLike = ...,
            rates: ArrayLike = ...,
        ) -> None: ...

    def _mean_otherwise(self) -> float:
        if not self.rates:
            raise InputError("give `scv` with `mean` or `rate`, or `probabilities` with `rates`.")
        check_probabilities(self.probabilities, len(self.rates), "rates")
        return sum(p / rate for p, rate in zip(self.probabilities, self.rates, strict=True))

    def _scv_otherwise(self) -> float:
        if not self.model_fields_set & {"probabilities", "rates"}:
            raise InputError("is missing; add it, or give `probabilities` and `rates`.", "scv")
        return self.squared_cv if len(self.probabilities) == len(self.rates) else math.nan

    @model_validator(mode="after")
    def _find_branches(self) -> Self:
        given = self.model_fields_set
        if given & {"probabilities", "rates"}:
            if extra := given & {"mean", "rate", "scv", "sd"}:
                raise InputError(f"`probabilities` and `rates` fix it; remove `{min(extra)}`.")
        else:
            rare = 1 / (self.scv + 1) / (1 + math.sqrt((self.scv - 1) / (self.scv + 1)))
            self.__dict__["probabilities"] = (rare, 1 - rare)
            self.__dict__["rates"] = (2 * rare / self.mean, 2 * (1 - rare) / self.mean)
        return self

    @model_serializer(mode="wrap")
    def _with_name(self, handler: Any) -> dict[str, Any]:
        names = ("probabilities", "rates") if "rates" in self.model_fields_set else ("mean", "scv")
        return {"dist": self.dist, **{name: getattr(self, name) for name in names}}

    def moment(self, k: int) -> float:
        branches = zip(self.probabilities, self.rates, strict=True)
        return math.factorial(k) * sum(p / rate**k for p, rate in branches)

    def laplace(self, s: ArrayLike) -> np.ndarray:
        rates = np.array(self.rates)
        return rates / (rates + np.asarray(s)[..., None]) @ np.array(self.probabilities)

    def sampler(self) -> Sampler:
        means = (1 / (np.array(self.rates) * self.mean)).astype(np.float32)
        return Sampler(_DrawBranches(len(means)), (_bounds(self.probabilities), means), self.mean)

    @property
    def memoryless(self) -> bool:
        return len(set(self.rates)) == 1

    def phases(self) -> Phases:
        chances, rates = np.array(self.probabilities), np.array(self.rates)
        return Phases(chances[chances > 0], -np.diag(rates[chances > 0]))

    @property
    def smooth(self) -> bool:
        return True


class _Composite(Distribution):
    components: Annotated[tuple[LawOrZero, ...], _Several] = Field(description="a list of laws")

    @property
    def mean(self) -> float:
        return self.moment(1)

    def _sampler(self, laws: Sequence[Distribution], bounds: np.ndarray | None) -> Sampler:
        samplers = [law.sampler() for law in laws]
        draw = _DrawComposite(tuple(sampler.draw for sampler in samplers), bounds is not None)
        parts = [(sampler.params, sampler.scale) for sampler in samplers]
        return Sampler(draw, {"parts": parts, "bounds": bounds}, 1.0)


class Mixture(_Composite):
    """One of `components`, chosen with `probabilities`."""

    dist: ClassVar[str] = "mixture"
    probabilities: tuple[Probability, ...] = Field(description="the chance of each component")

    if TYPE_CHECKING:

        def __init__(self, *, components: Sequence[LawLike], probabilities: ArrayLike) -> None: ...

    @model_validator(mode="after")
    def _weights(self) -> Self:
        check_probabilities(self.probabilities, len(self.components), "components")
        return self

    def _branches(self) -> list[tuple[float, Distribution]]:
        return [(p, law) for p, law in zip(self.probabilities, self.components, strict=True) if p]

    def moment(self, k: int) -> float:
        return sum(p * law.moment(k) for p, law in self._branches())

    def laplace(self, s: ArrayLike) -> np.ndarray:
        return np.sum([p * law.laplace(s) for p, law in self._branches()], axis=0)

    def sampler(self) -> Sampler:
        return self._sampler(self.components, _bounds(self.probabilities))

    def phases(self) -> Phases | None:
        chances, laws = zip(*self._branches(), strict=True)
        return mixed([law.phases() for law in laws], chances)

    @property
    def tail_index(self) -> float:
        return min(law.tail_index for _, law in self._branches())

    @property
    def smooth(self) -> bool:
        return all(law.smooth for _, law in self._branches())


class Sum(_Composite):
    """The sum of independent `components`."""

    dist: ClassVar[str] = "sum"

    if TYPE_CHECKING:

        def __init__(self, *, components: Sequence[LawLike]) -> None: ...

    def moment(self, k: int) -> float:
        if k >= self.tail_index:
            return math.inf
        moments = [1.0] + [0.0] * k
        for law in self.components:
            own = [1.0] + [law.moment(j) for j in range(1, k + 1)]
            moments = [
                sum(math.comb(n, j) * moments[j] * own[n - j] for j in range(n + 1))
                for n in range(k + 1)
            ]
        return moments[k]

    def laplace(self, s: ArrayLike) -> np.ndarray:
        return np.prod([law.laplace(s) for law in self.components], axis=0)

    def sampler(self) -> Sampler:
        samplers = [law.sampler() for law in self.components]
        if all(sampler.draw is None for sampler in samplers):
            return Sampler(None, (), self.mean)
        return self._sampler(self.components, None)

    def phases(self) -> Phases | None:
        return in_series([law.phases() for law in self.components])

    @property
    def tail_index(self) -> float:
        return min(law.tail_index for law in self.components)

    @property
    def smooth(self) -> bool:
        return all(law.smooth for law in self.components)
