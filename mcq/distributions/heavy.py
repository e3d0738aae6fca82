"""Laws that can have heavy tails. Their variates use 64 random bits, so the tails are not cut.

None has an elementary transform. Each is integrated along a ray in the complex plane on which
exp(-s x) decays instead of oscillating, by the trapezoid rule in log x.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from pydantic import Field, model_serializer, model_validator

from mcq.distributions.base import Scaled, Spread
from mcq.engine.inputs import Sampler
from mcq.engine.random import Source, log
from mcq.errors import InputError
from mcq.schema.spec import Number, Positive

_F32 = np.float32


def _draw_lognormal(sigma: Any, source: Source) -> Array:
    return jnp.exp(sigma * source.normal())


def _draw_weibull(power: Any, source: Source) -> Array:
    return jnp.exp(power * log(jnp.maximum(source.exponential(deep=True), _F32(2.0**-26))))


def _draw_pareto(power: Any, source: Source) -> Array:
    return jnp.exp(power * source.exponential(deep=True))


def _integrate(s: ArrayLike, transform: Callable[[complex], complex]) -> np.ndarray:
    s = np.asarray(s)
    with np.errstate(under="ignore"):
        values = np.array([transform(complex(one)) if one else 1 for one in s.ravel()], complex)
    return (values if np.iscomplexobj(s) else values.real).reshape(s.shape)


def _turn(s: complex, most: float) -> complex:
    """i times the angle by which the ray turns against s."""
    return -1j * float(np.clip(np.angle(s), -most, most))


class LogNormal(Spread):
    """The law whose logarithm is normal. Give its own mean and spread, or its logarithm's."""

    dist: ClassVar[str] = "lognormal"
    scv_range = (1e-6, 1e6)
    mu: Annotated[Number, Field(ge=-130, le=130)] = Field(
        default=math.nan, exclude=True, repr=False, description="the mean of the logarithm"
    )
    sigma: Annotated[Number, Field(ge=1.001e-3, le=3.7)] = Field(
        default=math.nan, exclude=True, repr=False, description="the sd of the logarithm"
    )

    def _mean_otherwise(self) -> float:
        if math.isnan(self.mu):
            raise InputError("has no mean; add `mean` or `rate`, or `mu` with `sigma`.")
        if math.isnan(self.sigma):
            raise InputError("is missing; `mu` needs it.", "sigma")
        return math.exp(self.mu + self.sigma**2 / 2)

    def _scv_otherwise(self) -> float:
        if math.isnan(self.sigma):
            raise InputError("is missing; add it, or `sd` or `sigma`.", "scv")
        return math.expm1(self.sigma**2)

    @model_validator(mode="after")
    def _find_logarithm(self) -> Self:
        for own, rivals in (("mu", {"mean", "rate"}), ("sigma", {"scv", "sd"})):
            if own in self.model_fields_set and (both := rivals & self.model_fields_set):
                raise InputError(f"has both {own} and {min(both)}; keep one of them.")
        _, sigma, median = self._parameters()
        self.__dict__.update(mu=math.log(median), sigma=sigma)
        return self

    def moment(self, k: int) -> float:
        return self.mean**k * (1 + self.scv) ** (k * (k - 1) / 2)

    def laplace(self, s: ArrayLike) -> np.ndarray:
        _, sigma, median = self._parameters()

        def transform(s: complex) -> complex:
            z = np.arange(-500, 501) * 0.02 + _turn(s, 2 * sigma) / sigma
            terms = np.exp(-z * z / 2 - s * median * np.exp(sigma * z))
            return terms.sum() * 0.02 / math.sqrt(2 * math.pi)

        return _integrate(s, transform)

    def sampler(self) -> Sampler:
        rounded, _, _ = self._parameters()
        return Sampler(_draw_lognormal, rounded, self.mean * math.exp(-(float(rounded) ** 2) / 2))

    def _parameters(self) -> tuple[np.float32, float, float]:
        sigma = math.sqrt(math.log1p(self.scv))
        return _F32(sigma), sigma, self.mean / math.sqrt(1 + self.scv)

    @property
    def smooth(self) -> bool:
        return self.scv >= 0.01


class Weibull(Scaled):
    """P(X > x) = exp(-(x / scale)**shape)."""

    dist: ClassVar[str] = "weibull"
    shape: Annotated[Number, Field(ge=0.1, le=1000)] = Field(description="below 1, a long tail")

    @property
    def scale(self) -> float:
        return self.mean / math.gamma(1 + 1 / self.shape)

    def moment(self, k: int) -> float:
        return self.scale**k * math.gamma(1 + k / self.shape)

    def laplace(self, s: ArrayLike) -> np.ndarray:
        def transform(s: complex) -> complex:
            y = np.arange(-2000, 251) * 0.02 + _turn(s, 0.8 / self.shape) * self.shape
            return np.exp(y - np.exp(y) - s * self.scale * np.exp(y / self.shape)).sum() * 0.02

        return _integrate(s, transform)

    def sampler(self) -> Sampler:
        return Sampler(_draw_weibull, _F32(1 / self.shape), self.scale)

    @property
    def memoryless(self) -> bool:
        return self.shape == 1

    @property
    def smooth(self) -> bool:
        return self.shape <= 10


class Pareto(Scaled):
    """P(X > x) = (scale / x)**shape for x above `scale`. Give the scale, the mean or the rate."""

    dist: ClassVar[str] = "pareto"
    shape: Annotated[Number, Field(ge=0.5, le=1e4)] = Field(
        description="moments from this order on are infinite"
    )
    scale: Positive = Field(default=math.nan, description="the least value")

    def _mean_otherwise(self) -> float:
        if math.isnan(self.scale):
            raise InputError("has no mean; add `mean`, `rate` or `scale`.")
        return self.scale * self.shape / (self.shape - 1) if self.shape > 1 else math.inf

    @model_validator(mode="after")
    def _find_scale(self) -> Self:
        if "scale" in self.model_fields_set:
            if self.model_fields_set & {"mean", "rate"}:
                raise InputError(f"has both scale ({self.scale:g}) and a mean; keep one of them.")
        elif self.shape <= 1:
            raise InputError(
                f"{self.shape:g} makes the mean infinite; raise it above 1, or give `scale`.",
                "shape",
            )
        else:
            self.__dict__["scale"] = self.mean * (self.shape - 1) / self.shape
        return self

    @model_serializer(mode="wrap")
    def _with_name(self, handler: Any) -> dict[str, Any]:
        given = "scale" if "scale" in self.model_fields_set else "mean"
        return {"dist": self.dist, "shape": self.shape, given: getattr(self, given)}

    def moment(self, k: int) -> float:
        return self.scale**k * self.shape / (self.shape - k) if k < self.shape else math.inf

    def laplace(self, s: ArrayLike) -> np.ndarray:
        def transform(s: complex) -> complex:
            y = np.exp(np.arange(-1000, 1401) * 0.05 + _turn(s, 0.8))
            exponent = -s * self.scale * (1 + y) - (self.shape + 1) * np.log1p(y)
            return (y * np.exp(exponent)).sum() * self.shape * 0.05

        return _integrate(s, transform)

    def sampler(self) -> Sampler:
        return Sampler(_draw_pareto, _F32(1 / self.shape), self.scale)

    @property
    def tail_index(self) -> float:
        return self.shape
