"""Reading and writing one entry of each lane's own column. A table is (entries, lanes)."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from mcq.engine.fusion import stage, staging

_WRITES_PER_TURN = 4  # of the loop over the lanes, whose own upkeep costs about as much as two


def read(table: Array, entry: Array) -> Array:
    """Each lane's value at its own `entry`, which must lie within the table."""
    # Staged, or XLA may put the read off until after a write, and copy the whole table to do so.
    return stage(unstaged_read)(table, entry)


def unstaged_read(table: Array, entry: Array) -> Array:
    """As `read`, for use inside a function that is itself staged."""
    chosen = table.ravel().at[_places(table, entry)]
    return chosen.get(mode="promise_in_bounds", wrap_negative_indices=False)


def write(table: Array, entry: Array, values: Array) -> Array:
    """The table with each lane's own `entry` set to that lane's value."""
    return write_several(table, [entry], [values])


def write_several(table: Array, entries: Sequence[Array], values: Sequence[Array]) -> Array:
    """As `write`, for each of `entries` in turn, but quicker."""
    flat, lanes = table.ravel(), table.shape[-1]
    places = [_places(table, entry) for entry in entries]
    values = [jnp.broadcast_to(value, (lanes,)).astype(table.dtype) for value in values]
    if not staging():
        for place, value in zip(places, values, strict=True):
            flat = flat.at[place].set(value, unique_indices=True, mode="promise_in_bounds")
        return flat.reshape(table.shape)
    return _write_lane_by_lane(flat, places, values).reshape(table.shape)


@sequential_vmap  # mapped over the points that share a tile's draws, it would become a scatter
def _write_lane_by_lane(flat: Array, places: list[Array], values: list[Array]) -> Array:
    """A CPU's scatter cannot be staged. This loop can, and it updates in place."""

    def write_lane(lane: Array, flat: Array) -> Array:
        for place, value in zip(places, values, strict=True):
            at = lax.dynamic_slice(place, (lane,), (1,))[0].astype(np.uint32)
            flat = lax.dynamic_update_slice(flat, lax.dynamic_slice(value, (lane,), (1,)), (at,))
        return flat

    lanes, unroll = len(places[0]), max(_WRITES_PER_TURN // len(places), 1)
    return lax.fori_loop(np.uint32(0), np.uint32(lanes), write_lane, flat, unroll=unroll)


def _places(table: Array, entry: Array) -> Array:
    lanes = table.shape[-1]
    return jnp.asarray(entry * lanes + np.arange(lanes, dtype=np.int32))
