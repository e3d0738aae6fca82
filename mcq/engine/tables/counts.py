"""Numbered counters for each lane, such as the customers at each station."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.tables.access import read, write


class Counts(NamedTuple):
    values: Array  # (counters, lanes)

    @classmethod
    def zeros(cls, counters: int, like: Array) -> Self:
        """`like` is any array with one value a lane."""
        return cls(jnp.zeros((counters, *like.shape), np.int32))

    def at(self, counter: Array) -> Array:
        return read(self.values, counter)

    def add(self, counter: Array, amount: Any) -> tuple["Counts", Array]:
        """Add to each lane's own counter. Also returns what that counter held before."""
        before = self.at(counter)
        return Counts(write(self.values, counter, before + amount)), before
