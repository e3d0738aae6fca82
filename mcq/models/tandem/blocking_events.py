"""A line in which customers overtake and block each other, event by event."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.engine.tables import Pool, read, write
from mcq.engine.tables.access import write_several
from mcq.engine.tables.clock import Clock
from mcq.models.parts.rows import largest, numbered
from mcq.models.parts.ties import beyond, tie_slack

_OUTSIDE = -1  # the station that an arrival comes from; also, no station


class _State(NamedTuple):
    """Each station has two lists: those who wait, and after all of these, those who are blocked."""

    services: Pool  # when they end
    stations: Array  # of the service in each slot
    times: Array  # two for each entry of a list and each slot: when it entered the line, and its station
    clock: Clock
    heads: Array  # of the lists
    lengths: Array
    busy: Array  # servers at work, by station
    since_departure: Array
    arrival: Array  # the next


@dataclass(frozen=True)
class BlockingEventsKernel:
    """A step moves one customer on, and then starts one service. Time passes only if nothing is due.

    The sizes are powers of two. `slots` exceeds all servers together, and `places` holds any list.
    """

    slots: int
    places: int
    blocking: bool  # or else a full station loses the customer
    saturated: bool

    @property
    def uses_at_start(self) -> tuple[str, ...]:
        return () if self.saturated else ("arrival",)

    def init(self, params: Params, draws: Draws) -> _State:
        zero, (count, lanes) = jnp.zeros_like(draws["service"][0]), draws["service"].shape
        entries = 2 * count * self.places + self.slots + 1  # the last takes what is not kept
        return _State(
            services=Pool.empty(self.slots, zero),
            stations=jnp.zeros((self.slots, lanes), np.int32),
            times=jnp.zeros((2 * entries, lanes), zero.dtype),
            clock=Clock.at_zero(zero),
            heads=jnp.zeros((2 * count, lanes), np.int32),
            lengths=jnp.zeros((2 * count, lanes), np.int32),
            busy=jnp.zeros((count, lanes), np.int32),
            since_departure=jnp.zeros_like(draws["service"]),
            arrival=zero + np.inf if self.saturated else draws["arrival"],
        )

    def step(self, params: Params, state: _State, draws: Draws) -> tuple[_State, Observation]:
        count = len(state.busy)
        blocked = state.lengths[count:]
        held = {"busy": state.busy, "blocked": blocked}
        held["number"] = state.lengths[:count] + state.busy + blocked
        state, ends, moved = self._move(params, state, draws, held["number"])
        state, started = self._start(params, state, draws, ends)
        entered = started["started"][0] if self.saturated else moved["used:arrival"]
        arrived = moved["arrived"] | (entered & (numbered(count) == 0))
        seen = {
            **held,
            **moved,
            **started,
            "entered": entered,
            "count": entered,
            "arrived": arrived,
        }
        full = state.services.full() & self._may_start(params, state).any(0)
        return state, {**seen, "overflow": full | (largest(state.lengths) > self.places)}

    def _move(
        self, params: Params, state: _State, draws: Draws, present: Array
    ) -> tuple[_State, Array, dict[str, Any]]:
        """Also returns whether a service ends."""
        count, slack, rows = len(present), tie_slack(params), numbered(len(present))
        room = jnp.concatenate([present < params["capacity"], jnp.ones_like(present[:1], bool)])
        freed = _last((state.lengths[count:] > 0) & room[1:])
        unblocks = freed != _OUTSIDE
        nothing_due = ~unblocks & (_last(self._may_start(params, state)) == _OUTSIDE)
        slot = state.services.heap.first_slot
        serving = read(state.stations, slot)
        next_end = beyond(state.services.first() - _head_start(params, serving, count), slack)
        ends = stage(jnp.logical_and)(nothing_due, next_end <= state.arrival + slack)
        arrives = nothing_due & ~ends
        time = jnp.where(ends, next_end, jnp.where(arrives, state.arrival, 0))
        clock, times = state.clock.advance(time, state.times, jnp.subtract)

        source = stage(jnp.where)(ends, serving, freed)
        unblocked = count + jnp.maximum(freed, 0)
        entry = jnp.where(ends, self._slot_entry(slot, count), self._entry(state, unblocked, 0))
        born, came = (jnp.where(arrives, clock.now, read(times, 2 * entry + i)) for i in (0, 1))
        fits = read(room, source + 1)
        sticks = ends & ~fits & self.blocking
        moves = (unblocks | ends | arrives) & ~sticks
        passes, refused = moves & (source == count - 1), moves & ~fits
        joins = sticks | (moves & fits & ~passes)
        target = jnp.where(sticks, count + source, source + 1)
        entry = self._entry(state, target, read(state.lengths, target))
        entry = jnp.where(joins, entry, len(times) // 2 - 1)
        times = write_several(
            times, [2 * entry, 2 * entry + 1], [born, jnp.where(sticks, came, clock.now)]
        )

        lists, departed = numbered(2 * count), moves & (rows == source)
        taken, gap = unblocks & (lists == unblocked), state.since_departure + time
        age = jnp.where(passes | refused, clock.now - born, 0)
        seen = {
            "time": time,
            "used:arrival": arrives,
            "arrived": moves & (rows == source + 1),
            "lost": refused & (rows == source + 1),
            "departed": departed,
            "response": jnp.where(departed, clock.now - came, 0),
            "gap": jnp.where(departed, gap, 0),
            "passed": passes,
            "refused": refused,
            "age": age,
            "sojourn": jnp.where(passes, age, 0),
        }
        state = state._replace(
            services=state.services.after(time),
            times=times,
            clock=clock,
            heads=(state.heads + taken) % self.places,
            lengths=state.lengths + (joins & (lists == target)) - taken,
            busy=state.busy - (ends & (rows == source)),
            since_departure=jnp.where(departed, 0, gap),
            arrival=jnp.where(
                arrives, draws.get("arrival", np.inf), beyond(state.arrival - time, slack)
            ),
        )
        return state, ends, seen

    def _start(
        self, params: Params, state: _State, draws: Draws, ends: Array
    ) -> tuple[_State, dict[str, Any]]:
        """The service that `ends` leaves the pool here, in the same change."""
        count, now = len(state.busy), state.clock.now
        station = _last(self._may_start(params, state))
        starts, started = station != _OUTSIDE, numbered(count) == station
        station = jnp.maximum(station, 0)
        is_new, entry = (station == 0) & self.saturated, self._entry(state, station, 0)
        born, came = (jnp.where(is_new, now, read(state.times, 2 * entry + i)) for i in (0, 1))
        end = read(draws["service"], station) + _head_start(params, station, count)
        services, slot = state.services.exchange(end, starts, ends)
        entry, taken = (
            self._slot_entry(slot, count),
            starts & ~is_new & (numbered(2 * count) == station),
        )
        state = state._replace(
            services=services,
            stations=write(state.stations, slot, station),
            times=write_several(state.times, [2 * entry, 2 * entry + 1], [born, came]),
            heads=(state.heads + taken) % self.places,
            lengths=state.lengths - taken,
            busy=state.busy + started,
        )
        wait = jnp.where(started, beyond(now - came, tie_slack(params)), 0)
        return state, {"started": started, "wait": wait}

    def _may_start(self, params: Params, state: _State) -> Array:
        count = len(state.busy)
        has_work = (state.lengths[:count] > 0) | ((numbered(count) == 0) & self.saturated)
        return has_work & (state.busy + state.lengths[count:] < params["servers"])

    def _entry(self, state: _State, which: Array, place: Any) -> Array:
        """Of a place in one of the lists."""
        return which * self.places + (read(state.heads, which) + place) % self.places

    def _slot_entry(self, slot: Array, count: int) -> Array:
        return 2 * count * self.places + slot


def _last(flags: Array) -> Array:
    """The last station at which a flag is set."""
    return stage(lambda flags: largest(jnp.where(flags, numbered(len(flags)), _OUTSIDE)))(flags)


def _head_start(params: Params, station: Array, count: int) -> Array:
    """Less than a tie, by which the later of two stations goes first and so makes room."""
    return tie_slack(params) * station.astype(params["tie_scale"].dtype) / (-2 * count)
