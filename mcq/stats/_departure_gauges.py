"""The accumulators of a departure process.

Each works on a whole block at once, lane by lane, and keeps every sum that its metric needs, so
that all of them cover the same departures.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage
from mcq.engine.protocol import BLOCK, Block, BlockGauge, Observation, Scales
from mcq.stats.gauges import empty_histogram, per_step, running_sum

NUDGE = 1 - 1e-6  # a gap that equals an edge, but for rounding, counts as reaching it
_FEWEST = 16  # departures from which a replication's own mean gap is used
_SPARSE = 2 * BLOCK  # shorter windows are sampled, one in about this many departures
_STRIDES = {False: 67.0, True: _SPARSE * 2**0.25}  # out of step with periodic departures


def _sum(terms: Iterable[Array]) -> Array:
    """Written out, since XLA's reductions over rows are slow; in pairs, so that terms overlap."""
    parts = list(terms)
    while len(parts) > 4:
        parts = [reduce(jnp.add, parts[i : i + 4]) for i in range(0, len(parts), 4)]
    return reduce(jnp.add, parts)


def _once(value: Any) -> Any:
    return stage(lambda same: same)(value)


@dataclass(frozen=True)
class DepartureGauge(BlockGauge):
    """`gap` and `departed` name observations, as in `departure_metrics`."""

    gap: str
    departed: str

    @property
    def reads(self) -> tuple[str, ...]:
        return (self.gap, self.departed)

    def update(self, memory: Any, total: Array, block: Block) -> tuple[Any, Array]:
        gaps = block.observed[self.gap]
        every_step = block.observed[self.departed].ndim == 1
        flags = None if every_step else per_step(block, self.departed, gaps).astype(bool)
        # As a closure, so that the stage is given only what it uses: XLA aborts on a spare operand.
        return stage(lambda: self._update(memory, total, gaps, flags, block.scales.step))()

    def _update(
        self, memory: Any, total: Array, gaps: Array, flags: Array | None, step: Array
    ) -> tuple[Any, Array]:
        """`flags` is None if every step has a departure."""
        raise NotImplementedError


def _departures(gaps: Array, flags: Array | None) -> Array:
    if flags is None:
        return jnp.full(gaps.shape[1:], BLOCK, np.float64)
    return _once(_sum(flag.astype(np.int32) for flag in flags).astype(np.float64))


def _zeros(like: Array) -> Array:
    return jnp.zeros(like.shape, np.float64)


def _mean_gap(past: tuple[Array, Array], step: Array, known: bool) -> tuple[Array, Array]:
    """The unit of time, from a replication's departures and time so far, and if it is usable."""
    count, time = past
    if known:
        return step + _zeros(count), jnp.ones(count.shape, bool)
    ready = (count >= _FEWEST) & (time * 1024 > count * step)
    return jnp.where(ready, time / count, step), ready


def _add_rows(total: Array, first: Any, rows: Array) -> Array:
    """Add `rows` to `total` in place, from its row `first` on."""
    axis = total.ndim - 2
    old = lax.dynamic_slice_in_dim(total, first, rows.shape[axis], axis)
    return lax.dynamic_update_slice_in_dim(total, _once(old + rows), first, axis)


def _stacked(rows: Sequence[Array]) -> Array:
    """Rows side by side, as (..., rows, lanes)."""
    return _once(jnp.stack(_once([row.astype(np.float64) for row in rows]), -2))


@dataclass(frozen=True)
class LongGaps(DepartureGauge):
    """How many gaps reach each of `edges`, which are in mean gaps.

    Four more rows hold the sums, over the same departures, of 1, the gap, the unit used and its
    square.
    """

    edges: tuple[float, ...]
    known_rate: bool

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        gap = like[self.gap]
        return (_zeros(gap), _zeros(gap)), empty_histogram(gap, len(self.edges) + 4)

    def _update(
        self, memory: Any, total: Array, gaps: Array, flags: Array | None, step: Array
    ) -> tuple[Any, Array]:
        unit, ready = _mean_gap(memory, step, self.known_rate)
        count, time = _departures(gaps, flags), _once(_sum(gaps).astype(np.float64))
        scale = _once(jnp.where(ready, 1 / unit, 0).astype(gaps.dtype))
        scaled = _once((gaps * scale).astype(np.float32))
        edges = (NUDGE * np.array(self.edges, np.float32))[:, None]
        reached = _once(_sum((row[..., None, :] > edges).astype(np.int32) for row in scaled))
        total = _add_rows(total, 0, reached.astype(np.float64))
        sums = [jnp.where(ready, term, 0) for term in (count, time, count * unit, count * unit**2)]
        total = _add_rows(total, len(edges), _stacked(sums))
        return (memory[0] + count, memory[1] + time), total


@dataclass(frozen=True)
class LagProducts(DepartureGauge):
    """For each of `lags`, the sum of products of gaps that far apart; then the number of them.

    Three more rows hold the sums of 1, the gap and its square.
    """

    lags: tuple[int, ...]

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        gap = like[self.gap]
        earlier = jnp.zeros((max(self.lags), *gap.shape), gap.dtype)
        return (earlier, _zeros(gap)), empty_histogram(gap, 2 * len(self.lags) + 3)

    def _update(
        self, memory: Any, total: Array, gaps: Array, flags: Array | None, step: Array
    ) -> tuple[Any, Array]:
        (earlier, seen), count = memory, _departures(gaps, flags)
        if flags is not None:
            gaps = _close_up(gaps, flags)
        joined, depth = _once(jnp.concatenate([earlier, gaps])), len(earlier)

        def add_lag(i: Array, total: Array) -> Array:
            first = depth - jnp.asarray(np.array(self.lags, np.int32))[i]
            products = _once(_sum(gaps * lax.dynamic_slice_in_dim(joined, first, BLOCK)))
            return _add_rows(total, i, products[..., None, :].astype(np.float64))

        size = len(self.lags)
        total = lax.fori_loop(0, size, add_lag, total)
        beyond = (seen + count)[..., None, :] - np.array(self.lags, np.float64)[:, None]
        total = _add_rows(total, size, jnp.clip(beyond, 0, count[..., None, :]))
        sums = [count, _sum(gaps), _sum(gap * gap for gap in gaps)]
        total = _add_rows(total, 2 * size, _stacked(sums))
        if flags is None:
            return (joined[BLOCK:], seen + count), total
        places = count.astype(np.int32) + _steps(depth, gaps)
        return (_rows(joined, places), seen + count), total


def _steps(count: int, like: Array) -> np.ndarray:
    return np.arange(count, dtype=np.int32).reshape(-1, *[1] * (like.ndim - 1))


def _rows(values: Array, places: Array) -> Array:
    return jnp.take_along_axis(values, places, axis=0, mode="promise_in_bounds")


def _close_up(gaps: Array, flags: Array) -> Array:
    """Each lane's departures moved to the front of the block, and zeros after them."""
    counts = running_sum(flags.astype(np.int32))
    order = _steps(BLOCK, gaps)
    places = _once(_sum((count <= order).astype(np.int32) for count in counts))
    return _once(jnp.where(places < BLOCK, _rows(gaps, jnp.minimum(places, BLOCK - 1)), 0))


@dataclass(frozen=True)
class Windows(DepartureGauge):
    """Sums over windows of so many departures or, with `timed`, of so many mean gaps.

    With N departures in a window that lasts T, the total is shaped (..., 6 * windows, lanes):
    for each window size, the sums of 1, N, T, N², NT and T². Windows do not overlap, and where
    they lie is settled before they open. The first opens after a random part of its size, so none
    that outlasts the warm-up contains the very start.
    """

    windows: tuple[int, ...]
    timed: bool
    known_rate: bool

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        zero = _zeros(like[self.gap])
        sizes = np.maximum(self.windows, _STRIDES[self.timed]).reshape(-1, *[1] * zero.ndim)
        mark = zero + sizes * (0.25 + chance.astype(np.float64))
        mark = mark * scales.step if self.timed else jnp.floor(mark)
        marks = (mark, jnp.zeros_like(mark), jnp.zeros_like(mark))
        return ((zero, zero), marks), empty_histogram(zero, 6 * len(self.windows))

    def _update(
        self, memory: Any, total: Array, gaps: Array, flags: Array | None, step: Array
    ) -> tuple[Any, Array]:
        """Marks on a clock, of time or of departures, open and close the windows.

        For each size, `mark` is the next one, from the start of the block; `length` is that of
        the open window, or 0; and `held` is what that gathered before the block.
        """
        past, marks = memory
        count, time = _departures(gaps, flags), _once(_sum(gaps).astype(np.float64))
        if self.timed:
            unit, ready = _once(_mean_gap(past, step, self.known_rate))
            span, gathered, up_to = time, count, _count_by(gaps, flags, unit)
        else:
            unit, ready = jnp.ones_like(count), jnp.ones(count.shape, bool)
            span, gathered, up_to = count, time, _time_by(gaps, flags)

        def add_size(i: Array, carried: Any) -> Any:
            marks, total = carried
            size = jnp.asarray(np.array(self.windows, np.float64))[i]
            rest = jnp.where(size < _SPARSE, _STRIDES[self.timed] - size, 0)

            def pass_mark(carried: Any) -> Any:
                mark, length, held, total = carried
                due, reading = mark < span, _once(up_to(mark))
                closes = due & (length > 0)
                own, other = jnp.where(closes, length, 0), jnp.where(closes, held + reading, 0)
                n, t = (other, own) if self.timed else (own, other)
                total = _add_rows(total, 6 * i, _stacked([closes, n, t, n * n, n * t, t * t]))
                opens = ready & ~(closes & (rest > 0))
                ahead = jnp.where(closes & ~opens, rest, jnp.where(ready, size, _SPARSE)) * unit
                return (
                    jnp.where(due, mark + ahead, mark),
                    jnp.where(due, jnp.where(opens, ahead, 0), length),
                    jnp.where(due, -reading, held),
                    total,
                )

            mark, length, held, total = lax.while_loop(
                lambda carried: jnp.any(carried[0] < span),
                pass_mark,
                (*(lax.dynamic_index_in_dim(part, i, keepdims=False) for part in marks), total),
            )
            after = zip(marks, (mark - span, length, held + gathered), strict=True)
            return tuple(lax.dynamic_update_index_in_dim(a, b, i, 0) for a, b in after), total

        marks, total = lax.fori_loop(0, len(self.windows), add_size, (marks, total))
        return ((past[0] + count, past[1] + time), marks), total


def _count_by(gaps: Array, flags: Array | None, unit: Array) -> Any:
    """The function from a time in the block to the number of departures up to it."""
    scale = _once(1 / unit)
    times = running_sum((gaps * scale.astype(gaps.dtype)).astype(np.float32))
    times = times if flags is None else _once(jnp.where(flags, times, np.inf))

    def count(mark: Array) -> Array:
        limit = _once((mark * scale).astype(np.float32))
        return _once(_sum((time <= limit).astype(np.int32) for time in times)).astype(np.float64)

    return count


def _time_by(gaps: Array, flags: Array | None) -> Any:
    """The function from a number of the block's departures to the time that they take."""
    counts: Any = range(1, BLOCK + 1) if flags is None else running_sum(flags.astype(gaps.dtype))

    def time(mark: Array) -> Array:
        limit = mark.astype(gaps.dtype)
        parts = (jnp.where(n <= limit, gap, 0) for n, gap in zip(counts, gaps, strict=True))
        return _sum(parts).astype(np.float64)

    return time
