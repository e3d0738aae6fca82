"""What the two priority queues share: the shape of a tournament, and times as integers.

See Knuth, "The Art of Computer Programming", volume 3, section 5.4.1. Node i stands above nodes 2i
and 2i + 1, and the slots are the leaves. Unlike in a binary heap, the nodes that a change touches
are known beforehand, so that no lane has to branch. The last rounds are left out: the winners of
up to 32 groups of slots, the roots, are compared as whole rows.

A key is an integer that sorts as its time does, with a slot's number in place of its last bits. So
times that agree to about eleven digits come out in the order of their slots.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage

_MOST_ROOTS = 32  # comparing so many whole rows is quicker than following five more levels
_ALL_BUT_SIGN = np.int64(2**63 - 1)


def rounds(slots: int) -> int:
    """How many lead from a leaf to its root."""
    return max(((slots - 1) // _MOST_ROOTS).bit_length(), 1)


def vacancy(dtype: Any) -> Any:
    """What an empty slot holds."""
    return _ALL_BUT_SIGN if dtype == np.int64 else np.inf


def filled_up(times: Array) -> Array:
    """With empty slots added, so that all roots have equally many."""
    spare = -len(times) % (1 << rounds(len(times)))
    return jnp.pad(times, [(0, spare), (0, 0)], constant_values=vacancy(times.dtype))


def sortable(time: Array) -> Array:
    """An int64 stays as it is."""
    if time.dtype == np.int64:
        return time
    if time.dtype == np.float64:
        bits = lax.bitcast_convert_type(time, np.int64)
    else:
        bits = lax.bitcast_convert_type(time, np.int32).astype(np.int64) << 32
    return bits ^ ((bits >> 63) & _ALL_BUT_SIGN)


def unsorted(number: Array, dtype: Any) -> Array:
    """The time that `sortable` was given."""
    if dtype == np.int64:
        return number
    bits = number ^ ((number >> 63) & _ALL_BUT_SIGN)
    whole = bits if dtype == np.float64 else (bits >> 32).astype(np.int32)
    return lax.bitcast_convert_type(whole, dtype)


def slot_mask(slots: int) -> np.int64:
    return np.int64((1 << (slots - 1).bit_length()) - 1)


def key(number: Array, slot: Array, slots: int) -> Array:
    """From a `sortable` time."""
    return (number & ~slot_mask(slots)) | slot


def slot_of(key: Array, slots: int) -> Array:
    return (key & slot_mask(slots)).astype(np.int32)


def least_of(nodes: Array, rows: range) -> Array:
    def least(nodes: Array) -> Array:
        left = [nodes[i] for i in rows]
        while len(left) > 1:
            left = [*left[2:], jnp.minimum(left[0], left[1])]
        return left[0]

    return stage(least)(nodes)
