"""Poisson arrivals at a rate that repeats, by a change of time.

Counted in expected arrivals instead of in time, such a process is Poisson at rate 1. So each gap
adds an exponential variate to the expected count, and looks up the time at which that is reached.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.distributions.light import Exponential
from mcq.distributions.process import Process
from mcq.engine.processes import Start, Wiring
from mcq.engine.protocol import Draws, Params


class Curve(Protocol):
    """The share of a period's arrivals that come within each share of its time, and the inverse."""

    def share_by(self, params: Params, time: Array) -> Array: ...

    def time_of(self, params: Params, share: Array) -> Array: ...


class Periodic(Process):
    """A subclass gives its `mean`, its `period`, its rate at any time, and its `Curve`."""

    def rate_at(self, times: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def changes(self) -> np.ndarray:
        """The times within a period at which the rate jumps."""
        return np.zeros(0)

    def _curve(self) -> tuple[Curve, Mapping[str, Any]]:
        raise NotImplementedError

    @property
    def variance(self) -> float:
        """That of a gap at the mean rate, which serves to plan runs."""
        return self.mean**2

    @property
    def dispersion(self) -> float:
        return 1.0

    @property
    def memory(self) -> float:
        """A warm-up is at least four times this, and so covers a period."""
        return (self.period or 0) / self.mean / 4

    def wiring(self, stationary: bool) -> Wiring:
        curve, params = self._curve()
        inputs = {"share": Exponential(mean=self.mean / (self.period or 1))}
        return Wiring(_ChangeOfTime(curve), inputs, {**params, "period": self.period})


class _Position(NamedTuple):
    """Of the last arrival, as shares of a period. They are float64 in a run of any precision."""

    share: Array
    time: Array


@dataclass(frozen=True)
class _ChangeOfTime:
    curve: Curve

    def init(self, params: Params, start: Start) -> _Position:
        time = start.time / params["period"] % 1
        return _Position(self.curve.share_by(params, time), time)

    def step(self, params: Params, last: _Position, draws: Draws) -> tuple[_Position, Array]:
        share = last.share + draws["share"]
        periods = jnp.floor(share)
        new = _Position(share - periods, self.curve.time_of(params, share - periods))
        gap = (new.time - last.time + periods) * params["period"]
        return new, jnp.where(gap > 0, gap, 0)
