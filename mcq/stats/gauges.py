"""The accumulators that metrics are made from. All take fixed memory."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine import loops
from mcq.engine.fusion import stage
from mcq.engine.protocol import BLOCK, Block, BlockGauge, Observation, Scales, StepGauge


@dataclass(frozen=True)
class Total(StepGauge):
    """The sum of a product of observations. With no factor, it counts the steps."""

    factors: tuple[str, ...] = ()

    def term(self, observation: Observation) -> Any:
        if not self.factors:
            return 1
        return reduce(jnp.multiply, (observation[name] for name in self.factors))


def total(*factors: str) -> Total:
    return Total(tuple(sorted(factors)))


@dataclass(frozen=True)
class Exceeding(StepGauge):
    """How often an observation is above each threshold."""

    name: str
    thresholds: tuple[float, ...]

    def term(self, observation: Observation) -> Any:
        value = observation[self.name]
        return value[..., None, :] > _beyond_rounding(self.thresholds, value.dtype)[:, None]


def _beyond_rounding(thresholds: tuple[float, ...], dtype: Any) -> np.ndarray:
    """Raised a little, so that 0.1 + 0.2 does not exceed 0.3."""
    if not np.issubdtype(dtype, np.floating):
        return np.array(thresholds, dtype)
    return (np.array(thresholds) * (1 + float(np.finfo(dtype).eps) ** 0.66)).astype(dtype)


def add_at(histogram: Array, bins: Array, weight: Any) -> Array:
    """Add `weight` to one bin of each lane. `histogram` is (..., bins, lanes)."""
    *rows, size, lanes = histogram.shape
    row = np.arange(math.prod(rows), dtype=np.int32).reshape(*rows, 1)
    places = (row * size + bins.astype(np.int32)) * lanes + np.arange(lanes, dtype=np.int32)
    weights = jnp.broadcast_to(weight, places.shape).astype(histogram.dtype)
    flat = histogram.ravel().at[places.ravel()]
    added = flat.add(weights.ravel(), unique_indices=True, mode="promise_in_bounds")
    return added.reshape(histogram.shape)


def empty_histogram(like: Array, bins: int) -> Array:
    return jnp.zeros((*like.shape[:-1], bins, like.shape[-1]), np.float64)


def per_step(block: Block, name: str, like: Array) -> Array:
    """An observation, which may be constant or lack rows, broadcast to the shape of another."""
    value = block.observed[name]
    value = value.reshape(BLOCK, *[1] * (like.ndim - value.ndim), *value.shape[1:])
    return jnp.broadcast_to(value, like.shape)


def running_sum(values: Array) -> Array:
    """The cumulative sum over a block's steps; on a CPU, far quicker than `jnp.cumsum`."""

    def scan(values: Array) -> Array:
        return loops.scan(lambda sum_, x: (sum_ + x,) * 2, jnp.zeros_like(values[0]), values)[1]

    return stage(scan)(values)


def sampled(block: Block, name: str, offset: Array) -> Array:
    """An observation at one step of the block, `offset` steps from its pick in each lane."""
    values, step = block.observed[name], (block.pick + offset) % BLOCK
    if values.ndim == 1:
        return values[step]
    steps = jnp.broadcast_to(step, (1, *values.shape[1:]))
    return jnp.take_along_axis(values, steps, 0, mode="promise_in_bounds")[0]


@dataclass(frozen=True)
class _Sampled(BlockGauge):
    """A histogram of one step a block. Neighbouring steps are too alike to be worth their cost.

    Each replication samples another step. A kernel's steps can be periodic, and replications that
    all sampled the same one would share an error that their spread cannot show.
    """

    name: str
    weight: str | None

    @property
    def reads(self) -> tuple[str, ...]:
        return (self.name, self.weight) if self.weight else (self.name,)

    @property
    def blocks_remembered(self) -> int:
        return 0

    @property
    def size(self) -> int:
        raise NotImplementedError

    def bin(self, value: Array, scales: Scales) -> Array:
        raise NotImplementedError

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        return (chance * BLOCK).astype(np.int32), empty_histogram(like[self.name], self.size)

    def update(self, memory: Any, total: Array, block: Block) -> tuple[Any, Array]:
        return self.update_where(True, memory, total, block)

    def update_where(
        self, active: Any, memory: Any, total: Array, block: Block
    ) -> tuple[Any, Array]:
        bins = self.bin(sampled(block, self.name, memory), block.scales)
        weight = sampled(block, self.weight, memory) if self.weight else 1
        return memory, add_at(
            total, bins, weight if active is True else jnp.where(active, weight, 0)
        )


OCTAVES = 24  # on either side of the mean time per step
OCTAVE_BITS = 5  # 32 bins an octave
_FLOAT32_FRACTION_BITS, _FLOAT32_EXPONENT_BIAS = 23, 127


@dataclass(frozen=True)
class LogHistogram(_Sampled):
    """2**`octave_bits` bins an octave, read off the leading bits of a float32.

    Bin 0 holds exact zeros, and the last bin what is out of range.
    """

    octave_bits: int = OCTAVE_BITS

    @property
    def size(self) -> int:
        return (2 * OCTAVES << self.octave_bits) + 2

    @property
    def _first_bin(self) -> int:
        return (_FLOAT32_EXPONENT_BIAS - OCTAVES) << self.octave_bits

    def bin(self, value: Array, scales: Scales) -> Array:
        bits = lax.bitcast_convert_type((value / scales.step).astype(np.float32), np.int32)
        leading = bits >> (_FLOAT32_FRACTION_BITS - self.octave_bits)
        return jnp.where(value > 0, jnp.clip(leading - self._first_bin, 0, self.size - 2) + 1, 0)

    def upper_edges(self) -> np.ndarray:
        """Where each bin ends, in units of the mean time per step."""
        leading = self._first_bin + np.arange(1, self.size - 1, dtype=np.int32)
        bits = leading << (_FLOAT32_FRACTION_BITS - self.octave_bits)
        return np.concatenate([[0.0], bits.view(np.float32), [np.nan]])


@dataclass(frozen=True)
class LevelHistogram(_Sampled):
    """A bin for each of 0 to `levels` - 1, and one for the rest."""

    levels: int

    @property
    def size(self) -> int:
        return self.levels + 1

    def bin(self, value: Array, scales: Scales) -> Array:
        return jnp.clip(value.astype(np.int32), 0, self.levels)


_PROBES = 4
_IRRATIONAL = 2**0.25  # keeps the probes out of step with periodic arrivals


@dataclass(frozen=True)
class Occupancy(BlockGauge):
    """How many customers are present at evenly spaced probe times, for Lindley-style kernels.

    A step lasts `time` and ends with an arrival that stays for `stay`. Each customer is counted
    at the next few probes that it will outlast, so no departure times need be kept. The bins are
    0 to `levels` - 1, the rest, and last the stays that outlasted all those probes.
    """

    stay: str
    time: str
    levels: int

    @property
    def reads(self) -> tuple[str, ...]:
        return (*self.marks, self.time)

    @property
    def marks(self) -> tuple[str, ...]:
        """The moments, counted from a customer's arrival, that `weight` needs; the latest last."""
        return (self.stay,)

    @property
    def size(self) -> int:
        return self.levels + 1

    def weight(self, probe: Array, *marks: Array) -> Array:
        """What a customer who has arrived adds to a probe's count."""
        return probe < marks[0]

    def bin(self, count: Array) -> Array:
        return jnp.minimum(count, self.levels)

    @staticmethod
    def spacing(scales: Scales) -> Array:
        return _IRRATIONAL * jnp.maximum(BLOCK * scales.step, scales.stay / _PROBES)

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        stay = like[self.stay]
        probe = stay + chance.astype(stay.dtype) * self.spacing(scales)
        counts = [jnp.zeros(stay.shape, np.int32)] * _PROBES
        return (probe, counts), empty_histogram(stay, self.size + 1)

    def update(self, memory: Any, total: Array, block: Block) -> tuple[Any, Array]:
        stay, spacing = block.observed[self.stay], self.spacing(block.scales)
        arrive = running_sum(per_step(block, self.time, stay))
        marks, end = [arrive + block.observed[name] for name in self.marks], arrive[-1]

        def read_probe(carried: Any) -> Any:
            probe, counts, total = carried
            due = probe < end
            own = _count(lambda a, *rest: (a <= probe) * self.weight(probe, *rest), arrive, *marks)
            total = add_at(total, self.bin(counts[0] + own), due)
            later = [*counts[1:], 0]
            counts = [jnp.where(due, b, a) for a, b in zip(counts, later, strict=True)]
            return jnp.where(due, probe + spacing, probe), counts, total

        probe, counts, total = loops.short_loop(
            lambda carried: jnp.any(carried[0] < end), read_probe, (*memory, total)
        )
        ahead = (
            probe
            + np.arange(_PROBES + 1, dtype=probe.dtype).reshape(-1, *[1] * probe.ndim) * spacing
        )
        outlast = _count(lambda *rest: self.weight(ahead, *rest), *marks)
        counts = [count + outlast[i] for i, count in enumerate(counts)]
        total = total.at[..., -1, :].add(outlast[-1].astype(np.float64))
        return (probe - end, counts), total

    def overflowed(self, total: Any) -> Any:
        return any_by_point(total[..., -1, :, :])


def _count(test: Any, *blocks: Array) -> Array:
    """The sum of `test` over a block's steps."""

    def scan(*blocks: Array) -> Array:
        zero = jnp.zeros_like(test(*(block[0] for block in blocks)), np.int32)
        return loops.scan(lambda count, row: (count + test(*row), None), zero, blocks)[0]

    return stage(scan)(*blocks)


def any_by_point(values: np.ndarray) -> np.ndarray:
    """Reduce (..., points, replications) to whether a point has any value that is not zero."""
    return np.any(values.reshape(-1, *values.shape[-2:]), axis=(0, 2))


@dataclass(frozen=True)
class Snapshots(BlockGauge):
    """The state at given times, shaped (..., times, lanes).

    With `stays`, the observation is as in `Occupancy` and the state is the number present.
    Otherwise the observation is the state itself, held while the step lasts.
    """

    name: str
    time: str
    times: tuple[float, ...]
    stays: bool

    @property
    def reads(self) -> tuple[str, ...]:
        return (self.name, self.time)

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        value = like[self.name]
        return jnp.zeros(value.shape, np.float64), empty_histogram(value, len(self.times))

    def update(self, memory: Any, total: Array, block: Block) -> tuple[Any, Array]:
        value = block.observed[self.name].astype(np.float64)
        ends = memory + running_sum(per_step(block, self.time, value).astype(np.float64))
        if self.stays:
            first, last, value = ends, ends + value, jnp.ones_like(value)
        else:
            first, last = jnp.concatenate([memory[None], ends[:-1]]), ends
        # Rounding in the clock must not put an event that falls on a time after it.
        times = np.array(self.times) * (1 + 1e-12)

        def add_time(i: Array, total: Array) -> Array:
            at = jnp.asarray(times)[i]
            return total.at[..., i, :].add(jnp.where((first <= at) & (at < last), value, 0).sum(0))

        touched = (times < first[0].min()).sum(), (times < last.max()).sum()
        return ends[-1], lax.fori_loop(*touched, add_time, total)
