"""The jobs that wait under a discipline other than first come, first served."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.tables import Pool, read, write
from mcq.engine.tables.clock import Clock

MAX_SLOTS = 1 << 15
# A rank holds, from the left: a size to 18 binary digits, the job's turn, and room for its slot.
_SLOT_BITS, _TURN_BITS, _DROPPED_DIGITS = 15, 23, 6

Job = dict[str, Array]  # of `left`, `size`, `age` and `turn`, those that the run needs


def by_size(size: Array, turn: Array) -> Array:
    """The rank of a job: the smallest first, and of equal ones that with the lowest `turn`.

    `size` is in mean sizes. Sizes that differ by rounding alone are equal.
    """
    bits = lax.bitcast_convert_type(size.astype(np.float32), np.int32).astype(np.int64)
    rounded = (bits + (1 << _DROPPED_DIGITS) // 2) >> _DROPPED_DIGITS
    return ((rounded << _TURN_BITS) + turn % (1 << _TURN_BITS)) << _SLOT_BITS


def latest_first(waiting: Array) -> Array:
    """The rank of a job that finds so many waiting."""
    return -waiting.astype(np.int64) << _SLOT_BITS


class Jobs(NamedTuple):
    """Jobs in the order of their ranks."""

    ranks: Pool
    fields: dict[str, Array]  # each (slots, lanes); in place of an age, the time of arrival
    clock: Clock

    @classmethod
    def none(cls, slots: int, rank: Array, job: Job, zero: Array) -> Self:
        """`rank` and `job` are only examples. `zero` is a time."""
        fields = {name: jnp.zeros((slots, *a.shape), a.dtype) for name, a in job.items()}
        return cls(Pool.empty(slots, rank), fields, Clock.at_zero(zero))

    def first(self) -> Job:
        slot = self.ranks.heap.first_slot
        return self._aged({name: read(table, slot) for name, table in self.fields.items()})

    def exchange(self, rank: Array, job: Job, push: Array, pop: Array) -> "Jobs":
        """Drop the first where `pop`, and then add `job` where `push`."""
        ranks, slot = self.ranks.exchange(rank, push, pop)
        stored = self._aged(job)
        fields = {name: write(table, slot, stored[name]) for name, table in self.fields.items()}
        return Jobs(ranks, fields, self.clock)

    def after(self, elapsed: Array) -> "Jobs":
        """The same jobs, older by `elapsed`."""
        if "age" not in self.fields:
            return self
        clock, arrivals = self.clock.advance(elapsed, self.fields["age"], jnp.subtract)
        return Jobs(self.ranks, {**self.fields, "age": arrivals}, clock)

    def _aged(self, job: Job) -> Job:
        """Turns an age into a time of arrival, and back."""
        return {name: self.clock.now - a if name == "age" else a for name, a in job.items()}


def either(which: Array, one: Job, other: Job) -> Job:
    return {name: jnp.where(which, one[name], other[name]) for name in one}
