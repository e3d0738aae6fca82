"""Priorities with every customer on record: for a capacity, shifts, preemption among several
servers, and runs in time.

A step does one thing to one customer, who comes, starts, is interrupted, or goes; or it changes the
shift. At one instant, services end first, then the shift changes, customers come, services start,
and last those whose patience has run out give up.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.protocol import Draws, Observation, Params
from mcq.engine.tables import Heap, read, write
from mcq.engine.tables.tournament import vacancy
from mcq.models.parts.rows import least, look_up, numbered, smallest, summed, together
from mcq.models.parts.shifts import Shift
from mcq.models.parts.ties import beyond

# A customer's turn is one integer: its rank, then its serial number, then bits that a heap takes.
_RANK_SHIFT, _SERIAL_SHIFT, _AFTER_ALL_TURNS = 56, 16, 1 << 62
# In units of the parameter `tie_scale`: well above what a heap or the clock rounds away.
_SLACK = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 2e-6}
_GRACE = 4  # slacks that are added to a patience, so that it runs out last at its instant


class Record(NamedTuple):
    """Of one customer; in the state, tables of these by slot."""

    group: Array  # its class
    turn: Array
    came: Array
    work: Array  # that it still needs while it waits; negative while it is in service
    waited: Array  # until it first started; negative before that


class State(NamedTuple):
    records: Record
    timers: Heap  # by slot: the end of the service, or of the patience
    waiting: Heap  # by slot: turns
    serving: Any  # likewise, from the last turn to the first; only with preemption
    spare: Array  # the slots from row `present` on are vacant
    coming: Array  # by class: the next arrival, from now
    initial: Array  # by class: customers of time zero who are still to be put in
    number: Array  # by class
    busy: Array  # by class
    serial: Array
    now: Array
    departed: Array  # the time of the latest departure
    shift: Any


class Action(NamedTuple):
    """At most one of the four is true."""

    time: Array
    arrives: Array
    starts: Array
    interrupts: Any
    goes: Array
    group: Array  # of the next arrival
    shift_ends: Any


@dataclass(frozen=True)
class EventKernel:
    """One of the `slots` always stays vacant, and takes the writes of a step that needs none."""

    slots: int
    preemptive: bool
    shifts: bool
    uses_at_start = ("arrival",)

    def init(self, params: Params, draws: Draws) -> State:
        coming = jnp.where(params["steady"], draws["arrival"], np.inf).astype(np.float64)
        now = jnp.zeros(coming.shape[1:], np.float64)
        serial, spare = now.astype(np.int64), numbered(self.slots) + now.astype(np.int32)
        nobody, times = jnp.zeros(coming.shape, np.int32), jnp.zeros(spare.shape, np.float64)
        shift: Any = Shift.first(params, draws) if self.shifts else ()
        return State(
            Record(jnp.zeros_like(spare), times.astype(np.int64), times, times, times),
            Heap.empty(self.slots, now),
            Heap.empty(self.slots, serial),
            Heap.empty(self.slots, serial) if self.preemptive else (),
            spare,
            coming,
            params["initial"],
            nobody,
            nobody,
            serial,
            now,
            now,
            shift and shift._replace(ends=shift.ends.astype(np.float64)),
        )

    def step(self, params: Params, state: State, draws: Draws) -> tuple[State, Observation]:
        slack = params["tie_scale"].astype(np.float64) * _SLACK[params["tie_scale"].dtype]
        on_duty = state.shift.on_duty if self.shifts else params["servers"]
        act, present = self._decide(state, on_duty, slack), summed(state.number)
        now, timers = state.now + act.time, state.timers.after(act.time)
        has_room = present < params["capacity"]
        enters, lost = act.arrives & has_room & (present < self.slots - 1), act.arrives & ~has_room

        vacant = read(state.spare, present)
        slot = jnp.where(act.goes, timers.first_slot, vacant)
        slot = jnp.where(act.starts, state.waiting.first_slot, slot)
        if self.preemptive:
            slot = jnp.where(act.interrupts, state.serving.first_slot, slot)
        old, slot = together(Record(*(read(table, slot) for table in state.records)), slot)
        group = jnp.where(act.arrives, act.group, old.group)
        own = numbered(len(state.number)) == group
        served, age = (
            act.goes & (old.work < 0),
            jnp.where(act.goes, _since(old.came, now, slack), 0),
        )

        rank = look_up(params["rank"], group).astype(np.int64)
        turn = jnp.where(enters, rank << _RANK_SHIFT | state.serial << _SERIAL_SHIFT, old.turn)
        work = jnp.where(enters, look_up(draws["service"], group), -1.0).astype(np.float64)
        timer = jnp.where(act.starts, old.work, np.inf)
        if "patience" in draws:
            patience = look_up(jnp.where(params["patient"], np.inf, draws["patience"]), group)
            timer = jnp.where(enters, patience + _GRACE * slack, timer)
        serving, nobody = state.serving, vacancy(turn.dtype)
        if self.preemptive:  # whoever is interrupted keeps its turn, and no longer gives up
            work = jnp.where(act.interrupts, jnp.maximum(timers.time_of(slot), 0), work)
            work, slot = together(work, slot)
            serving = serving.set(slot, jnp.where(act.starts, _AFTER_ALL_TURNS - turn, nobody))
        waited = jnp.where(act.starts & (old.waited < 0), _since(old.came, now, slack), old.waited)
        new = Record(
            group, turn, jnp.where(enters, now, old.came), work, jnp.where(enters, -1.0, waited)
        )

        def change(up: Any, down: Any) -> Array:
            return own * (up.astype(np.int32) - down.astype(np.int32))

        used = own & act.arrives & (state.initial == 0)
        after = State(
            Record(*(write(table, slot, v) for table, v in zip(state.records, new, strict=True))),
            timers.set(slot, timer),
            state.waiting.set(slot, jnp.where(enters | act.interrupts, turn, nobody)),
            serving,
            write(state.spare, present - act.goes, jnp.where(act.goes, slot, vacant)),
            jnp.where(used, draws["arrival"], state.coming - act.time),
            jnp.maximum(state.initial - (own & act.arrives), 0),
            state.number + change(enters, act.goes),
            state.busy + change(act.starts, served | act.interrupts),
            state.serial + enters,
            now,
            jnp.where(served, now, state.departed),
            state.shift.after(act.time).following(params, act.shift_ends) if self.shifts else (),
        )
        departed = served & params["all_steady"]
        return after, {
            "time": act.time,
            "own_time": jnp.where(params["steady"], act.time, 0),
            "used:arrival": used,
            "came": act.arrives,
            "count": act.goes | lost,
            "age": age,
            "arrived": own & (act.goes | lost),
            "admitted": own & served,
            "abandoned": own & act.goes & ~served,
            "lost": own & lost,
            "wait": jnp.where(own & served, old.waited, 0),
            "response": jnp.where(own & served, age, 0),
            "number": state.number.astype(np.float64),
            "busy": state.busy.astype(np.float64),
            "on_duty": on_duty.astype(np.float64),
            "departed": departed,
            "gap": jnp.where(departed, now - state.departed, 0),
            "overflow": act.arrives & has_room & ~enters,
        }

    def _decide(self, state: State, on_duty: Array, slack: Array) -> Action:
        coming = jnp.where(state.initial > 0, 0, state.coming)
        arrival, timer = smallest(coming), state.timers.first()
        group = least((coming > arrival + slack).astype(np.int32))[0]
        shift = state.shift.ends if self.shifts else np.inf
        time = jnp.minimum(jnp.minimum(arrival, timer), shift)
        first, quiet = state.waiting.first(), time > slack
        starts = quiet & (first < _AFTER_ALL_TURNS) & (summed(state.busy) < on_duty)
        interrupts = jnp.zeros_like(starts)
        if self.preemptive:
            last = _AFTER_ALL_TURNS - state.serving.first()
            interrupts = quiet & ~starts & (first >> _RANK_SHIFT < last >> _RANK_SHIFT)
        passes = ~starts & ~interrupts
        goes = passes & (timer <= time + slack)
        shift_ends = passes & ~goes & (shift <= time + slack)
        arrives, time = passes & ~goes & ~shift_ends, jnp.where(passes, beyond(time, slack), 0)
        return together(Action(time, arrives, starts, interrupts, goes, group, shift_ends))[0]


def _since(then: Array, now: Array, slack: Array) -> Array:
    """Rounded down, so that a stay that equals a threshold does not exceed it."""
    return jnp.maximum(now - then - slack, 0)
