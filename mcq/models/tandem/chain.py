"""Single servers in series, where nobody overtakes, is lost or meets a vacation."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.tandem.kernel import from_upstream

_UNROLLED = 4


@dataclass(frozen=True)
class ChainKernel:
    """A step takes one customer through the whole line, which is quicker than a pipeline.

    The state is when each server falls free and, if `timed`, when it last gave a departure, both
    counted from the latest arrival at the line.
    """

    timed: bool  # whether to observe the times between each station's arrivals and departures

    def init(self, params: Params, draws: Draws) -> Any:
        zero = jnp.zeros_like(draws["phase1"])
        return zero, zero if self.timed else ()

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        (free, left), elapsed, first = state, draws["arrival"], draws["phase1"]
        second, zero = draws.get("phase2", 0), jnp.zeros_like(elapsed)

        def visit(come: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            ready = own[0] - elapsed
            leave = jnp.where(ready > come, ready, come) + own[1]
            return leave, leave

        sojourn, leave = lax.scan(visit, zero, (free, first), unroll=len(free) <= _UNROLLED)
        wait = _positive(free - elapsed - from_upstream(zero, leave))
        seen = {
            **dict.fromkeys(("entered", "arrived", "admitted", "departed", "passed"), 1),
            "lost": jnp.zeros(free.shape, bool),
            "wait": wait,
            "response": wait + first,
            "release": wait + first + second,
            "service": first + second,
            "elapsed": elapsed,
            "sojourn": sojourn,
        }
        if self.timed:
            seen["gap"] = gap = _positive(leave - (left - elapsed))
            seen["time"], left = from_upstream(elapsed, gap), leave
        return (leave + second, left), seen


def _positive(values: Array) -> Array:
    return jnp.where(values > 0, values, 0)
