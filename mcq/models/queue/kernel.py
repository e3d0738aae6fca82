"""The recursion of G/G/c/K."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.busy_periods import follow, no_period
from mcq.models.parts.fifo import empty_places, hold_back, kiefer_wolfowitz, lindley


@dataclass(frozen=True)
class QueueKernel:
    """A customer a step. With infinite servers, `places` only serves to order the departures."""

    servers: float
    places: int
    bounded: bool = False
    preloaded: bool = False
    periods: bool = False

    @property
    def follows_lindley(self) -> bool:
        """See `Kernel`: whether a replication can be cut in time."""
        return self._lindley and not (self.preloaded or self.periods)

    def init(self, params: Params, draws: Draws) -> Any:
        zero = jnp.zeros_like(draws["arrival"])
        station = zero if self._lindley else empty_places(self.places, zero)
        pending = params["initial"] if self.preloaded else ()
        return station, pending, no_period(zero) if self.periods else ()

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        (station, pending, period), time, service = state, draws["arrival"], draws["service"]
        used = pending == 0 if self.preloaded else True
        if self.preloaded:
            pending, time = hold_back(pending, time)
        seen: dict[str, Any] = {
            "time": time,
            "used:arrival": used,
            "lost": 0,
            "admitted": 1,
            "wait": jnp.zeros_like(time),
        }
        if self.places:
            if self._lindley:
                served, seen["idle"] = lindley(station, time, service)
            else:
                servers = int(min(self.servers, self.places))
                served = kiefer_wolfowitz(station, time, service, servers, self.bounded)
            station = served.state
            seen.update(admitted=served.admitted, wait=served.wait, gap=served.gap)
            if self.bounded:
                seen["lost"] = ~served.admitted
                service = jnp.where(served.admitted, service, 0)
            if self.servers == math.inf:
                seen["overflow"] = served.wait > 0
        seen.update(response=seen["wait"] + service, service=service)
        if self.periods:
            period, more = follow(period, time, seen["response"], seen["admitted"])
            seen.update(more)
        return (station, pending, period), seen

    @property
    def _lindley(self) -> bool:
        return self.servers == 1 and not self.bounded
