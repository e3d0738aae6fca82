"""One step of a first-come, first-served station. Times are relative to the latest arrival."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.models.parts.ties import rounding

_SEPARATE_ROWS = 16  # up to here, a vector is quicker as separate arrays than as one


class Served(NamedTuple):
    state: Any
    admitted: Any
    wait: Array  # zero if refused
    gap: Array  # between the departure that this arrival settles and the one before it


def lindley(work: Array, interarrival: Array, service: Array) -> tuple[Served, Array]:
    """One server and unbounded room; also returns the idle time that the arrival ends."""
    left = work - interarrival
    wait = jnp.where(left > 0, left, 0)
    idle = wait - left
    return Served(wait + service, 1, wait, idle + service), idle


def empty_places(places: int, like: Array) -> Any:
    """The state of `kiefer_wolfowitz` for an empty station."""
    zero = jnp.zeros_like(like)
    return (zero,) * places if places <= _SEPARATE_ROWS else jnp.stack([zero] * places)


def kiefer_wolfowitz(
    leaving: Any, interarrival: Array, service: Array, servers: int, bounded: bool
) -> Served:
    """Several servers, or bounded room. `leaving` holds the latest departure times in order.

    It has a place for each server or, if `bounded`, for each customer that fits. Its last
    `servers` entries are the times at which the servers fall free. The earliest of those is the
    next departure, since no later customer can start before it.
    """
    first = leaving[0] - interarrival
    before = leaving[-servers] - interarrival
    wait = jnp.where(before > 0, before, 0)
    departure = wait + service
    admitted: Any = 1
    if bounded:
        # A departure that coincides with the arrival, but for rounding, makes room for it.
        admitted = first <= interarrival * rounding(first)
        wait = jnp.where(admitted, wait, 0)
        departure = jnp.where(admitted, departure, first)
    leaving = replace_earliest(leaving, interarrival, departure)
    gap = leaving[-servers] - before
    return Served(leaving, admitted, wait, jnp.where(admitted, gap, 0) if bounded else gap)


def replace_earliest(ordered: Any, elapsed: Array, new: Array) -> Any:
    """Age the times by `elapsed`, drop the earliest and insert `new`, with no sort."""

    def between(low: Array, high: Array) -> Array:
        value = jnp.where(new > low, new, low)
        return jnp.where(value < high, value, high)

    if isinstance(ordered, tuple):
        aged = [time - elapsed for time in ordered]
        return (*map(between, aged[:-1], aged[1:]), jnp.where(new > aged[-1], new, aged[-1]))
    later = lax.pad(ordered, np.array(np.inf, ordered.dtype), [(-1, 1, 0), (0, 0, 0)])
    return between(ordered - elapsed, later - elapsed)


def hold_back(pending: Array, interarrival: Array) -> tuple[Array, Array]:
    """Start with customers present, by letting the first `pending` arrive at time zero."""
    return jnp.maximum(pending - 1, 0), jnp.where(pending > 0, 0, interarrival)
