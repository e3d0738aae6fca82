"""A large network, one event a step, which touches only the two nodes that the event concerns.

Nodes are as in `kernel`, and one more, *nowhere*, takes the part of a step that has nothing to do.
The calendar holds the ends of services. Each node has a slot there. That is enough for one server,
and for exponential servers, which act as one that is so many times as fast. The other stations
borrow a shared slot for each service.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.engine.tables import Heap, read, write
from mcq.models.parts.law_menu import Picker
from mcq.models.parts.network.job_lists import Job, JobLists
from mcq.models.parts.network.kernel import second_exponential, starts_congested, tie_order
from mcq.models.parts.network.routing import next_station
from mcq.models.parts.rows import look_up, numbered, together

# In units of the parameter `tie`: well above what the calendar rounds away.
_SLACK = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 2e-6}
_CLOCK_ROUNDING = 2.0**-44  # relative; what a stay of many events may gather


class SharedSlots(NamedTuple):
    owner: Array  # by slot: the node whose service it holds
    spare: Array  # a stack of the slots that are not in use, from `taken` on
    taken: Array


class Loading(NamedTuple):
    """The first customers and the sources are put in place node by node, in steps of no length."""

    node: Array
    placed: Array  # at that node so far
    congested: Array


class State(NamedTuple):
    calendar: Heap
    now: Array  # float64 in any run
    counts: Array
    changed: Array  # by node: when its count last did
    departed: Any  # by node: when a service there last ended
    present: Array
    crowding: Array  # the sum of the squared counts: one number that drifts if the queues do
    loading: Loading
    shared: Any
    jobs: Any


class Change(NamedTuple):
    """Half an event: a customer leaves a node, or joins one."""

    node: Array
    before: Array  # its count
    after: Array
    starts: Array  # whether a service does
    slot: Array
    held: Array  # for how long the count had been `before`


@dataclass(frozen=True)
class CalendarKernel:
    stations: int
    sources: int
    picker: Picker | None  # None: the inputs are those of `NetworkKernel`
    several_servers: bool  # at any station
    shared: int  # slots
    varying: bool  # whether the rate at which a node's own slot runs down depends on its count
    speeds: int  # the remaining fields are as in `NetworkKernel`
    jobs: int
    gaps: bool
    reference: int
    bounded: bool
    ties: bool
    two_starts: bool
    driven: bool

    @property
    def _nowhere(self) -> int:
        return self.stations + self.sources

    def init(self, params: Params, draws: Draws) -> State:
        now = jnp.zeros(draws["choice"].shape, np.float64)
        zero, nodes = now.astype(np.int32), self._nowhere + 1
        slots, times = nodes + self.shared, jnp.zeros((nodes, *now.shape), np.float64)
        owners = jnp.minimum(numbered(slots), self._nowhere) + zero
        spare = jnp.minimum(nodes + numbered(self.shared + 1), slots - 1) + zero
        return State(
            Heap.empty(slots, now),
            now,
            times.astype(np.int32),
            times,
            times if self.gaps else (),
            zero,
            now,
            Loading(zero, zero, starts_congested(draws)),
            SharedSlots(owners, spare, zero) if self.shared else (),
            JobLists.empty(self.jobs, nodes, slots, now) if self.jobs else (),
        )

    def step(self, params: Params, state: State, draws: Draws) -> tuple[State, Observation]:
        size, nowhere, counts = self.stations, self._nowhere, state.counts
        moved = state.loading.node >= nowhere
        slot = jnp.where(moved, state.calendar.first_slot, nowhere)
        origin = read(state.shared.owner, slot) if self.shared else slot
        time = state.calendar.first() - self._lead(params, origin)
        time = jnp.where(moved & (time > (self._slack(params) if self.ties else 0)), time, 0)
        route = stage(lambda table, *rest: next_station(table, nowhere, *rest))
        target = route(params["routes"], jnp.minimum(origin, nowhere - 1), draws["choice"])
        comes = moved & (target < size)
        loading, first_customers = self._load(params, state.loading)
        node = jnp.where(moved, jnp.where(comes, target, nowhere), state.loading.node)
        present, crowding = state.present, state.crowding

        state = state._replace(calendar=state.calendar.after(time), now=state.now + time)
        state, left = self._leave(params, state, draws, origin, slot)
        state, joined = self._join(params, state, draws, node, comes + first_customers)
        finished, lost = origin < size, comes & (joined.after == joined.before)
        leaves = finished & (~comes if self.sources else origin == self.reference)
        seen: dict[str, Any] = {
            "time": time,
            "origin": origin,
            "target": jnp.where(lost, size, target),
            "passed": leaves | (finished & lost),
            "left": leaves,
            "entered": moved & ~finished,
            "any_lost": lost,
            "count": finished,
            "present": present.astype(time.dtype),
            "crowding": crowding,
            "finished_at": jnp.minimum(origin, size),
            "came_to": jnp.where(comes, target, size),
            **self._levels(params, left, joined),
        }
        if self.driven:
            sources = size + numbered(self.sources)
            seen["used:arrival"] = (sources == origin) | ((sources == node) & joined.starts)
        if self.shared and self.sources:
            seen["overflow"] = state.shared.taken > self.shared
        if self.jobs:
            state, job, fresh = self._follow(params, state, left, joined, seen)
            seen["overflow"] = seen.get("overflow", False) | (fresh & (job.number == self.jobs))
            seen["set_out"] = fresh | (origin == self.reference)
            seen.update(self._stay(job, state.now, finished, seen["passed"]))
        if self.gaps:
            since, origin = together(read(state.departed, origin), origin)
            seen["visit_gap"] = self._elapsed(since, state.now)
            state = state._replace(departed=write(state.departed, origin, state.now))
        return state._replace(loading=loading), self._with_rows(params, counts, seen)

    def _load(self, params: Params, loading: Loading) -> tuple[Loading, Array]:
        """The customers to put in place now: one at a time while each needs a slot or a record."""
        node = jnp.minimum(loading.node, self._nowhere - 1)
        wanted = look_up(params["initial"], node)
        if self.two_starts:
            wanted = jnp.where(loading.congested, look_up(params["congested"], node), wanted)
        missing = jnp.where(loading.node == node, wanted - loading.placed, 0)
        singly = (loading.placed < self._slots(params, node)) | bool(self.jobs)
        amount = jnp.where(singly, jnp.minimum(missing, 1), missing)
        done = amount == missing
        after = jnp.where(done, node + 1, node), jnp.where(done, 0, loading.placed + amount)
        return Loading(*after, loading.congested), amount

    def _leave(
        self, params: Params, state: State, draws: Draws, node: Array, slot: Array
    ) -> tuple[State, Change]:
        """The service in `slot` ends. A source keeps its one customer, and starts again."""
        before = read(state.counts, node)
        after = before - (node < self.stations)
        starts = after >= self._slots(params, node)
        work = self._work(params, draws, node, first=True) / self._rate(params, node, after)
        end = jnp.where(starts, work + self._lead(params, node), np.inf)
        state = state._replace(calendar=state.calendar.set(slot, end))
        if self.shared:
            shared, returned = state.shared, (slot > self._nowhere) & ~starts
            taken = shared.taken - returned
            place = jnp.where(returned, jnp.clip(taken, 0, self.shared), self.shared)
            shared = shared._replace(spare=write(shared.spare, place, slot), taken=taken)
            state = state._replace(shared=shared)
        return self._recount(state, node, before, after, starts, slot)

    def _join(
        self, params: Params, state: State, draws: Draws, node: Array, amount: Array
    ) -> tuple[State, Change]:
        """So many customers come to `node`, and stay unless it is full."""
        before, slots, slot = read(state.counts, node), self._slots(params, node), node
        if self.bounded:
            amount = jnp.where(before < self._of(params["capacity"], node), amount, 0)
        after, starts = before + amount, (amount > 0) & (before < slots)
        if self.shared:
            shared, borrows = state.shared, starts & (slots > 1)
            slot = jnp.where(
                borrows, read(shared.spare, jnp.minimum(shared.taken, self.shared)), node
            )
            owner = write(shared.owner, slot, node)
            state = state._replace(
                shared=shared._replace(owner=owner, taken=shared.taken + borrows)
            )
        lead, rate = self._lead(params, node), self._rate(params, node, after)
        work = self._work(params, draws, node, first=False)
        if self.varying:
            left = (state.calendar.time_of(slot) - lead) * self._rate(params, node, before)
            calendar = state.calendar.set(slot, jnp.where(starts, work, left) / rate + lead)
        else:
            calendar = state.calendar.set(slot, work + lead, where=starts)
        return self._recount(state._replace(calendar=calendar), node, before, after, starts, slot)

    def _recount(
        self, state: State, node: Array, before: Array, after: Array, starts: Array, slot: Array
    ) -> tuple[State, Change]:
        since, node = together(read(state.changed, node), node)
        added = jnp.where(node < self.stations, after - before, 0)
        return state._replace(
            counts=write(state.counts, node, after),
            changed=write(state.changed, node, state.now),
            present=state.present + added,
            crowding=state.crowding + added * (after + before).astype(np.float64),
        ), Change(node, before, after, starts, slot, state.now - since)

    def _follow(
        self, params: Params, state: State, left: Change, joined: Change, seen: Observation
    ) -> tuple[State, Job, Array]:
        """Move the customer's record. Also returns it as it was, and whether it is new."""
        finished, now = seen["count"], state.now
        stays = (joined.after > joined.before) & (joined.node < self.stations)
        fresh = stays & ~finished
        jobs, job = state.jobs.leave(
            left.node, left.slot, finished, fresh, left.starts & finished, now
        )
        lapped = job._replace(born=jnp.where(left.node == self.reference, now, job.born))
        slot = jnp.where(joined.starts, joined.slot, self._nowhere)
        waiting = joined.before - self._slots(params, joined.node)
        jobs = jobs.join(lapped, joined.node, slot, stays & ~joined.starts, waiting, now)
        if self.sources:
            jobs = jobs.release(job, finished & ~stays)
        return state._replace(jobs=jobs), job, fresh

    def _stay(self, job: Job, now: Array, finished: Array, passed: Array) -> Observation:
        return {
            "visit_wait": jnp.where(finished, self._elapsed(job.came, job.began), 0),
            "visit_response": jnp.where(finished, self._elapsed(job.came, now), 0),
            "own_passage": jnp.where(passed, self._elapsed(job.born, now), 0),
        }

    def _levels(self, params: Params, *changes: Change) -> Observation:
        """The counts that the step's two changes end, for `by_row`."""
        levels = [change.before.astype(np.float64) for change in changes]
        servers = [self._servers(params, change.node) for change in changes]
        busy = jnp.stack([jnp.minimum(*pair) for pair in zip(levels, servers, strict=True)])
        return {
            "changed_at": jnp.stack([jnp.minimum(each.node, self.stations) for each in changes]),
            "held": jnp.stack([change.held for change in changes]),
            "level": jnp.stack(levels),
            "level_busy": busy,
            "level_waiting": jnp.stack(levels) - busy,
        }

    def _with_rows(self, params: Params, counts: Array, seen: Observation) -> Observation:
        """Add what `NetworkKernel` observes, a row a station. It costs only where it is read."""
        rows, number = numbered(self.stations), counts[: self.stations].astype(np.float64)
        done, came = rows == seen["finished_at"], rows == seen["came_to"]
        busy = jnp.minimum(number, params["servers"][: self.stations])
        own = {"own_wait": "visit_wait", "own_response": "visit_response", "gap": "visit_gap"}
        return {
            **seen,
            **{name: jnp.where(done, seen[of], 0) for name, of in own.items() if of in seen},
            "done": done,
            "came": came,
            "lost": came & seen["any_lost"],
            "number": number,
            "busy": busy,
            "waiting": number - busy,
        }

    def _of(self, values: Array, node: Array) -> Array:
        """A node's parameter. Nowhere has that of the node before it."""
        return look_up(values, jnp.minimum(node, self._nowhere - 1))

    def _servers(self, params: Params, node: Array) -> Any:
        return self._of(params["servers"], node) if self.several_servers else 1

    def _slots(self, params: Params, node: Array) -> Any:
        """How many services of a node can be in the calendar."""
        return self._of(params["slots"], node) if self.shared else 1

    def _rate(self, params: Params, node: Array, count: Array) -> Any:
        """The work done per unit time on each of a node's slots, with `count` present."""
        if not self.varying:
            return 1
        count = jnp.maximum(count, 1)
        pooled = jnp.minimum(count, self._servers(params, node))
        rate = jnp.where(self._slots(params, node) == 1, pooled, 1).astype(np.float64)
        if self.speeds:
            row = jnp.minimum(node, self._nowhere - 1) * self.speeds
            rate *= look_up(params["speeds"], row + jnp.minimum(count, self.speeds) - 1)
        return rate

    def _work(self, params: Params, draws: Draws, node: Array, first: bool) -> Array:
        """The service that would start at the node that a customer leaves `first`, or joins."""
        node = jnp.minimum(node, self._nowhere - 1)
        if self.picker is not None:
            name = "duration" if first else "second_duration"
            work = self.picker.pick(params["menu"], draws, name, node)
        elif draws["duration"].ndim > 1:
            work = look_up(draws["duration"], node)
        else:
            unit = draws["duration"] / params["shortest"] if first else second_exponential(draws)
            work = unit * look_up(params["means"], node)
        if self.driven:
            gap = look_up(draws["arrival"], jnp.maximum(node - self.stations, 0))
            work = jnp.where(node < self.stations, work, gap)
        return work.astype(np.float64)

    def _slack(self, params: Params) -> Array:
        return params["tie"].astype(np.float64) * _SLACK[params["tie"].dtype]

    def _lead(self, params: Params, node: Array) -> Any:
        """Ends are entered this much late, so that simultaneous ones come in their `tie_order`."""
        if not self.ties:
            return 0
        return tie_order(node, self.stations, self.bounded) * self._slack(params)

    def _elapsed(self, since: Array, until: Array) -> Array:
        """Rounded down, so that a stay that equals a threshold does not exceed it."""
        return jnp.maximum(until - since - _CLOCK_ROUNDING * self.ties * until, 0)
