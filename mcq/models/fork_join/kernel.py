"""The recursion of a fork-join queue: Lindley's on each branch, a customer a step."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.fifo import hold_back
from mcq.models.parts.rows import largest, look_up, numbered, smallest, summed
from mcq.models.parts.ties import beyond, tie_slack


class State(NamedTuple):
    """Times are counted from the latest arrival."""

    work: Array  # a row a branch: when it falls free
    response: Array  # of the latest customer
    pending: Any  # of the customers present at time zero


@dataclass(frozen=True)
class ForkJoinKernel:
    """The input `service` has a power of two of rows; those beyond `branches` get no work.

    Each branch finishes its tasks in order, so customers leave in the order in which they came.
    """

    needed: Literal["all", "one", "some"]
    preloaded: bool = False

    def init(self, params: Params, draws: Draws) -> State:
        pending = params["initial"] if self.preloaded else ()
        return State(jnp.zeros_like(draws["service"]), jnp.zeros_like(draws["arrival"]), pending)

    def step(self, params: Params, state: State, draws: Draws) -> tuple[State, Observation]:
        time, pending, slack = draws["arrival"], state.pending, tie_slack(params)
        seen: dict[str, Any] = {"admitted": 1}
        if self.preloaded:
            seen["used:arrival"] = pending == 0
            pending, time = hold_back(pending, time)
        real = numbered(len(state.work)) < params["branches"]
        waits, service = beyond(state.work - time, slack), jnp.where(real, draws["service"], 0)
        work = stage(jnp.add)(waits, service)
        if self.needed == "all":
            response = largest(work)
        elif self.needed == "one":
            response = smallest(jnp.where(real, work, np.inf))
        else:
            response = look_up(in_order(jnp.where(real, work, np.inf)), params["needed"] - 1)
        seen.update(
            time=time,
            wait=smallest(jnp.where(real, waits, np.inf)),
            response=response,
            gap=beyond(time + response - state.response, slack),
            branch_response=summed(work) / params["branches"],
            service=summed(service) / params["branches"],
            branch_start=waits,
            branch_end=work,
        )
        return State(work, response, pending), seen


def in_order(rows: Array) -> Array:
    """Each lane's values sorted, for a power of two of rows.

    Batcher, "Sorting networks and their applications": unlike a sort, it has no branches.
    """

    def exchange(rows: Array, run: int, distance: int) -> Array:
        pairs = rows.reshape(-1, 2, distance, rows.shape[-1])
        low, high = jnp.minimum(pairs[:, :1], pairs[:, 1:]), jnp.maximum(pairs[:, :1], pairs[:, 1:])
        row = np.arange(len(rows)).reshape(-1, 2, distance, 1)
        return jnp.where((row & run > 0) == (row & distance > 0), low, high).reshape(rows.shape)

    for level in range(1, len(rows).bit_length()):
        for lower in reversed(range(level)):
            rows = stage(partial(exchange, run=1 << level, distance=1 << lower))(rows)
    return rows
