"""The accumulators of a departure process.

Each works on a whole block at once, lane by lane, and keeps every sum that its metric needs, so
that all of them cover the same departures. Within a block they use narrow types, for speed.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine import loops
from mcq.engine.fusion import stage
from mcq.engine.protocol import BLOCK, Block, BlockGauge, Observation, Scales
from mcq.stats.gauges import per_step, running_sum

NUDGE = 1 - 1e-6  # a gap that equals an edge, but for rounding, counts as reaching it
_FEWEST = 16  # departures from which a replication's own mean gap is used
_SPARSE = 4 * BLOCK  # shorter windows are sampled, one in about this many departures
_STRIDES = {False: 131.0, True: _SPARSE * 2**0.1}  # out of step with periodic departures


def _sum(terms: Iterable[Array]) -> Array:
    """Written out, since XLA's reductions over rows are slow; as a tree, so that terms overlap."""
    parts = list(terms)
    while len(parts) > 4:
        parts = [reduce(jnp.add, parts[i : i + 4]) for i in range(0, len(parts), 4)]
    return reduce(jnp.add, parts)


def _once(value: Any) -> Any:
    return stage(lambda same: same)(value)


def _wide(value: Array) -> Array:
    return value.astype(np.float64)


def _zeros(like: Array, *rows: int) -> Array:
    return jnp.zeros((*rows, *like.shape), np.float64)


def _column(values: Any, like: Array, dtype: Any = np.float64) -> np.ndarray:
    """`values` along an axis in front of those of `like`."""
    return np.array(values, dtype).reshape(-1, *[1] * like.ndim)


def _joined(parts: Sequence[Array]) -> Array:
    return _once(jnp.concatenate(_once([_wide(part) for part in parts])))


@dataclass(frozen=True)
class DepartureGauge(BlockGauge):
    """`gap` and `departed` name observations, as in `departure_metrics`.

    The total's own axes come first, before the rows of the observations.
    """

    gap: str
    departed: str

    @property
    def reads(self) -> tuple[str, ...]:
        return (self.gap, self.departed)

    def update(self, memory: Any, total: Array, block: Block) -> tuple[Any, Array]:
        gaps = block.observed[self.gap]
        every_step = block.observed[self.departed].ndim == 1
        flags = None if every_step else per_step(block, self.departed, gaps).astype(bool)
        return stage(self._update)(memory, total, gaps, flags, block.scales.step)

    def _update(
        self, memory: Any, total: Array, gaps: Array, flags: Array | None, step: Array
    ) -> tuple[Any, Array]:
        """`flags` is None if every step has a departure."""
        raise NotImplementedError


def _departures(gaps: Array, flags: Array | None) -> Array:
    if flags is None:
        return jnp.full(gaps.shape[1:], BLOCK, np.float64)
    return _wide(_once(_sum(flag.astype(np.int8) for flag in flags)))


def _scaled(gaps: Array, factor: Array) -> Array:
    return (gaps * _once(factor.astype(gaps.dtype))).astype(np.float32)


def _mean_gap(past: tuple[Array, Array], step: Array, known: bool) -> tuple[Array, Array]:
    """The unit of time, from a replication's departures and time so far, and if it is usable."""
    count, time = past
    if known:
        return step + _zeros(count), jnp.ones(count.shape, bool)
    ready = (count >= _FEWEST) & (time * 1024 > count * step)
    return _once((jnp.where(ready, time / count, step), ready))


@dataclass(frozen=True)
class LongGaps(DepartureGauge):
    """How many gaps reach each of `levels` times `width` mean gaps.

    Four more rows hold the sums, over the same departures, of 1, the gap, the unit used and its
    square.
    """

    width: float
    levels: tuple[int, ...]
    known_rate: bool

    @property
    def blocks_remembered(self) -> int | None:
        return 0 if self.known_rate else None

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        gap = like[self.gap]
        return (_zeros(gap), _zeros(gap)), _zeros(gap, len(self.levels) + 4)

    def _update(
        self, memory: Any, total: Array, gaps: Array, flags: Array | None, step: Array
    ) -> tuple[Any, Array]:
        unit, ready = _mean_gap(memory, step, self.known_rate)
        count, time = _departures(gaps, flags), _once(_wide(_sum(gaps)))
        top = max(self.levels)
        narrow = np.int8 if top < 128 else np.int16
        scaled = _scaled(gaps, jnp.where(ready, 1 / (unit * (self.width * NUDGE)), 0))
        whole = _once(jnp.where(scaled < top, scaled, top).astype(np.int32).astype(narrow))
        below = _column(self.levels, count, narrow) - narrow(1)
        reached = _once(_sum((level > below).astype(np.int8) for level in whole))
        sums = [jnp.where(ready, term, 0) for term in (count, time, count * unit, count * unit**2)]
        total = total + lax.pad(reached, np.int8(0), [(0, 4, 0)] + [(0, 0, 0)] * count.ndim)
        last = _once(total[-4:] + _joined([term[None] for term in sums]))
        return (memory[0] + count, memory[1] + time), lax.dynamic_update_slice_in_dim(
            total, last, len(below), 0
        )


@dataclass(frozen=True)
class LagProducts(DepartureGauge):
    """For the lag 0 and each of `lags`, the sum of products of gaps that far apart; then the
    numbers of those products; and last the sum of the gaps. The unit is the mean step."""

    lags: tuple[int, ...]

    @property
    def blocks_remembered(self) -> int:
        return -(-max(self.lags) // BLOCK)

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        gap = like[self.gap]
        earlier = jnp.zeros((max(self.lags), *gap.shape), np.float32)
        return (earlier, _zeros(gap)), _zeros(gap, 2 * len(self.lags) + 3)

    def _update(
        self, memory: Any, total: Array, gaps: Array, flags: Array | None, step: Array
    ) -> tuple[Any, Array]:
        (earlier, seen), count, lags = memory, _departures(gaps, flags), (0, *self.lags)
        gaps = _once(_scaled(gaps, 1 / step))
        if flags is not None:
            gaps = _close_up(gaps, flags)
        joined, depth = _once(jnp.concatenate([earlier, gaps])), len(earlier)

        def products(first: Array) -> Array:
            rows = (
                lax.dynamic_index_in_dim(joined, first + i, 0, False, allow_negative_indices=False)
                for i in range(BLOCK)
            )
            return _once(_sum(gap * row for gap, row in zip(gaps, rows, strict=True)))

        firsts = depth - np.array(lags, np.int32)
        sums = loops.scan(lambda _, first: (None, products(first)), None, firsts)[1]
        pairs = jnp.clip(seen + count - _column(lags, count), 0, count)
        total = total + _joined([sums, pairs, _sum(gaps)[None]])
        if flags is None:
            return (joined[BLOCK:], seen + count), total
        places = count.astype(np.int32) + _column(range(depth), count, np.int32)
        return (_rows(joined, places), seen + count), total


def _rows(values: Array, places: Array) -> Array:
    return jnp.take_along_axis(values, places, axis=0, mode="promise_in_bounds")


def _close_up(gaps: Array, flags: Array) -> Array:
    """Each lane's departures moved to the front of the block, and zeros after them."""
    counts = running_sum(flags.astype(np.int8))
    order = _column(range(BLOCK), gaps[0], np.int8)
    places = _once(_sum((count <= order).astype(np.int8) for count in counts)).astype(np.int32)
    return _once(jnp.where(places < BLOCK, _rows(gaps, jnp.minimum(places, BLOCK - 1)), 0))


@dataclass(frozen=True)
class Windows(DepartureGauge):
    """Sums over windows of so many departures or, with `timed`, of so many mean gaps.

    A window gathers y: its time or, with `timed`, its departures. The total is shaped (sums,
    windows, ..., lanes), with the sums of 1, y and y². Unless the rate is known, the windows'
    lengths x vary a little, and the sums of x, x² and xy follow.

    Windows do not overlap, and where one lies is settled before it opens. The first opens after a
    random part of its size, so none that outlasts the warm-up contains the very start.
    """

    windows: tuple[float, ...]
    timed: bool
    known_rate: bool

    def _periods(self, like: Array) -> np.ndarray:
        return _column([w if w >= _SPARSE else _STRIDES[self.timed] for w in self.windows], like)

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        zero = _zeros(like[self.gap])
        end = zero + self._periods(zero) * (0.25 + _wide(chance))
        end = end * scales.step if self.timed else jnp.floor(end)
        marks = (end, jnp.zeros_like(end), jnp.zeros_like(end))
        return ((zero, zero), marks), _zeros(end, 3 if self.known_rate else 6)

    def _update(
        self, memory: Any, total: Array, gaps: Array, flags: Array | None, step: Array
    ) -> tuple[Any, Array]:
        """Windows lie on a clock, of time or of departures, that is zero at the block's start.

        For each size, the next window closes at `end`; its `length` is 0 if it is not to count;
        it `held` so much before this block, and `missed` so much of this block before it opened.
        """
        past, (end, length, held) = memory
        count = _departures(gaps, flags)
        if self.timed:
            unit, ready = _mean_gap(past, step, self.known_rate)
            time, up_to = _count_by(gaps, flags, unit)
            span, gathered = time, count
        else:
            unit, ready = jnp.ones_like(count), jnp.ones(count.shape, bool)
            time, up_to = _time_by(gaps, flags, step)
            span, gathered = count, time
        sizes, periods = _column(self.windows, count), self._periods(count)
        sparse = sizes < _SPARSE  # these all close together

        def close_windows(carried: Any) -> Any:
            _, end, length, held, missed, total = carried
            own, closes = up_to(jnp.where(sparse, end - length, end)), end < span
            reading = jnp.where(sparse, up_to(end[0]), own)
            missed = jnp.where(sparse, own, missed)
            counts = closes & (length > 0)
            x, y = jnp.where(counts, length, 0), jnp.where(counts, held + reading - missed, 0)
            total = _add_powers(total, x, y)
            end = jnp.where(closes, end + periods * unit, end)
            length = jnp.where(closes, jnp.where(ready, sizes * unit, 0), length)
            again = closes & (jnp.where(sparse, end - length, end) < span)
            missed = jnp.where(closes, jnp.where(sparse, gathered, own), missed)
            return _any(again), end, length, jnp.where(closes, 0, held), missed, total

        first = (True, end, length, held, jnp.zeros_like(held), total)
        _, end, length, held, missed, total = loops.short_loop(lambda c: c[0], close_windows, first)
        marks = (end - span, length, held + (gathered - missed))
        return ((past[0] + count, past[1] + time), marks), total


def _any(flags: Array) -> Array:
    return jnp.any(_once(reduce(jnp.logical_or, _once(flags))))


def _add_powers(total: Array, x: Array, y: Array) -> Array:
    """Add 1, y, y² and, if there is room, x, x² and xy, in the places where x is not zero."""
    x, y = _once((x, y))
    row = _column(range(len(total)), x, np.int32)
    terms = [_wide(x > 0), y, y * y, x, x * x, x * y][: len(total)]
    return total + reduce(
        lambda rest, i: jnp.where(row == i, terms[i], rest), range(1, len(terms)), terms[0]
    )


def _counts(flags: Array | None) -> Any:
    """The block's departures up to each step."""
    return range(1, BLOCK + 1) if flags is None else running_sum(flags.astype(np.float32))


def _count_by(gaps: Array, flags: Array | None, unit: Array) -> tuple[Array, Any]:
    """The block's time, and the function from a time in it to the departures up to then."""
    scale = _once(1 / unit)
    gaps = _once(_scaled(gaps, scale))
    whole = _once(_sum(gaps) * unit)
    counts = _counts(flags)

    def departures(mark: Array) -> Array:
        left = _once((mark * scale).astype(np.float32))
        found = jnp.zeros_like(left)
        for count, gap in zip(counts, gaps, strict=True):
            left = left - gap
            found = jnp.where(left >= 0, count, found)
        return _wide(_once(found))

    return whole, departures


def _time_by(gaps: Array, flags: Array | None, step: Array) -> tuple[Array, Any]:
    """The block's time, and the function from a number of its departures to the time they take.

    Both are in mean steps.
    """
    gaps = _once(_scaled(gaps, 1 / step))
    counts = _counts(flags)

    def time(mark: Array) -> Array:
        limit = _once(mark.astype(np.float32))
        parts = (jnp.where(n <= limit, gap, 0) for n, gap in zip(counts, gaps, strict=True))
        return _wide(_once(_sum(parts)))

    return _wide(_once(_sum(gaps))), time
