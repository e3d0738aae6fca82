"""Gauges that keep a total for each part of a horizon or of a period, along a first axis."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.protocol import Block, BlockGauge, Observation, Scales, StepGauge
from mcq.stats.gauges import Exceeding, LogHistogram, per_step, total
from mcq.stats.timing import CLOCK, Moment, Span, Tally, Timing, time_of

# An event that falls on a boundary, but for rounding in the clock, belongs to the part after it.
_NUDGE = 1e-9


@dataclass(frozen=True)
class Parts:
    """`count` equal parts of the time from zero to `end`, which `repeats` if it is a period."""

    count: int
    end: float
    repeats: bool

    @property
    def starts(self) -> tuple[float, ...]:
        return tuple(self.end * i / self.count for i in range(self.count))

    def numbered(self, ndim: int, dtype: Any) -> np.ndarray:
        return np.arange(self.count, dtype=dtype).reshape(-1, *[1] * ndim)

    def split(self, time: Array) -> tuple[Any, Array]:
        """The whole periods before a time, and then how many parts."""
        periods = jnp.floor(time / self.end) if self.repeats else 0
        return periods, (time / self.end - periods) * self.count

    def index(self, time: Array) -> Array:
        """The part that holds a time; `count` past the horizon."""
        place = self.split(time + _NUDGE * self.end)[1]
        return jnp.clip(place, 0, self.count - self.repeats).astype(np.int32)


@dataclass(frozen=True)
class At(StepGauge):
    """`gauge`, with each step counted in the part that holds its `moment`."""

    gauge: StepGauge
    moment: Moment
    clock: str
    parts: Parts

    def term(self, observation: Observation) -> Any:
        term = jnp.asarray(self.gauge.term(observation))
        part = self.parts.index(time_of(self.moment, self.clock, observation))
        if isinstance(self.gauge, Exceeding):
            part = part[..., None, :]
        inside = part == self.parts.numbered(max(term.ndim, part.ndim), np.int32)
        return jnp.where(inside, term, jnp.zeros_like(term))


@dataclass(frozen=True)
class During(StepGauge):
    """How long each step's `span` overlaps each part."""

    span: Span
    clock: str
    parts: Parts

    def term(self, observation: Observation) -> Any:
        weight = total(*self.span.weight).term(observation)
        (before, start), (after, end) = (
            self.parts.split(time_of(moment, self.clock, observation)) for moment in self.span[:2]
        )
        low = self.parts.numbered(max(jnp.ndim(weight), start.ndim, end.ndim), np.float64)
        overlap = _within(end, low) - _within(start, low) + (after - before)
        return overlap * (weight * (self.parts.end / self.parts.count))


def _within(place: Array, low: np.ndarray) -> Array:
    place = jnp.where(place > low, place, low)
    return jnp.where(place < low + 1, place, low + 1)


@dataclass(frozen=True)
class Beyond(StepGauge):
    """The steps after which nothing is left to report from before `end`."""

    unreported: Moment
    clock: str
    end: float

    def term(self, observation: Observation) -> Any:
        return time_of(self.unreported, self.clock, observation) > self.end * (1 + _NUDGE)


@dataclass(frozen=True)
class Outstanding(StepGauge):
    """Customers who came before `end`, less those of them who have gone."""

    entering: tuple[Tally, ...]
    leaving: tuple[Tally, ...]
    end: float

    def term(self, observation: Observation) -> Any:
        def count(tally: Tally) -> Array:
            early = time_of(tally.arrived, tally.clock, observation) < self.end * (1 - _NUDGE)
            counts = (early * observation[tally.counted]).astype(np.int32)
            return counts.reshape(-1, counts.shape[-1]).sum(0)

        return sum(map(count, self.entering)) - sum(map(count, self.leaving))


def ending_gauges(timing: Timing, end: float) -> list[StepGauge]:
    """What tells whether a replication has reported everything up to a horizon."""
    gauges: list[StepGauge] = [Beyond(timing.unreported, clock, end) for clock in timing.all_clocks]
    return gauges + [Outstanding(timing.entering, timing.leaving, end)] * bool(timing.entering)


@dataclass(frozen=True)
class HistogramAt(BlockGauge):
    """`histogram` for each part, of every step: a part may hold too few customers to sample."""

    histogram: LogHistogram
    moment: Moment
    clock: str
    parts: Parts

    @property
    def reads(self) -> tuple[str, ...]:
        offsets = (name.removeprefix("-") for name in self.moment)
        return (*self.histogram.reads, CLOCK + self.clock, *offsets)

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        one = self.histogram.start(like, scales, chance)[1]
        return (), jnp.zeros((self.parts.count, *one.shape), one.dtype)

    def update(self, memory: Any, total: Array, block: Block) -> tuple[Any, Array]:
        values = block.observed[self.histogram.name]
        seen = {name: per_step(block, name, values) for name in self.reads}
        part = self.parts.index(time_of(self.moment, self.clock, seen))
        weight = (part < self.parts.count) * seen.get(self.histogram.weight or "", 1)
        _, *rows, bins, lanes = total.shape
        row = np.arange(np.prod(rows, dtype=int)).reshape(*rows, 1)
        first = (jnp.minimum(part, self.parts.count - 1) * row.size + row) * bins
        places = (first + self.histogram.bin(values, block.scales)) * lanes + np.arange(lanes)
        added = (
            total.ravel()
            .at[places.ravel()]
            .add(weight.ravel().astype(total.dtype), mode="promise_in_bounds")
        )
        return memory, added.reshape(total.shape)
