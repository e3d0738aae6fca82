"""Reductions over the rows of a (rows, lanes) array, in the form that is quickest on a CPU."""

from functools import reduce

import jax.numpy as jnp
from jax import Array

_UNROLLED = 16


def largest(rows: Array) -> Array:
    if len(rows) > _UNROLLED:
        return rows.max(0)
    return reduce(lambda a, b: jnp.where(a > b, a, b), rows)


def smallest(rows: Array) -> Array:
    if len(rows) > _UNROLLED:
        return rows.min(0)
    return reduce(lambda a, b: jnp.where(a < b, a, b), rows)


def summed(rows: Array) -> Array:
    return rows.sum(0, dtype=rows.dtype) if len(rows) > _UNROLLED else reduce(jnp.add, rows)
