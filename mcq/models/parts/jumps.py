"""The kernel of Markov chains: a transition a step, drawn from alias tables."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from mcq.engine.fusion import stage
from mcq.engine.inputs import Table
from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.slots import time_departures


def alias_tables(moves: sparse.csr_array) -> dict[str, Table]:
    """Walker's tables ("An efficient method for generating discrete random variables with general
    distributions"), for all rows at once. Every row must have a positive entry.

    A row has 2**k columns. The top k bits of a word choose one, and the other bits choose between
    its two `changes` of state: the first if they are below its threshold.
    """
    count, sizes = moves.shape[0], np.diff(moves.indptr)
    width = max(1 << int(sizes.max() - 1).bit_length(), 2)
    rows, source = np.arange(count), np.repeat(np.arange(count), sizes)
    places = source, np.arange(moves.nnz) - moves.indptr[source]
    shares, changes = np.zeros((count, width)), np.zeros((count, width), np.int32)
    shares[places], changes[places] = moves.data, moves.indices - source
    order = np.argsort(shares, axis=1, kind="stable")
    shares, changes = (np.take_along_axis(a, order, 1) for a in (shares, changes))
    shares *= width / shares.sum(axis=1, keepdims=True)
    others, light, heavy = changes.copy(), np.zeros(count, int), np.full(count, width - 1)
    for _ in range(width - 1):
        # Fill the lightest column from the heaviest or, once that is spent, it from the next.
        spent = shares[rows, heavy] < 1
        column, light, heavy = np.where(spent, heavy, light), light + ~spent, heavy - spent
        others[rows, column] = changes[rows, heavy]
        shares[rows, heavy] -= 1 - shares[rows, column]
    return {
        "thresholds": Table(np.ceil(shares.clip(0, 1) * (2.0**64 / width)).astype(np.uint64)),
        "changes": Table(np.stack([changes, others], axis=-1)),
    }


def look_up(table: Array, index: Array) -> Array:
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@dataclass(frozen=True)
class JumpKernel:
    """The tables' last row stands for all later states too."""

    discrete: bool
    gaps: bool
    transient: bool

    def init(self, params: Params, draws: Draws) -> Any:
        starts = params["starts"]
        first = look_up(starts, (draws["choice"] % np.uint64(len(starts))).astype(np.int32))
        # Only an unstable chain, and so only a transient run, could outgrow 32 bits.
        state = (first + params["initial"]).astype(np.int64 if self.transient else np.int32)
        clock = np.int64 if self.discrete else params["stays"].dtype
        return state, jnp.zeros_like(state, clock) if self.gaps else ()

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        (number, since), (count, width) = state, params["thresholds"].shape
        row, spare = jnp.minimum(number, count - 1).astype(np.int32), 65 - width.bit_length()

        def choose(thresholds: Array, changes: Array, row: Array, word: Array) -> Array:
            cell = row * width + (word >> np.uint64(spare)).astype(np.int32)
            second = word & np.uint64(2**spare - 1) >= look_up(thresholds, cell)
            return look_up(changes, 2 * cell + second)

        change = stage(choose)(params["thresholds"], params["changes"], row, draws["choice"])
        time = 1 if self.discrete else draws["stay"] * look_up(params["stays"], row)
        seen = {
            "time": time,
            "number": number,
            "level": number + change,
            "busy": number > 0,
            "fall": jnp.maximum(-change, 0),
            "departed": change < 0,
        }
        if self.gaps:
            since, seen["gap"] = time_departures(since, change < 0, params["stays"].dtype, time)
        return (number + change, since), seen
