"""Laws for a time that is known to lie near one value."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from numpy.typing import ArrayLike
from pydantic import Field, PrivateAttr, model_serializer, model_validator
from scipy import special

from mcq.distributions.base import Distribution
from mcq.engine.inputs import Sampler
from mcq.engine.random import Source
from mcq.errors import InputError
from mcq.schema.spec import NonNegative, Positive

_F32 = np.float32
_NOTED_SHIFT = 1e-3  # of the mean


def _draw_normal(params: Any, source: Source) -> Array:
    centre, spread, kept = params
    return jnp.maximum(centre - spread * ndtri(source.uniform() * kept), 0)


def _draw_triangular(params: Any, source: Source) -> Array:
    low, width, falling = params
    beyond = source.uniform()
    rising = jnp.sqrt((1 - beyond) * (1 - falling))
    return low + width * jnp.where(beyond < falling, 1 - jnp.sqrt(beyond * falling), rising)


class Normal(Distribution):
    """The normal law, given that it is positive. Its attributes are those of the law so cut off."""

    dist: ClassVar[str] = "normal"
    mean: Positive = Field(description="the mean before the cut at zero")
    sd: Positive = Field(description="the standard deviation before the cut at zero")
    _uncut: tuple[float, float] = PrivateAttr()

    @model_validator(mode="after")
    def _cut_off(self) -> Self:
        if "_uncut" not in (self.__pydantic_private__ or {}):
            self._uncut = centre, spread = self.mean, self.sd
            score = centre / spread
            hazard = math.exp(-score * score / 2) / math.sqrt(2 * math.pi) / special.ndtr(score)
            self.__dict__.update(
                mean=float(centre + spread * hazard),
                sd=spread * math.sqrt(1 - hazard * (score + hazard)),
            )
        return self

    @model_serializer(mode="wrap")
    def _with_name(self, handler: Any) -> dict[str, Any]:
        return {"dist": self.dist, "mean": self._uncut[0], "sd": self._uncut[1]}

    def notes(self) -> list[str]:
        centre, spread = self._uncut
        if self.mean <= centre * (1 + _NOTED_SHIFT):
            return []
        return [
            f"the normal law of mean {centre:g} and sd {spread:g} is cut off at zero, which makes "
            f"its mean {self.mean:.4g}; `gamma` with an `sd` keeps the mean"
        ]

    @property
    def variance(self) -> float:
        return self.sd**2

    def moment(self, k: int) -> float:
        (centre, spread), moments = self._uncut, [1.0, self.mean]
        for order in range(2, k + 1):
            moments.append(centre * moments[-1] + (order - 1) * spread**2 * moments[-2])
        return moments[k]

    def laplace(self, s: ArrayLike) -> np.ndarray:
        centre, spread = self._uncut
        score, s = centre / spread, np.asarray(s) * spread
        # Both forms use only that half of the plane in which erfcx cannot overflow.
        beyond = s.real > score
        edge = (
            math.exp(-score * score / 2)
            / 2
            * special.erfcx(np.where(beyond, 1, -1) * (s - score) / math.sqrt(2))
        )
        whole = np.exp(np.where(beyond, 0, s * (s / 2 - score)))
        return np.where(beyond, edge, whole - edge) / special.ndtr(score)

    def sampler(self) -> Sampler:
        centre, spread = self._uncut
        params = centre / self.mean, spread / self.mean, special.ndtr(centre / spread)
        return Sampler(_draw_normal, tuple(map(_F32, params)), self.mean)

    @property
    def smooth(self) -> bool:
        return self.squared_cv >= 0.01


class Triangular(Distribution):
    """A density that rises evenly from `low` to `mode`, and falls evenly to `high`."""

    dist: ClassVar[str] = "triangular"
    low: NonNegative = Field(description="the least value")
    mode: NonNegative = Field(description="the likeliest value")
    high: NonNegative = Field(description="the greatest value")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.high <= self.low:
            raise InputError(f"{self.high:g} is not above low ({self.low:g}); raise it.", "high")
        if not self.low <= self.mode <= self.high:
            raise InputError(
                f"{self.mode:g} is not between low ({self.low:g}) and high ({self.high:g}); move it.",
                "mode",
            )
        return self

    @property
    def mean(self) -> float:
        return (self.low + self.mode + self.high) / 3

    @property
    def _falling(self) -> float:
        """The chance of a value above the mode."""
        return (self.high - self.mode) / (self.high - self.low)

    def moment(self, k: int) -> float:
        products = (
            self.low**i * self.mode**j * self.high ** (k - i - j)
            for i in range(k + 1)
            for j in range(k + 1 - i)
        )
        return sum(products) / math.comb(k + 2, 2)

    def laplace(self, s: ArrayLike) -> np.ndarray:
        s = np.asarray(s)
        rising = np.exp(-s * self.low) * _ramp(s * (self.mode - self.low), rising=True)
        falling = np.exp(-s * self.mode) * _ramp(s * (self.high - self.mode), rising=False)
        return (1 - self._falling) * rising + self._falling * falling

    def sampler(self) -> Sampler:
        params = self.low / self.high, 1 - self.low / self.high, self._falling
        return Sampler(_draw_triangular, tuple(map(_F32, params)), self.high)


def _ramp(s: np.ndarray, rising: bool) -> np.ndarray:
    """The transform of the density on (0, 1) that rises evenly from zero, or falls to zero."""
    near = np.abs(s) < 0.5  # here the closed form cancels, and the series is short
    far = np.where(near, 1, s)
    closed = 1 - np.exp(-far) * (1 + far) if rising else far - 1 + np.exp(-far)
    series = [(k + 1 if rising else 1) / math.factorial(k + 2) for k in range(16)]
    return 2 * np.where(near, np.polynomial.polynomial.polyval(-s * near, series), closed / far**2)
