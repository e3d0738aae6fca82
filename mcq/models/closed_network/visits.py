"""A large closed network of single servers and delays, a whole visit a step.

There, a job's stay is known as soon as it comes: Lindley's recursion gives it. So the calendar holds
one time for each job, and a step does about half the work of one of `CalendarKernel`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.engine.tables import ReplacingHeap, read, write
from mcq.metrics import Formula, Metric, Ratio
from mcq.models.parts.by_row import BlockTotal, Rows, RowTotal, row_delay_laws, row_ratio
from mcq.models.parts.law_menu import Picker
from mcq.models.parts.network.routing import next_station
from mcq.models.parts.rows import look_up, numbered, together
from mcq.models.parts.ties import beyond

_CALENDAR_ROUNDING, _CLOCK_ROUNDING = 1e-7, 2.0**-44  # in units of `tie`, and relative
MEASURED = frozenset(
    {"cycle_time", "number", "utilization", "throughput"}
    | {f"{delay}{form}" for delay in ("wait", "response") for form in ("", "_tail", "_quantile")}
)


class State(NamedTuple):
    calendar: ReplacingHeap  # by job: when it leaves its station
    at: Array  # by job: that station
    free: Array  # by station: when it will have served all who have come
    now: Array


@dataclass(frozen=True)
class VisitKernel:
    stations: int
    jobs: int  # at least the population
    picker: Picker
    delays: bool  # whether any station has a server for every job

    def init(self, params: Params, draws: Draws) -> State:
        now = jnp.zeros(draws["choice"].shape, np.float64)
        jobs = numbered(self.jobs) + now.astype(np.int32)
        calendar = ReplacingHeap.of(jnp.where(jobs < params["population"], now, np.inf))
        free = jnp.zeros((self.stations, *now.shape), np.float64)
        return State(calendar, look_up(params["homes"], jobs), free, now)

    def step(self, params: Params, state: State, draws: Draws) -> tuple[State, Observation]:
        job, time = state.calendar.first_slot, jnp.maximum(state.calendar.first(), 0)
        origin, now = read(state.at, job), state.now + time
        route = stage(lambda table, *rest: next_station(table, self.stations, *rest))
        target = route(params["routes"], origin, draws["choice"])
        # A job that comes straight back must not wait for its own service, through rounding.
        slack = _CALENDAR_ROUNDING * params["tie"] + _CLOCK_ROUNDING * now
        wait = beyond(read(state.free, target) - now, slack)
        if self.delays:
            wait = jnp.where(look_up(params["servers"], target) > 1, 0, wait)
        work = self.picker.pick(params["menu"], draws, "duration", target).astype(np.float64)
        wait, work = together(wait, work)
        after = State(
            state.calendar.replace_first(time, wait + work),
            write(state.at, job, target),
            write(state.free, target, now + wait + work),
            now,
        )
        return after, {
            "time": time,
            "count": jnp.ones(job.shape, bool),
            "passed": origin == params["reference"],
            "present": params["population"].astype(np.float64),
            "came_to": target,
            "visit_wait": wait,
            "visit_work": work,
            "visit_response": wait + work,
        }


def by_visits(metrics: Mapping[str, Metric], stations: int) -> dict[str, Metric]:
    """`metrics`, with those that are `MEASURED` made from what `VisitKernel` observes."""
    rows, watch = Rows("came_to", stations), Ratio(("visit_response", "visit_response"))
    visits, time, busy = RowTotal(rows), BlockTotal("time"), metrics["utilization"]
    wait, work, stay = (RowTotal(rows, (f"visit_{name}",)) for name in ("wait", "work", "response"))
    assert isinstance(busy, Formula)
    return {
        **metrics,
        "wait": row_ratio(metrics["wait"], wait, visits, watch),
        "response": row_ratio(metrics["response"], stay, visits, watch),
        "number": row_ratio(metrics["number"], stay, time, watch),
        "throughput": row_ratio(metrics["throughput"], visits, time, watch),
        "utilization": replace(busy, of=(work, time), watch=watch),
        **row_delay_laws(metrics, "wait", "visit_wait", rows, watch),
        **row_delay_laws(metrics, "response", "visit_response", rows, watch),
    }
