"""Two ways to step contending queues through a slot."""

import math
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage
from mcq.engine.inputs import Table
from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.jumps import look_up
from mcq.models.parts.slots import Trials, grow_older, time_departures

MOST_PACKED_QUEUES, MOST_PACKED_CAPACITY = 32, 8
GROUP = 10  # queues whose arrivals one word decides
_SET = np.uint64(2**GROUP - 1)


def _row(table: Array, rows: Array) -> Array:
    """Each lane's own row of (rows, lanes)."""
    return jnp.take_along_axis(table, rows[None], 0, mode="clip")[0]


def _row_of_few(table: Array, rows: Array) -> Array:
    """`_row` for uint64, a bit of the index at a time. It is quicker than a gather."""
    left = list(table)
    for bit in range((len(table) - 1).bit_length()):
        odd = -((rows.astype(np.uint64) >> np.uint64(bit)) & 1)
        pairs = [a ^ ((a ^ b) & odd) for a, b in zip(left[::2], left[1::2], strict=False)]
        left = pairs + left[2 * len(pairs) :]
    return left[0]


@lru_cache(maxsize=64)
def arrival_table(chance: float) -> Table:
    """An alias table (see `_jumps`) for which of `GROUP` queues get an arrival, as a set of bits.

    An entry is a threshold, above the set to take if it is not met. After them stands `chance`
    itself, times 2**63.
    """
    sizes = np.bitwise_count(np.arange(1 << GROUP)).astype(float)
    weights = 2**GROUP * chance**sizes * (1 - chance) ** (GROUP - sizes)
    shares, entries = weights.tolist(), list(range(1 << GROUP))
    order = np.argsort(weights, kind="stable").tolist()
    light, heavy = 0, len(order) - 1
    while light < heavy:
        spent = shares[order[heavy]] < 1
        column, light, heavy = order[heavy if spent else light], light + (not spent), heavy - spent
        share = min(max(shares[column], 0), 1 - 2**-53)
        entries[column] = math.ceil(share * 2 ** (64 - GROUP)) << GROUP | order[heavy]
        shares[order[heavy]] -= 1 - share
    return Table(np.array([*entries, round(chance * 2**63)], np.uint64))


def _arrivals(table: Array, words: Array) -> Array:
    """The set of queues that each word gives an arrival."""
    column, bits = (words & _SET).astype(np.int32), words | _SET
    entry = look_up(table, column)
    return jnp.where(bits < entry, column, (entry & _SET).astype(np.int32)).astype(np.uint32)


@dataclass(frozen=True)
class _Contention:
    """A slot draws an arrival for each queue; then whether anyone wins, and who does."""

    queues: int
    trials: Trials
    gaps: bool

    def init(self, params: Params, draws: Draws) -> Any:
        since = jnp.zeros_like(params["capacity"], np.int64) if self.gaps else ()
        return self._first(params), since

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        (queues, since), real = state, params["unit"].dtype
        queues, seen = self._slot(params, queues, draws)
        seen["time"] = 1
        seen["number"] = seen["jobs"].astype(real) * (1 / self.queues)
        seen["waiting"] = seen["jobs"] - seen["departed"]
        seen["control"] = jnp.stack(
            [
                Trials(True).surplus(seen["arrived"], params["arrivals"][-1], real, self.queues),
                self.trials.surplus(seen["departed"], _row(params["access"], seen["active"]), real),
            ]
        )
        if self.gaps:
            since, seen["gap"] = time_departures(since, seen["departed"], real)
        return (queues, since), seen

    def _any(self, words: Array, count: Any) -> Array:
        """One of 0 to `count` - 1. It picks the winner, and the queue whose length is observed."""
        bits = self.trials.value(words, 1) >> np.uint64(self.trials.bits - 32)
        return ((bits * jnp.asarray(count, np.uint64)) >> np.uint64(32)).astype(np.int32)

    def _winner(self, words: Array, active: Array, threshold: Array) -> Array:
        """Which of the active queues wins, or -1."""
        used = self.trials.value(words, 0) < threshold
        return jnp.where(used, self._any(words, active), -1)

    def _first(self, params: Params) -> Any:
        raise NotImplementedError

    def _slot(self, params: Params, state: Any, draws: Draws) -> tuple[Any, dict[str, Any]]:
        raise NotImplementedError


@dataclass(frozen=True)
class ListedKernel(_Contention):
    """The length of every queue, and the ages of the first `ages` jobs in queue 0."""

    ages: int
    transient: bool

    def _first(self, params: Params) -> Any:
        # Only unstable queues, and so only a transient run, could outgrow 32 bits.
        lengths = params["initial"].astype(np.int64 if self.transient else np.int32)
        ages = jnp.zeros((self.ages, lengths.shape[-1]), np.int64) if self.ages else ()
        return lengths, (lengths > 0).sum(0, np.int32), ages

    def _slot(self, params: Params, state: Any, draws: Draws) -> tuple[Any, dict[str, Any]]:
        lengths, active, ages = state
        winner = self._winner(draws["trials"], active, _row(params["access"], active))
        sets = stage(_arrivals)(params["arrivals"], draws["arrivals"])
        bits = sets[:, None] >> np.arange(GROUP, dtype=np.uint32)[:, None] & 1
        arrivals = bits.reshape(-1, bits.shape[-1])[: self.queues] > 0

        def visit(counts: Any, queue: Any) -> Any:
            (passed, busy, jobs, arrived, lost), (length, arrives) = counts, queue
            refused = arrives & (length >= params["capacity"])
            after = length + (arrives & ~refused) - ((length > 0) & (passed == winner))
            counts = passed + (length > 0), busy + (after > 0), jobs + length
            return (*counts, arrived + arrives, lost + refused), after

        zero = jnp.zeros_like(active)
        counts = zero, zero, jnp.zeros_like(lengths[0]), zero, zero
        (_, busy, jobs, arrived, lost), after = lax.scan(visit, counts, (lengths, arrivals))
        seen = {
            "jobs": jobs,
            "active": active,
            "arrived": arrived,
            "lost": lost,
            "departed": winner >= 0,
            "length": _row(lengths, self._any(draws["trials"], self.queues)),
        }
        seen.update(_levels(after.sum(0), after.max(0)))
        if self.ages:
            served = seen["served"] = (winner == 0) & (lengths[0] > 0)
            ages, oldest = grow_older(ages, lengths[0], served)
            seen["response"] = jnp.where(served, oldest, 0)
            seen["wait"] = jnp.where(served, oldest - 1, 0)
            seen["oldest"] = oldest
            seen["overflow"] = lengths[0] > self.ages
        return (after, busy, ages), seen


@dataclass(frozen=True)
class PackedKernel(_Contention):
    """A few short queues, which are exchangeable and so may be kept longest first.

    The state counts the queues with at least 1, 2, ... jobs, and a set of queues is a word of bits.
    """

    capacity: int

    def _first(self, params: Params) -> Any:
        return tuple((params["initial"] > n).sum(0, np.int32) for n in range(self.capacity))

    def _slot(self, params: Params, state: Any, draws: Draws) -> tuple[Any, dict[str, Any]]:
        def arrivals_of(table: Array, words: Array) -> Array:
            sets = (_arrivals(table, word) << GROUP * i for i, word in enumerate(words))
            return reduce(jnp.bitwise_or, sets) & np.uint32(2**self.queues - 1)

        def winner_of(words: Array, access: Array, active: Array) -> Array:
            winner = self._winner(words, active, _row_of_few(access, active))
            return np.uint32(1) << winner.astype(np.uint32)  # an overlong shift gives 0

        arrivals = stage(arrivals_of)(params["arrivals"], draws["arrivals"])
        winner = stage(winner_of)(draws["trials"], params["access"], state[0])
        at_least = [(np.uint32(1) << count.astype(np.uint32)) - 1 for count in state]
        at_least = [np.uint32(2**self.queues - 1), *at_least, np.uint32(0)]
        admitted = arrivals & ~at_least[-2]
        grow, shrink = admitted & ~winner, winner & ~admitted
        exactly = [at_least[n] ^ at_least[n + 1] for n in range(self.capacity + 1)]
        after = tuple(
            count + _members(grow & exactly[n]) - _members(shrink & exactly[n + 1])
            for n, count in enumerate(state)
        )
        probe = self._any(draws["trials"], self.queues)
        return after, {
            **_levels(sum(after), sum((count > 0).astype(np.int32) for count in after)),
            "jobs": sum(state),
            "active": state[0],
            "arrived": _members(arrivals),
            "lost": _members(arrivals & at_least[-2]),
            "departed": winner > 0,
            "length": sum((probe < count).astype(np.int32) for count in state),
        }


def _levels(jobs: Any, longest: Any) -> dict[str, Any]:
    """For splitting. A queue fills by its own arrivals, and while other jobs take the slots."""
    return {"level": jobs + longest, "present_after": jobs}


def _members(bits: Array) -> Array:
    return lax.population_count(bits).astype(np.int32)
