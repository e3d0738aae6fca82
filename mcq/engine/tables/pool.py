"""A priority queue for each lane that finds the slots itself, for a number of entries that varies."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage
from mcq.engine.tables.access import read, write
from mcq.engine.tables.heap import Heap
from mcq.engine.tables.tournament import vacancy


class Pool(NamedTuple):
    """It holds times or, to rank by something else, int64 numbers that leave their last 15 bits 0."""

    heap: Heap
    slots: Array  # those from row `size` on are vacant
    size: Array

    @classmethod
    def empty(cls, slots: int, like: Array) -> Self:
        """One of the `slots` always stays vacant. `like` is any array of entries, one a lane."""
        numbers = lax.broadcasted_iota(np.int32, (slots, *like.shape), 0)
        return cls(Heap.empty(slots, like), numbers, jnp.zeros(like.shape, np.int32))

    def first(self) -> Array:
        """The least entry. In an empty pool of times it is inf."""
        return self.heap.first()

    def full(self) -> Array:
        return self.size >= len(self.slots) - 1

    def exchange(self, entry: Array, push: Array, pop: Array) -> tuple["Pool", Array]:
        """Drop the least entry where `pop`, and then add `entry` where `push`, if there is room.

        Also returns a slot at which to write whatever belongs to `entry`. Where nothing was added,
        that slot is vacant.
        """
        vacant = read(self.slots, self.size)

        def decide(entry: Array, push: Array, pop: Array) -> tuple[Array, ...]:
            pop &= self.size > 0
            push &= pop | ~self.full()
            slot, shrinks = jnp.where(pop, self.heap.first_slot, vacant), pop & ~push
            entry = jnp.where(push, entry, vacancy(entry.dtype))
            size = self.size + push - pop
            return slot, entry, self.size - shrinks, jnp.where(shrinks, slot, vacant), size

        slot, entry, row, freed, size = stage(decide)(entry, push, pop)
        return Pool(self.heap.set(slot, entry), write(self.slots, row, freed), size), slot

    def after(self, elapsed: Array) -> "Pool":
        """A pool of times once `elapsed` has passed. Call it once a step, or never."""
        return self._replace(heap=self.heap.after(elapsed))
