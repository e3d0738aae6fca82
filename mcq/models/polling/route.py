"""Where a polling server goes next. Arrays with a row a queue are (queues, lanes).

Times are relative to now. A queue is described by its `head`: the arrival time of its first
unserved customer, which lies in the future if the queue is empty.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage
from mcq.engine.protocol import Params
from mcq.models.parts.ties import rounding

FEW = 8  # up to here, loops over the queues are written out


class Route(NamedTuple):
    queue: Array  # where the server stops
    walk: Array  # how long it takes to get there
    laps: Array  # how often it comes to queue 0 on the way
    found: Any  # whether there is a customer to serve


def numbered(rows: Array) -> Array:
    return lax.broadcasted_iota(np.int32, rows.shape, 0)


def pick(rows: Array, queue: Array) -> Array:
    """Each lane's own row."""
    if len(rows) > FEW:
        return jnp.take_along_axis(rows, queue[None], 0, mode="promise_in_bounds")[0]
    found = rows[0]
    for i in range(1, len(rows)):
        found = jnp.where(queue == i, rows[i], found)
    return found


def first_lowest(key: Callable[..., Array], *rows: Array) -> tuple[Array, Array]:
    """The first queue at which `key(queue, *row)` is lowest, and that value."""

    def visit(i: Any, best: tuple[Array, Array]) -> tuple[Array, Array]:
        value = key(i, *(each[i] for each in rows))
        lower = value < best[1]
        return jnp.where(lower, i, best[0]), jnp.where(lower, value, best[1])

    value = key(0, *(each[0] for each in rows))
    best = jnp.zeros(value.shape, np.int32), value
    if len(rows[0]) > FEW:
        return lax.fori_loop(np.int32(1), np.int32(len(rows[0])), visit, best)
    for i in range(1, len(rows[0])):
        best = visit(i, best)
    return best


def earliest(times: Array) -> tuple[Array, Array]:
    return first_lowest(lambda _, time: time, times)


def tolerance(params: Params) -> Array:
    """An arrival that coincides with a poll, but for rounding, is in time for it."""
    return params["tie"] * rounding(params["tie"])


def in_unison(head: Array, slack: Array) -> Array:
    """Make the heads that coincide with the earliest, but for rounding, equal to it."""
    soonest = stage(earliest)(head)[1]
    return jnp.where(head <= soonest + slack, soonest, head)


def constant_route(params: Params, head: Array, at: Array, stays: Array) -> Route:
    """With constant switchovers, division gives the lap in which each queue is found occupied."""
    here = pick(params["place"], at)
    late = here - tolerance(params)

    def lap_of(queue: Any, head: Array, place: Array) -> Array:
        laps = jnp.ceil((head + (late - place)) * params["laps_per_time"])
        least = (queue <= at).astype(laps.dtype)
        return jnp.where(laps > least, laps, least)

    def search() -> tuple[Array, Array]:
        queue, laps = first_lowest(lap_of, head, params["place"])
        return jnp.where(stays, at, queue), jnp.where(stays, 0, laps)

    queue, laps = stage(search)()
    return Route(queue, laps * params["lap"] + (pick(params["place"], queue) - here), laps, True)


def random_route(params: Params, head: Array, at: Array, stays: Array, switches: Array) -> Route:
    """One lap at most, so that no switchover is used twice.

    Before it, whole mean laps are skipped while the next arrival is more than `memory` away.
    """
    place, lap = stage(_places)(switches)

    def skip() -> Array:
        spare = earliest(head)[1] - params["memory"]
        return jnp.floor(jnp.where(spare > 0, spare, 0) * params["laps_per_time"])

    skipped = stage(skip)()
    start = skipped * params["lap"] - pick(place, at)
    nobody = 2

    def lap_of(queue: Any, head: Array, place: Array) -> Array:
        behind = queue <= at
        polled = jnp.where(behind, lap, 0) + (start + place)
        return jnp.where(head <= polled + tolerance(params), behind.astype(np.int32), nobody)

    def search() -> tuple[Array, Array]:
        queue, laps = first_lowest(lap_of, head, place)
        return jnp.where(stays | (laps == nobody), at, queue), jnp.where(stays, 0, laps)

    queue, laps = stage(search)()
    walk = jnp.where(laps > 0, lap, 0) + (start + pick(place, queue))
    return Route(queue, walk, skipped + (laps > 0).astype(walk.dtype), laps != nobody)


def _places(switches: Array) -> tuple[Array, Array]:
    """The walk from queue 0 to each queue, and the whole lap."""
    zero = jnp.zeros_like(switches[0])
    lap, place = lax.scan(lambda sum_, time: (sum_ + time, sum_), zero, switches)
    return place, lap
