"""Laws on whole numbers, and on any finite set of values. All are sampled by inversion."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from pydantic import Field, model_validator
from scipy import special

from mcq.distributions._atoms import Atoms
from mcq.distributions.base import Distribution
from mcq.distributions.composite import check_probabilities
from mcq.engine.inputs import Sampler
from mcq.engine.random import Source
from mcq.errors import InputError
from mcq.schema.spec import Count, NonNegative, Number, Positive, Probability, Whole

MAX_COUNT = 10**7  # float32 holds every whole number up to here
MAX_VALUES = 100_000
LEAST_SUCCESS = 1e-6


class _Counting(Distribution):
    """`scale` times a count: the length of a slot, say, where the law counts slots."""

    scale: Positive = Field(default=1.0, description="what the count is multiplied by")

    def _falling_moment(self, j: int) -> float:
        """E[N (N - 1) ... (N - j + 1)] of the count."""
        raise NotImplementedError

    def moment(self, k: int) -> float:
        terms = (_stirling(k, j) * self._falling_moment(j) for j in range(k + 1))
        return sum(terms) * self.scale**k

    def _decrement(self, s: ArrayLike) -> np.ndarray:
        """z - 1 at the point z of the count's generating function that stands for s."""
        return np.expm1(-self.scale * np.asarray(s))


@lru_cache(maxsize=1024)
def _stirling(k: int, j: int) -> float:
    return float(special.stirling2(k, j, exact=True))


def _support(mean: float, variance: float, most: float) -> np.ndarray:
    """Counts that hold all but 2**-64 of a binomial or Poisson law."""
    reach = 10 * math.sqrt(variance) + 32
    return np.arange(max(math.floor(mean - reach), 0), min(math.ceil(mean + reach), most) + 1.0)


def _from_ratios(counts: np.ndarray, ratios: np.ndarray) -> Atoms:
    """The law in which each count after the first is `ratios` times as likely as the one before."""
    logs = np.append(0, np.cumsum(np.log(ratios)))
    return Atoms(counts, np.exp(logs - logs.max()))


@lru_cache(maxsize=256)
def _binomial(n: int, p: float) -> Atoms:
    if p < 1e-100 or p == 1:
        return Atoms([n * round(p)])
    k = _support(n * p, n * p * (1 - p), n)
    return _from_ratios(k, (n - k[:-1]) / k[1:] * (p / (1 - p)))


@lru_cache(maxsize=256)
def _poisson(mean: float) -> Atoms:
    k = _support(mean, mean, math.inf)
    return _from_ratios(k, mean / k[1:])


class _Trials(_Counting):
    p: Probability = Field(description="the chance of a success")

    @property
    def trials(self) -> int:
        return 1

    @property
    def mean(self) -> float:
        return self.trials * self.p * self.scale

    @property
    def variance(self) -> float:
        return self.mean * (1 - self.p) * self.scale

    def _falling_moment(self, j: int) -> float:
        return math.perm(self.trials, j) * self.p**j

    def laplace(self, s: ArrayLike) -> np.ndarray:
        return (1 + self.p * self._decrement(s)) ** self.trials

    def sampler(self) -> Sampler:
        return _binomial(self.trials, self.p).sampler(self.scale)


class Bernoulli(_Trials):
    """1 with probability `p`, else 0."""

    dist: ClassVar[str] = "bernoulli"


class Binomial(_Trials):
    """The successes in `n` trials, each with probability `p`."""

    dist: ClassVar[str] = "binomial"
    n: Annotated[Count, Field(le=MAX_COUNT)] = Field(description="the number of trials")

    @property
    def trials(self) -> int:
        return self.n


def draw_geometric(params: Any, source: Source) -> Array:
    stretch, start = params
    return jnp.floor(jnp.abs(source.exponential()) * stretch) + start


class Geometric(_Counting):
    """The failures before the first success; with `start` = 1, the trials up to and with it."""

    dist: ClassVar[str] = "geometric"
    p: Annotated[Number, Field(ge=LEAST_SUCCESS, le=1)] = Field(
        description="the chance of a success"
    )
    start: Annotated[Whole, Field(le=1)] = Field(default=0, description="the least value: 0 or 1")

    @property
    def mean(self) -> float:
        return ((1 - self.p) / self.p + self.start) * self.scale

    @property
    def variance(self) -> float:
        return (1 - self.p) * (self.scale / self.p) ** 2

    def _falling_moment(self, j: int) -> float:
        return math.factorial(j) * (1 - self.p) ** (j - self.start) / self.p**j if j else 1.0

    def laplace(self, s: ArrayLike) -> np.ndarray:
        first = np.exp(-self.start * self.scale * np.asarray(s))
        return first * self.p / (self.p - (1 - self.p) * self._decrement(s))

    def sampler(self) -> Sampler:
        stretch = -1 / math.log1p(-self.p) if self.p < 1 else 0
        return Sampler(draw_geometric, (np.float32(stretch), np.float32(self.start)), self.scale)


class Poisson(_Counting):
    """A Poisson count. The times between Poisson arrivals have the law `Exponential`."""

    dist: ClassVar[str] = "poisson"
    mean: Positive

    def __init__(self, /, **given: Any) -> None:
        if any(key.lower() == "rate" for key in given):
            raise InputError(
                'the Poisson law is that of a count. For Poisson arrivals write dist = "exponential" '
                "with this rate; for a count, give its `mean`.",
                "rate",
            )
        super().__init__(**given)

    @model_validator(mode="after")
    def _countable(self) -> Self:
        if self._count > MAX_COUNT:
            raise InputError(
                f"{self.mean:g} is over the limit of {MAX_COUNT:,} times `scale`; lower it.", "mean"
            )
        return self

    @property
    def _count(self) -> float:
        return self.mean / self.scale

    @property
    def variance(self) -> float:
        return self.mean * self.scale

    def _falling_moment(self, j: int) -> float:
        return self._count**j

    def laplace(self, s: ArrayLike) -> np.ndarray:
        return np.exp(self._count * self._decrement(s))

    def sampler(self) -> Sampler:
        return _poisson(self._count).sampler(self.scale)


@lru_cache(maxsize=256)
def _listed(values: tuple[float, ...], probabilities: tuple[float, ...] | None) -> Atoms:
    return Atoms(values, probabilities)


class Discrete(Distribution):
    """One of `values`, chosen with `probabilities`; without them, all are equally likely."""

    dist: ClassVar[str] = "discrete"
    values: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=MAX_VALUES)]
    probabilities: tuple[Probability, ...] | None = None

    if TYPE_CHECKING:

        def __init__(self, *, values: ArrayLike, probabilities: ArrayLike | None = ...) -> None: ...

    @model_validator(mode="after")
    def _weights(self) -> Self:
        if self.probabilities is not None:
            check_probabilities(self.probabilities, len(self.values), "values")
        return self

    @property
    def _atoms(self) -> Atoms:
        return _listed(self.values, self.probabilities)

    @property
    def mean(self) -> float:
        return self.moment(1)

    @property
    def variance(self) -> float:
        return self._atoms.variance

    def moment(self, k: int) -> float:
        return self._atoms.moment(k)

    def laplace(self, s: ArrayLike) -> np.ndarray:
        return self._atoms.laplace(s)

    def sampler(self) -> Sampler:
        return self._atoms.sampler()
