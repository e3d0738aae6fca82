"""The recursion of a queue that serves in another order, but finishes each service that it starts."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.engine.tables import Pool
from mcq.models.parts.busy_periods import follow_events, no_period
from mcq.models.parts.ties import beyond, tie_slack
from mcq.models.queue.jobs import Jobs, by_size, either, latest_first
from mcq.models.queue.sizes import observe_size


class _State(NamedTuple):
    services: Pool  # when they end
    waiting: Jobs
    arrival: Array  # of the next job
    since_departure: Array
    turn: Array  # how many have come since nobody was waiting
    pending: Any  # of the jobs that are there at time zero
    period: Any


@dataclass(frozen=True)
class ReorderingKernel:
    """A step takes the next arrival or departure. A job is reported when its service starts.

    `server_slots` and `waiting_slots` each exceed the most jobs that they are to hold.
    """

    shortest_first: bool  # or else the latest
    server_slots: int
    waiting_slots: int
    preloaded: bool = False
    periods: bool = False
    uses_at_start: ClassVar[tuple[str, ...]] = ("arrival",)

    def init(self, params: Params, draws: Draws) -> _State:
        zero, none = jnp.zeros_like(draws["arrival"]), jnp.zeros(draws["arrival"].shape, np.int32)
        return _State(
            services=Pool.empty(self.server_slots, zero),
            waiting=Jobs.none(
                self.waiting_slots, latest_first(none), {"size": zero, "age": zero}, zero
            ),
            arrival=draws["arrival"],
            since_departure=zero,
            turn=none,
            pending=params["initial"] if self.preloaded else (),
            period=no_period(zero) if self.periods else (),
        )

    def step(self, params: Params, state: _State, draws: Draws) -> tuple[_State, Observation]:
        slack, pending, busy, queued = (
            tie_slack(params),
            state.pending,
            state.services.size,
            state.waiting.ranks.size,
        )
        until = jnp.where(pending > 0, 0, state.arrival) if self.preloaded else state.arrival
        ends = beyond(state.services.first(), slack)
        arrives = stage(jnp.less)(until + slack, ends)
        time, departs = stage(jnp.where)(arrives, until, ends), ~arrives
        takes_gap = arrives & (pending == 0) if self.preloaded else arrives
        joins = arrives & (busy + queued < params["capacity"])
        waits, is_called = joins & (busy >= params["servers"]), departs & (queued > 0)
        starts = is_called | (joins & ~waits)

        new, waiting = (
            {"size": draws["service"], "age": jnp.zeros_like(time)},
            state.waiting.after(time),
        )
        job = either(is_called, waiting.first(), new)
        size, wait = jnp.where(starts, job["size"], 0), beyond(job["age"], slack)
        rank = (
            by_size(new["size"] / params["mean_stay"], state.turn)
            if self.shortest_first
            else latest_first(queued)
        )
        services, _ = state.services.after(time).exchange(size, starts, departs)

        gap, period = state.since_departure + time, state.period
        seen = {
            **dict.fromkeys(("count", "arrived"), starts | (arrives & ~joins)),
            **observe_size(size, wait + size),
            "used:arrival": takes_gap,
            "used:service": arrives,
            "joined": joins,
            "lost": arrives & ~joins,
            "abandoned": 0,
            "admitted": starts,
            "departed": departs,
            "time": time,
            "number": busy + queued,
            "busy": busy,
            "wait": wait,
            "age": wait,
            "response": wait + size,
            "gap": jnp.where(departs, gap, 0),
            "overflow": waits & waiting.ranks.full(),
        }
        if self.periods:
            period, more = follow_events(
                period, jnp.where(busy > 0, time, 0), departs, services.size == 0
            )
            seen.update(more)
        return _State(
            services=services,
            waiting=waiting.exchange(rank, new, waits, is_called),
            arrival=jnp.where(takes_gap, draws["arrival"], beyond(state.arrival - time, slack)),
            since_departure=jnp.where(departs, 0, gap),
            turn=jnp.where(waits | (queued > 0), state.turn + waits, 0),
            pending=jnp.maximum(pending - arrives, 0) if self.preloaded else (),
            period=period,
        ), seen
