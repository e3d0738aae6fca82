"""Whether a first-come, first-served station with bounded room has a place for an arrival.

With w places to wait, it has one once the customer admitted w before has started its service. So
the room remembers, for each of the last w admissions, when the server that it took fell free.
"""

from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.tables import TimeRing, size_class
from mcq.models.parts.rows import numbered

_MOST_SHIFTED = 4  # up to here, moving every entry is quicker than a ring
_SMALLEST_RING, _RING_GROWTH = 64, 4  # a larger ring costs memory, but hardly any time
_LARGE = 16_384  # from here, sizes are multiples of a quarter of it


@dataclass(frozen=True)
class WaitingRoom:
    """For up to `places` places. Each lane has `waiting` of them."""

    places: int

    @classmethod
    def holding(cls, waiting: int) -> Self:
        """The size class for so many places."""
        if waiting <= _MOST_SHIFTED:
            return cls(waiting and _MOST_SHIFTED)
        if waiting > _LARGE:
            return cls(waiting + -waiting % (_LARGE // 4))
        return cls(size_class(waiting, _RING_GROWTH, _SMALLEST_RING))

    @property
    def cost(self) -> float:
        """As `Model.step_cost`."""
        return min(self.places / 8, 1.5)

    def start(self, waiting: Array, zero: Array) -> Any:
        if self.places <= _MOST_SHIFTED:
            return jnp.broadcast_to(zero, (self.places, *zero.shape)) if self.places else ()
        empty = TimeRing.empty(self.places, zero)
        return empty._replace(ring=empty.ring._replace(length=jnp.maximum(waiting, 0)))

    def opens(self, state: Any, waiting: Array, free: Array) -> Array:
        """When there is a place, given when the first server falls `free`."""
        if not self.places:
            return free
        return jnp.where(
            waiting > 0, state[0] if self.places <= _MOST_SHIFTED else state.peek(), free
        )

    def after(
        self, state: Any, waiting: Array, free: Array, admitted: Array, elapsed: Array
    ) -> Any:
        """The state after an arrival. `free` is counted from before `elapsed`, as in `opens`."""
        if not self.places:
            return state
        if self.places > _MOST_SHIFTED:
            moves = admitted & (waiting > 0)
            return state.pop(moves).push(free, moves).after(elapsed)
        later = lax.pad(state, np.zeros((), state.dtype), [(-1, 1, 0), (0, 0, 0)])
        moved = jnp.where(numbered(self.places) == waiting - 1, free, later)
        return jnp.where(admitted, moved, state) - elapsed
