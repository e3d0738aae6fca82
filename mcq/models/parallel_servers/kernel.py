"""The recursion of unequal servers."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.processes import USED
from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.fifo import Fifo, hold_back
from mcq.models.parts.rows import smallest, summed
from mcq.models.parts.ties import beyond, rounding, tie_slack

MAX_SERVERS = 256


@dataclass(frozen=True)
class ParallelKernel:
    """A customer a step. The state holds the time until each server falls free.

    `station` keeps the latest departures in order too, for a capacity or the departure metrics.
    """

    policy: str
    station: Fifo | None
    preloaded: bool = False

    def init(self, params: Params, draws: Draws) -> Any:
        leaving = (
            self.station.start(params, jnp.zeros_like(draws["arrival"])) if self.station else ()
        )
        free = jnp.zeros_like(draws["services"])
        return free, leaving, params["initial"] if self.preloaded else ()

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        (free, leaving, pending), time = state, draws["arrival"]
        used = pending == 0 if self.preloaded else True
        if self.preloaded:
            pending, time = hold_back(pending, time)
        free = free - time
        if self.policy != "longest_idle":
            free = jnp.where(free > 0, free, 0)
        earliest, chosen = stage(self._choose)(free, time, params["rank"], draws.get("choice"))
        wait = beyond(earliest, tie_slack(params))
        service = summed(jnp.where(chosen, draws["services"], 0))
        seen: dict[str, Any] = {"time": time, "admitted": 1, "lost": 0, "wait": wait}
        if self.station:
            served = self.station.serve(params, leaving, time, service)
            leaving, seen["gap"] = served.state, served.gap
            if self.station.room:
                chosen &= served.admitted
                service = jnp.where(served.admitted, service, 0)
                seen.update(admitted=served.admitted, lost=~served.admitted, wait=served.wait)
        seen.update(
            response=seen["wait"] + service,
            chosen=chosen,
            **{USED + "arrival": used},
            service=jnp.where(chosen, draws["services"], 0),
        )
        return (jnp.where(chosen, wait + draws["services"], free), leaving, pending), seen

    def _choose(self, free: Array, time: Array, rank: Array, bits: Any) -> tuple[Array, Array]:
        """When the first server falls free, and which of those free by then takes the customer."""
        earliest = smallest(free)
        if self.policy == "random":
            rank = rank + (bits >> np.uint32(10)).astype(np.int32) * MAX_SERVERS
        # Times that differ by rounding alone are ties.
        slack = (time + jnp.abs(earliest)) * rounding(time)
        rank = jnp.where(free <= earliest + slack, rank, np.iinfo(np.int32).max)
        return earliest, rank == smallest(rank)
