"""Laws with light tails and closed-form transforms."""

import math
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from pydantic import Field, model_validator
from scipy import special

from mcq.distributions.base import Distribution, Scaled, Spread
from mcq.distributions.matrices import MAX_PHASES, Phases
from mcq.engine.inputs import Sampler
from mcq.engine.random import Source, polynomial
from mcq.errors import InputError
from mcq.schema.spec import Count, NonNegative

_F32 = np.float32
_Z_RANGE = 6.5  # the gamma quantile is fitted between these normal scores: all but 8e-11
_GAMMA_DEGREE = 23


def draw_exponential(params: Any, source: Source) -> Array:
    return source.exponential()


def _draw_uniform(params: Any, source: Source) -> Array:
    return _F32(1) - params * source.uniform()


def _draw_gamma(coefficients: Any, source: Source) -> Array:
    x = jnp.clip(source.normal() * _F32(1 / _Z_RANGE), -1, 1)
    root = jnp.maximum(polynomial(list(coefficients), x), 0)
    return root * root * root


def _draw_any_gamma(params: Any, source: Source) -> Array:
    coefficients, power = params
    return _draw_gamma(coefficients, source) * jnp.exp(-power * source.exponential())


@lru_cache(maxsize=4096)
def gamma_polynomial(shape: float) -> np.ndarray:
    """The cube root of the unit-mean gamma quantile, as a polynomial in the normal score.

    Inversion needs no rejection loop and keeps common random numbers in step. The cube root is
    nearly linear (Wilson and Hilferty), so for shapes of 1 or more the fit reaches float32 accuracy.
    """
    z, projection = _gamma_fit()
    lower = special.gammaincinv(shape, special.ndtr(z))
    upper = special.gammainccinv(shape, special.ndtr(-z))
    return (
        projection[1] @ (projection[0] @ np.cbrt(np.where(z < 0, lower, upper) / shape))
    ).astype(_F32)


@lru_cache(maxsize=1)
def _gamma_fit() -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    chebyshev = np.polynomial.chebyshev
    x = chebyshev.chebpts1(64)
    weight = np.exp(-((x * _Z_RANGE) ** 2) / 8)  # favours the scores that occur
    fit = np.linalg.pinv(chebyshev.chebvander(x, _GAMMA_DEGREE) * weight[:, None]) * weight
    powers = np.zeros((_GAMMA_DEGREE + 1,) * 2)
    for k in range(_GAMMA_DEGREE + 1):
        powers[: k + 1, k] = chebyshev.cheb2poly([0] * k + [1])
    return x * _Z_RANGE, (fit, powers)


class Exponential(Scaled):
    """The memoryless law; as arrivals, a Poisson process."""

    dist: ClassVar[str] = "exponential"

    def moment(self, k: int) -> float:
        return math.factorial(k) * self.mean**k

    def laplace(self, s: ArrayLike) -> np.ndarray:
        return 1 / (1 + self.mean * np.asarray(s))

    def sampler(self) -> Sampler:
        return Sampler(draw_exponential, (), self.mean)

    @property
    def memoryless(self) -> bool:
        return True

    @property
    def smooth(self) -> bool:
        return True


class Deterministic(Scaled):
    """A constant. It may be zero where a model allows that, as for a switchover."""

    dist: ClassVar[str] = "deterministic"
    mean: NonNegative = Field(default=math.nan, description="the value; give it or `rate`")

    def moment(self, k: int) -> float:
        return self.mean**k

    def laplace(self, s: ArrayLike) -> np.ndarray:
        return np.exp(-self.mean * np.asarray(s))

    def sampler(self) -> Sampler:
        return Sampler(None, (), self.mean)


class _GammaFamily(Scaled):
    @property
    def shape(self) -> float:
        raise NotImplementedError

    def moment(self, k: int) -> float:
        return math.prod(1 + j / self.shape for j in range(k)) * self.mean**k

    def laplace(self, s: ArrayLike) -> np.ndarray:
        return np.exp(-self.shape * special.log1p(np.asarray(s) * self.mean / self.shape))

    @property
    def memoryless(self) -> bool:
        return self.shape == 1

    def phases(self) -> Phases | None:
        count = round(self.shape)
        if not math.isclose(self.shape, count, rel_tol=1e-12) or count > MAX_PHASES:
            return None
        return Phases(np.eye(count)[0], count / self.mean * (np.eye(count, k=1) - np.eye(count)))

    @property
    def smooth(self) -> bool:
        return self.shape <= 100


class Erlang(_GammaFamily):
    """The sum of `k` equal exponential stages; `mean` and `rate` are those of the sum."""

    dist: ClassVar[str] = "erlang"
    k: Annotated[Count, Field(le=10**6)] = Field(description="the number of stages")

    @property
    def shape(self) -> float:
        return self.k

    def sampler(self) -> Sampler:
        return Sampler(_draw_gamma, gamma_polynomial(self.k), self.mean)


class Gamma(_GammaFamily, Spread):
    """The gamma law of shape 1/scv."""

    dist: ClassVar[str] = "gamma"
    scv_range = (1e-6, 1e4)

    @property
    def shape(self) -> float:
        return 1 / self.scv

    def sampler(self) -> Sampler:
        # Below shape 1, Gamma(a) is Gamma(a + 1) times a uniform variate to the power 1/a.
        small = self.shape < 1
        params = gamma_polynomial(self.shape + small), _F32(self.scv * small)
        return Sampler(_draw_any_gamma, params, self.mean * (1 + self.scv * small))


class Uniform(Distribution):
    """Uniform between `low` and `high`."""

    dist: ClassVar[str] = "uniform"
    low: NonNegative = Field(description="the least value")
    high: NonNegative = Field(description="the greatest value")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.high <= self.low:
            raise InputError(f"{self.high:g} is not above low ({self.low:g}); raise it.", "high")
        return self

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2

    def moment(self, k: int) -> float:
        return sum(self.low**j * self.high ** (k - j) for j in range(k + 1)) / (k + 1)

    def laplace(self, s: ArrayLike) -> np.ndarray:
        s = np.asarray(s)
        span = np.where(s == 0, 1, s) * (self.high - self.low)
        return np.where(s == 0, 1, -np.exp(-s * self.low) * np.expm1(-span) / span)

    def sampler(self) -> Sampler:
        return Sampler(_draw_uniform, _F32(1 - self.low / self.high), self.high)
