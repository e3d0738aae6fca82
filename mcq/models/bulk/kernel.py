"""The recursion of a server that takes batches, a customer a step.

A batch starts when the server is free and its `min_batch`-th customer has come. So the kernel draws
arrivals that many ahead of the customer whom it reports, and keeps their times in a ring.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.protocol import Draws, Observation, Params
from mcq.engine.tables import TimeRing
from mcq.models.parts.fifo import hold_back
from mcq.models.parts.ties import beyond, tie_slack


class Ahead(NamedTuple):
    """The arrivals that are drawn but not yet reported."""

    times: TimeRing
    latest: Array
    delay: Array  # steps to let pass first, so that replications do not fill their batches in step


class State(NamedTuple):
    """Times are counted from the arrival of the customer last reported, and concern its batch."""

    start: Array
    end: Array
    size: Array  # so far; 0 before the first batch
    ahead: Any
    pending: Any  # of the customers present at time zero


@dataclass(frozen=True)
class BulkKernel:
    ring: int  # how many arrivals can be drawn ahead; 0 if `min_batch` is 1
    preloaded: bool = False

    def init(self, params: Params, draws: Draws) -> State:
        zero = jnp.zeros_like(draws["arrival"])
        ahead: Any = ()
        if self.ring:
            delay = (draws["phase"] * params["longest_delay"]).astype(np.int32)
            ahead = Ahead(TimeRing.empty(self.ring, zero), zero, delay)
        pending = params["initial"] if self.preloaded else ()
        return State(zero, zero, zero.astype(np.int32), ahead, pending)

    def step(self, params: Params, state: State, draws: Draws) -> tuple[State, Observation]:
        time, pending, ahead, slack = (
            draws["arrival"],
            state.pending,
            state.ahead,
            tie_slack(params),
        )
        seen: dict[str, Any] = {}
        if self.preloaded:
            seen["used:arrival"] = pending == 0
            pending, time = hold_back(pending, time)
        reports, enough = jnp.ones(time.shape, bool), jnp.zeros_like(time)
        if self.ring:
            seen["used:arrival"] = seen.get("used:arrival", True) & (ahead.delay == 0)
            ahead, time, reports = _look_ahead(params, ahead, time)
            seen["count"], enough = reports, ahead.latest

        start, free = state.start - time, state.end - time
        gone = (state.size >= params["min_batch"]) & (start < -slack)
        opens = reports & (gone | (state.size == 0) | (state.size == params["max_batch"]))
        start = beyond(jnp.where(opens, jnp.maximum(free, enough), start), slack)
        end = jnp.where(opens, start + draws["service"], free)
        size = jnp.where(opens, 0, state.size) + reports
        seen.update(
            time=time,
            admitted=reports,
            opens=opens,
            wait=start,
            response=end,
            service=jnp.where(opens, draws["service"], 0),
            gap=end - free,
        )
        return State(start, end, size, ahead, pending), seen


def _look_ahead(params: Params, ahead: Ahead, gap: Array) -> tuple[Ahead, Array, Array]:
    """Add an arrival. Also returns the time to the next customer to report, and whether one is."""
    begun = ahead.delay == 0
    latest = ahead.latest + jnp.where(begun, gap, 0)
    times = ahead.times.push(latest, begun)
    reports = times.length >= params["min_batch"]
    time = jnp.where(reports, beyond(times.peek(), tie_slack(params)), 0)
    after = Ahead(times.pop(reports).after(time), latest - time, ahead.delay - ~begun)
    return after, time, reports
