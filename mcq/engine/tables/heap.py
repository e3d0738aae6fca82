"""A priority queue for each lane, in which any slot's time can be changed.

It is a `tournament` whose nodes hold the winners' keys. Its leaves hold the times in full.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage
from mcq.engine.tables.access import read, unstaged_read, write_several
from mcq.engine.tables.clock import Clock
from mcq.engine.tables.tournament import (
    filled_up,
    key,
    least_of,
    rounds,
    slot_of,
    sortable,
    unsorted,
    vacancy,
)


class Heap(NamedTuple):
    """Times are counted from now. A slot that holds nothing has the time inf."""

    nodes: Array
    clock: Clock
    first_slot: Array  # the slot with the earliest time

    @classmethod
    def of(cls, times: Array) -> Self:
        """A heap with a slot for each row of `times`, which is (slots, lanes)."""
        nodes = _built(filled_up(times))
        return cls(nodes, Clock.at_zero(times[0]), _first_slot(nodes))

    @classmethod
    def empty(cls, slots: int, like: Array) -> Self:
        """`like` is any array of times, one a lane."""
        return cls.of(jnp.full((slots, *like.shape), vacancy(like.dtype), like.dtype))

    def first(self) -> Array:
        """The earliest time. It is negative if it has passed."""
        return self.time_of(self.first_slot)

    def time_of(self, slot: Array) -> Array:
        return unsorted(self._leaf(slot), self.clock.now.dtype) - self.clock.now

    def set(self, slot: Array, time: Any, where: Any = True) -> "Heap":
        """Give a slot a new time, or inf to empty it. `slot` must exist even where not `where`."""
        slots = len(self.nodes) // 2
        leaf = sortable((self.clock.now + time).astype(self.clock.now.dtype))
        if where is not True:
            leaf = jnp.where(where, leaf, self._leaf(slot))
        slot, leaf = stage(lambda *both: both)(slot, leaf)

        def play(nodes: Array, slot: Array, winner: Array, level: int) -> Array:
            rival = unstaged_read(nodes, (slots >> level) + ((slot >> level) ^ 1))
            if level == 0:
                winner, rival = key(winner, slot, slots), key(rival, slot ^ 1, slots)
            return jnp.minimum(winner, rival)

        winners = [leaf]
        for level in range(rounds(slots)):
            winners.append(stage(partial(play, level=level))(self.nodes, slot, winners[-1]))
        path = [(slots + slot) >> level for level in range(len(winners))]
        nodes = write_several(self.nodes, path, winners)
        return Heap(nodes, self.clock, _first_slot(nodes))

    def after(self, elapsed: Array) -> "Heap":
        """The heap once `elapsed` has passed. Call it once a step, or never."""

        def set_back(nodes: Array, time: Array) -> Array:
            return _built(unsorted(nodes[len(nodes) // 2 :], time.dtype) - time)

        clock, nodes = self.clock.advance(elapsed, self.nodes, set_back)
        return Heap(nodes, clock, self.first_slot)

    def _leaf(self, slot: Array) -> Array:
        return read(self.nodes, len(self.nodes) // 2 + slot)


def _built(times: Array) -> Array:
    """All nodes. Those before the roots are never used."""
    slots, leaves = len(times), sortable(times)
    rows, level = [leaves], key(leaves, lax.broadcasted_iota(np.int64, (slots, 1), 0), slots)
    for _ in range(rounds(slots)):
        level = stage(lambda below: jnp.minimum(below[::2], below[1::2]))(level)
        rows.append(level)
    return jnp.concatenate([level, *reversed(rows)])


def _first_slot(nodes: Array) -> Array:
    slots = len(nodes) // 2
    roots = slots >> rounds(slots)
    return slot_of(least_of(nodes, range(roots, 2 * roots)), slots)
