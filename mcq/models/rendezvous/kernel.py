"""The recursion of a rendezvous server."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.fifo import hold_back
from mcq.models.parts.server import TwoPhases
from mcq.models.parts.ties import tie_slack


@dataclass(frozen=True)
class RendezvousKernel:
    """A customer a step, except that further vacations of a general law take a step each."""

    server: TwoPhases
    preloaded: bool = False

    @property
    def follows_lindley(self) -> bool:
        """See `Kernel`: whether a replication can be cut in time."""
        return self.server.vacations == "none" and not self.preloaded

    def init(self, params: Params, draws: Draws) -> Any:
        station = self.server.empty(jnp.zeros_like(draws["arrival"]))
        return station, params["initial"] if self.preloaded else ()

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        (station, pending), time = state, draws["arrival"]
        used: Any = pending == 0 if self.preloaded else True
        if self.preloaded:
            pending, time = hold_back(pending, time)
        uneven = self.server.vacations == "general"
        if uneven:
            used &= ~self.server.holding(station)
            time = jnp.where(self.server.holding(station), 0, time)
        station, seen = self.server.serve(
            station,
            time,
            draws["phase1"],
            draws["phase2"],
            draws.get("vacation"),
            tie_slack(params),
        )
        if uneven:
            seen["count"] = seen["admitted"]
        return (station, pending), {**seen, "time": time, "used:arrival": used}
