"""The recursion of G/G/c/K."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.busy_periods import follow, no_period
from mcq.models.parts.fifo import Fifo, hold_back
from mcq.models.parts.warm_start import busy_until
from mcq.models.queue.sizes import observe_size


@dataclass(frozen=True)
class QueueKernel:
    """A customer a step."""

    station: Fifo | None  # None: infinitely many servers, whose departures need no order
    endless: bool = False  # whether the station's servers stand in for infinitely many
    preloaded: bool = False
    periods: bool = False
    warm: bool = False  # see parts.warm_start

    @property
    def follows_lindley(self) -> bool:
        """See `Kernel`: whether a replication can be cut in time."""
        return self.station == Fifo.sized(1) and not (self.preloaded or self.periods)

    def init(self, params: Params, draws: Draws) -> Any:
        zero, station = jnp.zeros_like(draws["arrival"]), ()
        if self.station:
            busy = busy_until(params, self.station.servers.places) if self.warm else None
            station = self.station.start(params, zero, busy)
        pending = params["initial"] if self.preloaded else ()
        return station, pending, no_period(zero) if self.periods else ()

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        (station, pending, period), time, service = state, draws["arrival"], draws["service"]
        seen: dict[str, Any] = {"arrived": 1, "admitted": 1, "lost": 0, "abandoned": 0}
        if self.preloaded:
            seen["used:arrival"] = pending == 0
            pending, time = hold_back(pending, time)
        wait = jnp.zeros_like(time)
        if self.station:
            station, admitted, wait, gap, idle = self.station.serve(params, station, time, service)
            seen.update(admitted=admitted, departed=admitted, gap=gap)
            if idle is not None:
                seen["idle"] = idle
            if self.station.room:
                seen["lost"], service = ~admitted, jnp.where(admitted, service, 0)
            if self.endless:
                seen["overflow"] = wait > 0
        seen.update(time=time, wait=wait, response=wait + service, service=service)
        seen.update(observe_size(service, wait + service), stay=wait + service)
        if self.periods:
            period, more = follow(period, time, seen["response"], seen["admitted"])
            seen.update(more)
        return (station, pending, period), seen
