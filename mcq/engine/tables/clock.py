"""The clock of a table of times.

Ageing every entry in every step would cost what a table is meant to save. So the entries are read
against a clock, and now and then all are moved back together, before that clock loses digits.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.loops import upkeep_due

_FEWEST_STEPS = 256  # between resets; a small table's would otherwise cost more than its steps


class Clock(NamedTuple):
    now: Array
    steps: Array  # since it was last set back; the same in all lanes

    @classmethod
    def at_zero(cls, like: Array) -> Self:
        return cls(jnp.zeros_like(like), jnp.zeros(like.shape, np.int32))

    def advance(
        self, elapsed: Array, table: Array, set_back: Callable[[Array, Array], Array]
    ) -> tuple["Clock", Array]:
        """The clock after a step, and the table. `set_back(table, time)` ages all its entries."""
        now = self.now + elapsed
        if (told := upkeep_due()) is not None:
            if told:
                return Clock(jnp.zeros_like(now), self.steps), set_back(table, now)
            return Clock(now, self.steps), table
        due = self.steps >= max(len(table), _FEWEST_STEPS)
        # A loop of no turn or one works in place, where a branch would copy the table.
        _, table = lax.while_loop(
            lambda carried: carried[0],
            lambda carried: (jnp.zeros((), bool), set_back(carried[1], now)),
            (due[0], table),
        )
        return Clock(jnp.where(due, 0, now), jnp.where(due, 0, self.steps + 1)), table
