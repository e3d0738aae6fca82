"""A priority queue for each lane, in which only the earliest time is ever replaced.

It is a `tournament` whose nodes hold the losers' keys, and whose first rows hold the roots'
winners. That takes half the memory of a `Heap`, and touches half as much of it. In return a time
keeps only the digits of its key: eleven with 20,000 slots, and all of a float32.
"""

from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage
from mcq.engine.tables.access import unstaged_read, write_several
from mcq.engine.tables.clock import Clock
from mcq.engine.tables.tournament import (
    filled_up,
    key,
    least_of,
    rounds,
    slot_mask,
    slot_of,
    sortable,
    unsorted,
)


class ReplacingHeap(NamedTuple):
    """Times are counted from now. A slot that is never to be used has the time inf."""

    nodes: Array
    clock: Clock
    first_key: Array

    @classmethod
    def of(cls, times: Array) -> Self:
        """A heap with a slot for each row of `times`, which is (slots, lanes)."""
        slots = len(times := filled_up(times))
        winners, losers = _key(times, lax.broadcasted_iota(np.int64, (slots, 1), 0), slots), []
        for _ in range(rounds(slots)):
            winners, lost = stage(_play)(winners[::2], winners[1::2])
            losers.append(lost)
        nodes = jnp.concatenate([winners, *reversed(losers)])
        return cls(nodes, Clock.at_zero(times[0]), _first_key(nodes))

    @property
    def first_slot(self) -> Array:
        return slot_of(self.first_key, len(self.nodes))

    def first(self) -> Array:
        """The earliest time. It is negative if it has passed."""
        return _time(self.first_key, len(self.nodes), self.clock.now) - self.clock.now

    def replace_first(self, elapsed: Array, time: Array) -> "ReplacingHeap":
        """Let `elapsed` pass, and then give the first slot a new time. Call it once a step."""
        slots, levels = len(self.nodes), rounds(len(self.nodes))

        def set_back(nodes: Array, by: Array) -> Array:
            return _key(_time(nodes, slots, by) - by, slot_of(nodes, slots), slots)

        def play(nodes: Array, slot: Array, winner: Array, level: int) -> tuple[Array, Array]:
            return _play(winner, stage(unstaged_read)(nodes, (slots + slot) >> level))

        clock, nodes = self.clock.advance(elapsed, self.nodes, set_back)
        slot = self.first_slot
        slot, winner = stage(lambda *both: both)(slot, _key(clock.now + time, slot, slots))
        path, losers = [], []
        for level in range(1, levels + 1):
            winner, loser = stage(partial(play, level=level))(nodes, slot, winner)
            path.append((slots + slot) >> level)
            losers.append(loser)
        nodes = write_several(nodes, [*path, slot >> levels], [*losers, winner])
        return ReplacingHeap(nodes, clock, _first_key(nodes))


def _play(one: Array, other: Array) -> tuple[Array, Array]:
    return jnp.minimum(one, other), jnp.maximum(one, other)


def _key(time: Array, slot: Array, slots: int) -> Array:
    """Rounded to the nearest, so that no error builds up in one direction."""
    half = slot_mask(slots) // 2 if time.dtype == np.float64 else 0
    return key(sortable(time) + half, slot, slots)


def _time(keys: Array, slots: int, like: Array) -> Array:
    return unsorted(keys & ~slot_mask(slots), like.dtype)


def _first_key(nodes: Array) -> Array:
    return least_of(nodes, range(len(nodes) >> rounds(len(nodes))))
