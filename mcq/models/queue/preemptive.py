"""The recursion of processor sharing, and of shortest remaining processing time first."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.busy_periods import follow_events, no_period
from mcq.models.parts.ties import beyond, tie_slack
from mcq.models.queue.jobs import Job, Jobs, by_size, either
from mcq.models.queue.sizes import observe_size

_TRACE_OF_A_WAIT = 64  # in units of the last digit of a size


class _State(NamedTuple):
    head: Job  # the job with the least work `left`, which is inf if there is none
    others: Jobs
    present: Array
    arrival: Array  # of the next job
    since_departure: Array
    turn: Array  # how many have come since the system was empty
    pending: Any  # of the jobs that are there at time zero
    period: Any


@dataclass(frozen=True)
class PreemptiveKernel:
    """Under both disciplines the job with the least work left is the next to leave.

    They differ in whether the others are served meanwhile. A step takes the next event. If
    `paired`, it takes an arrival and a departure that follows it together, for one change of the
    heap; `number` is then only the mean over the step.

    Unless `followed`, jobs carry no age. `response` and `wait` are then the time that all jobs
    together spent in the step, which adds up to the same.
    """

    shared: bool
    slots: int
    followed: bool
    paired: bool
    preloaded: bool = False
    periods: bool = False
    uses_at_start: ClassVar[tuple[str, ...]] = ("arrival",)

    def init(self, params: Params, draws: Draws) -> _State:
        zero, none = jnp.zeros_like(draws["arrival"]), jnp.zeros(draws["arrival"].shape, np.int32)
        head = self._new(zero + np.inf, none)
        others = Jobs.none(self.slots, self._rank(params, head), self._stored(head), zero)
        pending = params["initial"] if self.preloaded else ()
        period = no_period(zero) if self.periods else ()
        return _State(head, others, none, draws["arrival"], zero, none, pending, period)

    def step(self, params: Params, state: _State, draws: Draws) -> tuple[_State, Observation]:
        slack, present, pending = tie_slack(params), state.present, state.pending
        until = jnp.where(pending > 0, 0, state.arrival) if self.preloaded else state.arrival
        slowness = self._slowness(params, present)
        arrives = stage(jnp.less)(until + slack, state.head["left"] * slowness)
        before = jnp.where(arrives, until, 0)  # the part of the step up to the arrival
        joins = arrives & (present < params["capacity"])
        takes_gap = arrives & (pending == 0) if self.preloaded else arrives
        arrival = jnp.where(takes_gap, draws["arrival"], state.arrival)

        head, new = (
            _served(state.head, before / slowness, before),
            self._new(draws["service"], state.turn),
        )
        overtakes = stage(jnp.logical_and)(joins, new["left"] + slack < head["left"])
        head, displaced = either(overtakes, new, head), either(overtakes, head, new)
        crowd = present + joins
        finish = head["left"] * self._slowness(params, crowd)
        departs = ~arrives | (finish <= arrival + slack) if self.paired else ~arrives
        after, work = stage(_where)(departs, finish, head["left"])  # the part up to the departure

        time, others = before + after, state.others.after(before + after)
        if self.shared:
            others = others._replace(ranks=others.ranks.after(before / slowness + work))
        displaced = _served(displaced, work if self.shared else 0, after)
        others, following = self._reorder(params, others, displaced, joins & (present > 0), departs)

        busy = [jnp.minimum(count, params["servers"]) for count in (present, crowd)]
        stays, served = present * before + crowd * after, busy[0] * before + busy[1] * after
        gap, remaining = state.since_departure + time, crowd - departs
        seen = {
            **dict.fromkeys(("admitted", "departed"), departs),
            **dict.fromkeys(("count", "arrived"), departs | (arrives & ~joins)),
            "used:arrival": takes_gap,
            "used:service": arrives,
            "abandoned": 0,
            "joined": joins,
            "lost": arrives & ~joins,
            "time": time,
            "number": jnp.where(time > 0, stays / time, 0) if self.paired else present,
            "busy": jnp.where(time > 0, served / time, 0) if self.paired else busy[0],
            "response": stays,
            "wait": (present - busy[0]) * before + (crowd - busy[1]) * after,
            "gap": jnp.where(departs, gap, 0),
            "overflow": remaining > self.slots,
        }
        if self.followed:
            response, size = _where(departs, head["age"] + after, head["size"])
            # Rounding leaves a trace of a wait in a job that was served throughout.
            wait = beyond(
                response - size, slack + _TRACE_OF_A_WAIT * jnp.finfo(size.dtype).eps * size
            )
            seen.update(response=response, age=response, wait=wait, **observe_size(size, response))
        period = state.period
        if self.periods:
            occupied = jnp.where(present > 0, before, 0) + after
            period, more = follow_events(period, occupied, departs, remaining == 0)
            seen.update(more)
        return _State(
            head=either(departs, following, head),
            others=others,
            present=remaining,
            arrival=beyond(arrival - after, slack),
            since_departure=jnp.where(departs, 0, gap),
            turn=jnp.where(remaining > 0, state.turn + joins, 0),
            pending=jnp.maximum(pending - arrives, 0) if self.preloaded else (),
            period=period,
        ), seen

    def _reorder(
        self, params: Params, others: Jobs, displaced: Job, adds: Array, departs: Array
    ) -> tuple[Jobs, Job]:
        """Add the `displaced` job where `adds`, and take out the next head where the last `departs`."""
        rank, least, first = self._rank(params, displaced), others.ranks.first(), others.first()
        left = beyond(least, 0) if self._ranked_by_work else first["left"]
        first["left"] = jnp.where(others.ranks.size > 0, left, np.inf)
        returns = stage(jnp.logical_and)(adds & departs, rank < least)
        others = others.exchange(rank, self._stored(displaced), adds & ~returns, departs & ~returns)
        return others, either(returns, displaced, first)

    @property
    def _ranked_by_work(self) -> bool:
        """Which of two jobs with equal work left is the first matters only to their own responses."""
        return self.shared or not self.followed

    def _new(self, size: Array, turn: Array) -> Job:
        followed = {"size": size, "age": jnp.zeros_like(size)} if self.followed else {}
        return {"left": size, **followed, **({} if self._ranked_by_work else {"turn": turn})}

    def _rank(self, params: Params, job: Job) -> Array:
        if self._ranked_by_work:
            return job["left"]
        return by_size(job["left"] / params["mean_stay"], job["turn"])

    def _stored(self, job: Job) -> Job:
        return {name: a for name, a in job.items() if name != "left" or not self._ranked_by_work}

    def _slowness(self, params: Params, present: Array) -> Any:
        """The time that the head takes for a unit of its work."""
        return jnp.maximum(present / params["servers"], 1) if self.shared else 1


def _served(job: Job, work: Any, time: Array) -> Job:
    """The job after `time`, in which it got so much `work` done."""
    aged = {"age": job["age"] + time} if "age" in job else {}
    return {**job, "left": beyond(job["left"] - work, 0), **aged}


def _where(which: Array, *values: Array) -> list[Array]:
    return [jnp.where(which, value, 0) for value in values]
