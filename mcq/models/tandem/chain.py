"""Single servers in series, where nobody overtakes, is lost or meets a vacation."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.ties import beyond, tie_slack
from mcq.models.tandem.kernel import from_upstream

_UNROLLED = 4


@dataclass(frozen=True)
class ChainKernel:
    """A step takes one customer through the whole line, which is quicker than a pipeline.

    The state is when each server falls free and, if `timed`, when it last gave a departure, both
    counted from the latest arrival at the line.
    """

    timed: bool  # whether to observe the times between each station's arrivals and departures
    ties: bool = False  # whether a server can fall free just as a customer comes

    def init(self, params: Params, draws: Draws) -> Any:
        zero = jnp.zeros_like(draws["phase1"])
        return zero, zero if self.timed else ()

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        (free, left), elapsed, first = state, draws["arrival"], draws["phase1"]
        second, zero = draws.get("phase2", 0), jnp.zeros_like(elapsed)

        slack = tie_slack(params) if self.ties else None

        def visit(come: Array, own: tuple[Array, Array, Any]) -> tuple[Array, Array]:
            ready, tied = own[0] - elapsed, come + own[2] if self.ties else come
            leave = jnp.where(ready > tied, ready, come) + own[1]
            return leave, leave

        sojourn, leave = lax.scan(visit, zero, (free, first, slack), unroll=len(free) <= _UNROLLED)
        wait = beyond(free - elapsed - from_upstream(zero, leave), 0 if slack is None else slack)
        seen = {
            **dict.fromkeys(("entered", "joined", "arrived", "admitted", "departed", "passed"), 1),
            "lost": jnp.zeros(free.shape, bool),
            "wait": wait,
            "response": wait + first,
            "release": wait + first + second,
            "service": first + second,
            "elapsed": elapsed,
            "sojourn": sojourn,
        }
        if self.timed:
            seen["gap"] = gap = beyond(leave - (left - elapsed), 0)
            seen["time"], left = from_upstream(elapsed, gap), leave
            seen.update(exit_gap=gap[-1], age=from_upstream(zero, leave))
        return (leave + second, left), seen
