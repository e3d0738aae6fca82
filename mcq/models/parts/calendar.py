"""Some times, of which a step replaces the earliest, in the form that is quickest for their number."""

from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage_on_avx2
from mcq.engine.tables import ReplacingHeap, size_class
from mcq.models.parts.rows import numbered

_SEPARATE_ROWS = 16  # up to here, a vector is quicker as separate arrays than as one
MOST_IN_ORDER = 32  # up to here, keeping all times in order is quicker than a heap
_LARGE = 4096  # from here, sizes are multiples of it, to spare memory


@dataclass(frozen=True)
class Calendar:
    """Times are counted from now. Places that are not in use hold inf."""

    places: int

    @classmethod
    def holding(cls, count: float) -> Self:
        """The size class for so many times."""
        whole = int(count)
        return cls(size_class(whole) if whole <= _LARGE else whole + -whole % _LARGE)

    @property
    def is_heap(self) -> bool:
        return self.places > MOST_IN_ORDER

    @property
    def cost(self) -> float:
        """As `Model.step_cost`."""
        return self.places.bit_length() if self.is_heap else self.places / 8

    def start(self, count: Array, times: Array) -> Any:
        """`count` places are in use. `times` is (lanes,) or, for a heap, (places, lanes)."""
        if self.places <= _SEPARATE_ROWS:
            return tuple(jnp.where(i < count, times, np.inf) for i in range(self.places))
        rows = jnp.where(numbered(self.places) < count, times, np.inf)
        return ReplacingHeap.of(rows) if self.is_heap else rows

    def first(self, state: Any) -> Array:
        return state.first() if self.is_heap else state[0]

    def replace_first(self, state: Any, elapsed: Array, new: Array) -> Any:
        """Age the times by `elapsed`, drop the earliest and put in `new`, which is no earlier."""
        if self.is_heap:
            return state.replace_first(elapsed, new)
        return replace_earliest(state, elapsed, new)


def replace_earliest(ordered: Any, elapsed: Array, new: Array) -> Any:
    """`Calendar.replace_first` for times in order, as a tuple or as rows. It needs no sort."""

    def between(low: Array, high: Array) -> Array:
        value = jnp.where(new > low, new, low)
        return jnp.where(value < high, value, high)

    if len(ordered) > 2:  # or each row works these out anew
        elapsed, new = stage_on_avx2(lambda *same: same)(elapsed, new)
    if isinstance(ordered, tuple):
        aged = [time - elapsed for time in ordered]
        return (*map(between, aged[:-1], aged[1:]), jnp.where(new > aged[-1], new, aged[-1]))
    later = lax.pad(ordered, np.array(np.inf, ordered.dtype), [(-1, 1, 0), (0, 0, 0)])
    return between(ordered - elapsed, later - elapsed)
