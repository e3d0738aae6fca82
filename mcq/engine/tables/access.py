"""Reading and writing one entry of each lane's own column. A table is (entries, lanes)."""

import numpy as np
from jax import Array, lax

from mcq.engine.fusion import staging


def read(table: Array, entry: Array) -> Array:
    """Each lane's value at its own `entry`, which must lie within the table."""
    return table.ravel().at[_places(table, entry)].get(mode="promise_in_bounds")


def write(table: Array, entry: Array, values: Array) -> Array:
    """The table with each lane's own `entry` set to that lane's value."""
    flat, places, values = table.ravel(), _places(table, entry), values.astype(table.dtype)
    if not staging():
        written = flat.at[places].set(values, unique_indices=True, mode="promise_in_bounds")
        return written.reshape(table.shape)

    # A CPU's scatter cannot be staged. This loop can, and it updates in place.
    def write_lane(lane: Array, flat: Array) -> Array:
        value = lax.dynamic_slice(values, (lane,), (1,))
        return lax.dynamic_update_slice(flat, value, (places[lane],))

    return lax.fori_loop(0, table.shape[-1], write_lane, flat).reshape(table.shape)


def _places(table: Array, entry: Array) -> Array:
    lanes = table.shape[-1]
    return entry * lanes + np.arange(lanes, dtype=np.int32)
