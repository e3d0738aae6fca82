"""A first-in, first-out list for each lane."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.tables.access import read, write
from mcq.engine.tables.clock import Clock


class Ring(NamedTuple):
    """The caller keeps `length` between zero and the size, or observes an `overflow`."""

    values: Array  # one entry more than the size, so that a push can always write
    head: Array
    length: Array

    @classmethod
    def empty(cls, size: int, like: Array) -> Self:
        """Room for `size` values. `like` is any array of such values, one a lane."""
        nothing = jnp.zeros(like.shape, np.int32)
        return cls(jnp.zeros((size + 1, *like.shape), like.dtype), nothing, nothing)

    def full(self) -> Array:
        return self.length >= len(self.values) - 1

    def peek(self, place: Any = 0) -> Array:
        """The oldest value, or the one so many places behind it."""
        return read(self.values, self._entry(place))

    def push(self, value: Array, where: Any = True) -> "Ring":
        """Add a value at the end. A full ring drops it."""
        values = write(self.values, self._entry(self.length), value)
        return Ring(values, self.head, self.length + (where & ~self.full()))

    def pop(self, where: Any = True) -> "Ring":
        """Drop the oldest value, if there is one."""
        dropped = (where & (self.length > 0)).astype(np.int32)
        return Ring(self.values, self._entry(dropped), self.length - dropped)

    def _entry(self, place: Any) -> Array:
        entry = self.head + place
        return jnp.where(entry < len(self.values), entry, entry - len(self.values))


class TimeRing(NamedTuple):
    """A `Ring` of times, which are counted from now."""

    ring: Ring
    clock: Clock

    @classmethod
    def empty(cls, size: int, like: Array) -> Self:
        return cls(Ring.empty(size, like), Clock.at_zero(like))

    @property
    def length(self) -> Array:
        return self.ring.length

    def peek(self, place: Any = 0) -> Array:
        return self.ring.peek(place) - self.clock.now

    def push(self, time: Array, where: Any = True) -> "TimeRing":
        return TimeRing(self.ring.push(self.clock.now + time, where), self.clock)

    def pop(self, where: Any = True) -> "TimeRing":
        return TimeRing(self.ring.pop(where), self.clock)

    def after(self, elapsed: Array) -> "TimeRing":
        """The ring once `elapsed` has passed. Call it once a step."""
        clock, values = self.clock.advance(elapsed, self.ring.values, jnp.subtract)
        return TimeRing(self.ring._replace(values=values), clock)
