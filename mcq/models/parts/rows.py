"""Operations across the rows of a (rows, lanes) array, in the form that is quickest for its size."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage
from mcq.engine.inputs import Table

UNROLLED = 16
_LARGEST_PER_LANE = 512  # entries


def numbered(count: int) -> Array:
    return lax.broadcasted_iota(np.int32, (count, 1), 0)


def as_table(values: np.ndarray) -> Any:
    """A parameter for `look_up`. Small ones go to each lane, so that points can share a tile."""
    return values.ravel() if values.size <= _LARGEST_PER_LANE else Table(values.ravel())


def look_up(table: Array, index: Array) -> Array:
    if table.ndim == 1:
        return table.at[index].get(mode="promise_in_bounds")
    rows = jnp.take_along_axis(table, jnp.atleast_2d(index), 0, mode="promise_in_bounds")
    return rows.reshape(index.shape)


def together(*values: Any) -> Any:
    """The same values, none of which is used before all are known.

    Passing a write's entry through here with an earlier read keeps XLA from copying the table.
    """
    return stage(lambda *same: same)(*values)


def rows_of(values: Array, rows: Sequence[int]) -> Array:
    if list(rows) == list(range(rows[0], rows[0] + len(rows))):
        return values[rows[0] : rows[0] + len(rows)]
    return values.at[np.array(rows, np.int32)].get(mode="promise_in_bounds")


def fold(combine: Any, values: Array) -> Array:
    """Reduce the rows with a function of two rows."""

    def reduce(values: Array) -> Array:
        if len(values) > UNROLLED:
            return lax.fori_loop(1, len(values), lambda i, a: combine(a, values[i]), values[0])
        found = values[0]
        for i in range(1, len(values)):
            found = combine(found, values[i])
        return found

    return stage(reduce)(values) if len(values) > UNROLLED else reduce(values)


def largest(values: Array) -> Array:
    return fold(lambda a, b: jnp.where(a > b, a, b), values)


def smallest(values: Array) -> Array:
    return fold(lambda a, b: jnp.where(a < b, a, b), values)


def summed(values: Array) -> Array:
    return fold(jnp.add, values)


def least(values: Array) -> tuple[Array, Array]:
    """The first row that holds each lane's least value, and that value."""
    value = stage(smallest)(values)
    last = len(values) - 1

    def first(values: Array, value: Array) -> Array:
        return fold(jnp.minimum, jnp.where(values == value, numbered(last + 1), last))

    return stage(first)(values, value), value


def weighted_choice(weights: Array, uniform: Array) -> tuple[Array, Array]:
    """A row with a chance in proportion to its weight, never one of weight 0; and their sum."""
    if len(weights) > UNROLLED:
        zero = jnp.zeros_like(weights[0])
        total, sums = stage(lambda w: lax.scan(lambda a, b: (a + b,) * 2, zero, w))(weights)
        return fold(jnp.add, (sums < uniform * total).astype(np.int32)), total
    partial = [weights[0]]
    for i in range(1, len(weights)):
        partial.append(partial[-1] + weights[i])
    mark, row = uniform * partial[-1], jnp.zeros(uniform.shape, np.int32)
    for below in partial[:-1]:
        row += (below < mark).astype(np.int32)
    return row, partial[-1]
