"""Poisson arrivals at a rate that swings like a sine."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field, model_validator

from mcq.arrivals.periodic import Curve, Periodic
from mcq.engine.fusion import stage
from mcq.engine.protocol import Params
from mcq.engine.random import log, polynomial
from mcq.errors import InputError
from mcq.schema.spec import Number, Positive

_TURN = 2 * math.pi
# Taylor's series in the square of an angle of at most a quarter turn, to float64 accuracy.
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


class Sinusoidal(Periodic):
    """Poisson arrivals at `rate` + `amplitude` sin(2πt / `period`)."""

    dist: ClassVar[str] = "sinusoidal"
    rate: Positive = Field(description="the mean rate")
    amplitude: Number = Field(description="how far the rate swings either way; at most `rate`")
    period: Positive = Field(description="the time after which the rate repeats")

    @model_validator(mode="after")
    def _never_negative(self) -> Self:
        if abs(self.amplitude) > self.rate:
            raise InputError(
                f"{self.amplitude:g} is beyond the rate ({self.rate:g}), which would then turn "
                "negative; reduce it.",
                "amplitude",
            )
        return self

    @property
    def mean(self) -> float:
        return 1 / self.rate

    def rate_at(self, times: np.ndarray) -> np.ndarray:
        return self.rate + self.amplitude * np.sin(_TURN * times / self.period)

    def expected(self, times: np.ndarray) -> np.ndarray:
        swing = self.amplitude * self.period / _TURN
        return self.rate * times + swing * (1 - np.cos(_TURN * times / self.period))

    def thinned(self, kept: float) -> "Sinusoidal":
        """What is left if each arrival is kept with this chance."""
        return Sinusoidal(
            rate=kept * self.rate, amplitude=kept * self.amplitude, period=self.period
        )

    def _curve(self) -> tuple[Curve, Mapping[str, Any]]:
        return _Swing(), {"swing": self.amplitude / self.rate}


@dataclass(frozen=True)
class _Swing:
    """`swing` is the amplitude over the rate."""

    def share_by(self, params: Params, time: Array) -> Array:
        return time + params["swing"] * (1 - jnp.cos(_TURN * time)) / _TURN

    def time_of(self, params: Params, share: Array) -> Array:
        """Counted from the moment of the lowest rate, this is Kepler's equation."""
        swing = params["swing"].astype(np.float64)
        lowest = jnp.where(swing > 0, 0.75, 0.25)
        since = share - (lowest + swing / _TURN)
        periods = jnp.round(since)
        angle = stage(_kepler)(jnp.abs(swing), _TURN * jnp.abs(since - periods))
        return lowest + periods + jnp.where(since < periods, -angle, angle) / _TURN


def _kepler(swing: Array, target: Array) -> Array:
    """The x in [0, π] with x - swing sin x = target, to about float64 accuracy and with no loop.

    A cubic's root comes near it, and one step of the fifth order does the rest. See Markley,
    "Kepler equation solver".
    """
    pi, slack = math.pi, 1 - swing
    alpha = (3 * pi**2 + 1.6 * pi * (pi - target) / (1 + swing)) / (pi**2 - 6)
    d = 3 * slack + alpha * swing
    q = 2 * alpha * d * slack - target**2
    r = 3 * alpha * d * (d - slack) * target + target**3
    cube = (r + jnp.sqrt(jnp.abs(q**3 + r * r)) + 1e-30).astype(np.float32)
    w = jnp.exp(log(cube) * np.float32(2 / 3)).astype(np.float64)
    x = stage(lambda x: x)((2 * r * w / (w * w + w * q + q * q) + target) / d)

    off = x - pi / 2
    sine, cosine = polynomial(_COSINE, off * off), -off * polynomial(_SINE, off * off)
    second, third = swing * sine, swing * cosine
    miss, slope = x - second - target, 1 - third + 1e-12
    change = -miss / (slope - miss * second / (2 * slope))
    change = -miss / (slope + change * (second / 2 + change * third / 6))
    return x - miss / (slope + change * (second / 2 + change * (third / 6 - change * second / 24)))
