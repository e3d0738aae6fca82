"""The stations of a line that have several servers or bounded room."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Params
from mcq.engine.tables import ReplacingHeap, read, write
from mcq.models.parts.calendar import Calendar
from mcq.models.parts.rows import numbered, rows_of
from mcq.models.parts.ties import beyond, tie_slack
from mcq.models.parts.waiting_room import WaitingRoom

NOBODY = -1.0  # the age of a token that is no customer


@dataclass(frozen=True)
class Pools:
    """Stations of one size class, which step as if each were further lanes.

    `free` holds when each server falls free, and `ages` how old its customer then is. The earliest
    is the next departure, since no later customer can start before it, so each admission settles
    one. At first it settles nobody, until every server has had a customer.
    """

    rows: tuple[int, ...]
    servers: Calendar
    room: WaitingRoom | None  # None if none of them is bounded

    def empty(self, params: Params, zero: Array) -> Any:
        zero, in_use = zero.ravel(), numbered(self.servers.places) < self._own(params["tracked"])
        times = jnp.where(in_use, zero, np.inf)
        free = ReplacingHeap.of(times) if self.servers.is_heap else times
        room = self.room.start(self._own(params["waiting"]), zero) if self.room else ()
        return by_station((free, jnp.full_like(times, NOBODY), room), len(self.rows))

    def step(
        self, params: Params, state: Any, time: Array, age: Array, draws: Draws
    ) -> tuple[Any, dict[str, Any]]:
        (free, ages, room), time, age = as_lanes((state, time, age))
        service, slack = self._own(draws["phase1"]), self._own(tie_slack(params))
        first, admitted = self._first(free), age >= 0
        if self.room:
            waiting = self._own(params["waiting"])  # negative where it is unbounded
            opens = self.room.opens(room, waiting, first)
            admitted = stage(jnp.logical_and)(admitted, (opens - time <= slack) | (waiting < 0))
            room = self.room.after(room, waiting, first, admitted, time)
        wait = jnp.where(admitted, beyond(first - time, slack), 0)
        response = jnp.where(admitted, wait + service, 0)
        if self.servers.is_heap:
            slot = free.first_slot
            ages = write(ages, slot, jnp.where(admitted, age + response, read(ages, slot)))
            free = free.replace_first(time, jnp.where(admitted, response, first - time))
            leaving = read(ages, free.first_slot)
        else:
            free, ages = stage(_insert)(free, ages, time, admitted, response, age, slack)
            leaving = ages[0]
        seen = {
            "admitted": admitted,
            "lost": (age >= 0) & ~admitted,
            "wait": wait,
            "response": response,
            "release": response,
            "service": jnp.where(admitted, service, 0),
            "gap": jnp.where(admitted, beyond(self._first(free) - (first - time), slack), 0),
            "age": jnp.where(admitted, leaving, NOBODY),
        }
        return by_station(((free, ages, room), seen), len(self.rows))

    def _first(self, free: Any) -> Array:
        return free.first() if self.servers.is_heap else free[0]

    def _own(self, values: Array) -> Array:
        return as_lanes(rows_of(values, self.rows))


def as_lanes(tree: Any) -> Any:
    """With the stations, the axis before the lanes, laid side by side."""
    return jax.tree.map(lambda values: values.reshape(*values.shape[:-2], -1), tree)


def by_station(tree: Any, stations: int) -> Any:
    """Undoes `as_lanes`."""
    return jax.tree.map(lambda values: values.reshape(*values.shape[:-1], stations, -1), tree)


def _insert(
    free: Array,
    ages: Array,
    time: Array,
    admitted: Array,
    response: Array,
    age: Array,
    slack: Array,
) -> tuple[Array, Array]:
    """Let `time` pass, and put an admitted customer in order, in place of the earliest."""
    own, later = free - time, _later(free, np.inf) - time
    behind, here = admitted & (later <= response + slack), admitted & (own <= response + slack)
    return (
        jnp.where(behind, later, jnp.where(here, response, own)),
        jnp.where(behind, _later(ages, NOBODY), jnp.where(here, age + response, ages)),
    )


def _later(values: Array, last: float) -> Array:
    """Each place's successor."""
    return lax.pad(values, np.array(last, values.dtype), [(-1, 1, 0), (0, 0, 0)])
