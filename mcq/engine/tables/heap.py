"""A priority queue for each lane: numbered slots that each hold a time, and the earliest of them.

It is a tournament (Knuth, "The Art of Computer Programming", volume 3, section 5.4.1). Node i holds
the earlier of nodes 2i and 2i + 1, and the slots are the leaves. Unlike in a binary heap, the nodes
that a change touches are known beforehand, so that no lane has to branch.

A node is an integer that sorts as its time does. Above the leaves, its last bits are replaced by
the slot's number. So times that agree to about eleven digits come out in the order of their slots.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage
from mcq.engine.tables.access import read, unstaged_read, write_several
from mcq.engine.tables.clock import Clock

_MOST_ROOTS = 32  # comparing so many whole rows is quicker than following five more levels
_ALL_BUT_SIGN = np.int64(2**63 - 1)


class Heap(NamedTuple):
    """Times are counted from now. A slot that holds nothing has the time inf."""

    nodes: Array
    clock: Clock
    first_slot: Array  # the slot with the earliest time

    @classmethod
    def of(cls, times: Array) -> Self:
        """A heap with a slot for each row of `times`, which is (slots, lanes)."""
        levels = _levels(len(times))
        spare = -len(times) % (1 << levels)
        nodes = _built(jnp.pad(times, [(0, spare), (0, 0)], constant_values=np.inf))
        return cls(nodes, Clock.at_zero(times[0]), _first_slot(nodes))

    @classmethod
    def empty(cls, slots: int, like: Array) -> Self:
        """`like` is any array of times, one a lane."""
        return cls.of(jnp.full((slots, *like.shape), np.inf, like.dtype))

    def first(self) -> Array:
        """The earliest time. It is negative if it has passed."""
        return self.time_of(self.first_slot)

    def time_of(self, slot: Array) -> Array:
        return _time(self._leaf(slot), self.clock.now.dtype) - self.clock.now

    def set(self, slot: Array, time: Any, where: Any = True) -> "Heap":
        """Give a slot a new time, or inf to empty it. `slot` must exist even where not `where`."""
        slots = len(self.nodes) // 2
        leaf = _sortable((self.clock.now + time).astype(self.clock.now.dtype))
        if where is not True:
            leaf = jnp.where(where, leaf, self._leaf(slot))
        slot, leaf = stage(lambda *both: both)(slot, leaf)

        def play(nodes: Array, slot: Array, winner: Array, level: int) -> Array:
            rival = unstaged_read(nodes, slots // (1 << level) + ((slot >> level) ^ 1))
            if level == 0:
                winner, rival = _marked(winner, slot, slots), _marked(rival, slot ^ 1, slots)
            return jnp.minimum(winner, rival)

        winners = [leaf]
        for level in range(_levels(slots)):
            winners.append(stage(partial(play, level=level))(self.nodes, slot, winners[-1]))
        path = [(slots + slot) >> level for level in range(len(winners))]
        nodes = write_several(self.nodes, path, winners)
        return Heap(nodes, self.clock, _first_slot(nodes))

    def after(self, elapsed: Array) -> "Heap":
        """The heap once `elapsed` has passed. Call it once a step, or never."""

        def set_back(nodes: Array, time: Array) -> Array:
            return _built(_time(nodes[len(nodes) // 2 :], time.dtype) - time)

        clock, nodes = self.clock.advance(elapsed, self.nodes, set_back)
        return Heap(nodes, clock, self.first_slot)

    def _leaf(self, slot: Array) -> Array:
        return read(self.nodes, len(self.nodes) // 2 + slot)


def _levels(slots: int) -> int:
    """How many lie above the leaves."""
    return max(((slots - 1) // _MOST_ROOTS).bit_length(), 1)


def _slot_mask(slots: int) -> np.int64:
    return np.int64((1 << (slots - 1).bit_length()) - 1)


def _sortable(time: Array) -> Array:
    if time.dtype == np.float64:
        bits = lax.bitcast_convert_type(time, np.int64)
    else:
        bits = lax.bitcast_convert_type(time, np.int32).astype(np.int64) << 32
    return bits ^ ((bits >> 63) & _ALL_BUT_SIGN)


def _time(leaf: Array, dtype: Any) -> Array:
    bits = leaf ^ ((leaf >> 63) & _ALL_BUT_SIGN)
    whole = bits if dtype == np.float64 else (bits >> 32).astype(np.int32)
    return lax.bitcast_convert_type(whole, dtype)


def _marked(leaf: Array, slot: Array, slots: int) -> Array:
    return (leaf & ~_slot_mask(slots)) | slot


def _built(times: Array) -> Array:
    """All nodes. Those before the roots are never used."""
    slots, leaves = len(times), _sortable(times)
    numbers = lax.broadcasted_iota(np.int64, (slots, 1), 0)
    rows, level = [leaves], _marked(leaves, numbers, slots)
    for _ in range(_levels(slots)):
        level = stage(lambda below: jnp.minimum(below[::2], below[1::2]))(level)
        rows.append(level)
    return jnp.concatenate([level, *reversed(rows)])


def _first_slot(nodes: Array) -> Array:
    slots = len(nodes) // 2
    roots = slots >> _levels(slots)

    def earliest(nodes: Array) -> Array:
        rows = [nodes[i] for i in range(roots, 2 * roots)]
        while len(rows) > 1:
            rows = [*rows[2:], jnp.minimum(rows[0], rows[1])]
        return (rows[0] & _slot_mask(slots)).astype(np.int32)

    return stage(earliest)(nodes)
