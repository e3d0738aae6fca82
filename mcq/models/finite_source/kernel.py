"""The recursion of a finite source."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.calendar import Calendar
from mcq.models.parts.ties import beyond, tie_slack
from mcq.models.queue.kernel import QueueKernel
from mcq.models.rendezvous.kernel import RendezvousKernel

_WORK = ("service", "phase1", "phase2")


@dataclass(frozen=True)
class FiniteSourceKernel:
    """An arrival a step. A customer's departure, and so its next arrival, is known as it comes.

    `returns` holds everybody's next arrival. All start at time zero, and for those who
    are to be thinking then, a first step only draws the think time.
    """

    station: QueueKernel | RendezvousKernel
    calendar: Calendar

    def init(self, params: Params, draws: Draws) -> Any:
        zero = jnp.zeros_like(draws["think"])
        returns = self.calendar.start(params["population"], zero)
        return self.station.init(params, {"arrival": zero}), returns, params["thinking"]

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        def visit(station: Any, time: Any, real: Any, draws: Draws) -> Any:
            given = {n: jnp.where(real, v, 0) if n in _WORK else v for n, v in draws.items()}
            return self.station.step(params, station, {**given, "arrival": time})

        station, returns, thinking = state
        real = thinking == 0
        station, seen = visit(
            station, beyond(self.calendar.first(returns), tie_slack(params)), real, draws
        )
        # A customer who waits for a vacation to end keeps the first place.
        settled = seen.get("count", True)
        back = stage(lambda value: value)(jnp.where(settled, seen["response"] + draws["think"], 0))
        returns = self.calendar.replace_first(returns, seen["time"], back)
        found = {name: value for name, value in seen.items() if name != "overflow"}
        admitted, count = real & (seen["admitted"] != 0), real & settled
        found.update(admitted=admitted, departed=admitted, lost=count & ~admitted, count=count)
        return (station, returns, jnp.maximum(thinking - 1, 0)), found
