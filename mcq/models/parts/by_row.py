"""Metrics over many stations or queues, of which a step touches only one or two.

The kernel observes a row's number beside each value, and the sums are gathered by that number, so
a step costs the same however many rows there are. The number of rows itself stands for no row.
Such sums cannot show a drift, so each metric names a plain ratio to `watch` in its place.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import staging
from mcq.engine.loops import scan
from mcq.engine.protocol import BLOCK, Block, BlockGauge, Observation, Params, Scales
from mcq.metrics import Formula, Metric, Pmf, Quantiles, Ratio, Tail
from mcq.stats.gauges import Exceeding, LogHistogram, Total, running_sum, sampled
from mcq.stats.metric import Sums


@dataclass(frozen=True)
class Rows:
    """`count` rows, of which the observation `number` names one, or one in each of its own rows."""

    number: str
    count: int


def _add(total: Array, rows: Array, bins: Any, weights: Any) -> Array:
    """`total` is (rows, bins, lanes). The others are (steps, ..., lanes), or broadcast to that."""
    count, size, lanes = total.shape
    entries = jnp.minimum(rows, count - 1) * size + bins
    places = (entries * lanes + np.arange(lanes, dtype=np.int32)).reshape(-1, lanes)
    weights = jnp.broadcast_to(jnp.where(rows < count, weights, 0), entries.shape)
    weights = weights.reshape(-1, lanes).astype(total.dtype)

    def scatter(flat: Array, places: Array, weights: Array) -> Array:
        return flat.at[places].add(weights, mode="promise_in_bounds", wrap_negative_indices=False)

    if staging():
        return scatter(total.ravel(), places.ravel(), weights.ravel()).reshape(total.shape)
    # A GPU adds to one place in no fixed order, so it takes the steps one by one.
    flat, _ = scan(lambda f, row: (scatter(f, *row), None), total.ravel(), (places, weights))
    return flat.reshape(total.shape)


@dataclass(frozen=True)
class RowTotal(BlockGauge):
    """The sum of a product of observations, by row. With no factor, it counts."""

    rows: Rows
    factors: tuple[str, ...] = ()

    @property
    def reads(self) -> tuple[str, ...]:
        return (self.rows.number, *self.factors)

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        return (), jnp.zeros((self.rows.count, *chance.shape), np.float64)

    def update(self, memory: Any, total: Array, block: Block) -> tuple[Any, Array]:
        product = Total(self.factors).term(block.observed)
        return (), _add(total[:, None], block.observed[self.rows.number], 0, product)[:, 0]


@dataclass(frozen=True)
class BlockTotal(BlockGauge):
    """The sum of an observation over the same steps as a `RowTotal`: whole blocks."""

    name: str

    @property
    def reads(self) -> tuple[str, ...]:
        return (self.name,)

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        return (), jnp.zeros(chance.shape, np.float64)

    def update(self, memory: Any, total: Array, block: Block) -> tuple[Any, Array]:
        return (), total + running_sum(block.observed[self.name].astype(np.float64))[-1]


@dataclass(frozen=True)
class _RowExceeding(BlockGauge):
    rows: Rows
    exceeding: Exceeding

    @property
    def reads(self) -> tuple[str, ...]:
        return (self.rows.number, self.exceeding.name)

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        shape = self.rows.count, len(self.exceeding.thresholds), *chance.shape
        return (), jnp.zeros(shape, np.float64)

    def update(self, memory: Any, total: Array, block: Block) -> tuple[Any, Array]:
        rows, above = block.observed[self.rows.number], self.exceeding.term(block.observed)
        thresholds = np.arange(total.shape[1], dtype=np.int32)[:, None]
        return (), _add(total, rows[:, None], thresholds, above)


@dataclass(frozen=True)
class _RowLevels(BlockGauge):
    """The time held at each of 0 to `levels` - 1, and at the rest."""

    rows: Rows
    level: str
    held: str
    levels: int

    @property
    def reads(self) -> tuple[str, ...]:
        return (self.rows.number, self.level, self.held)

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        return (), jnp.zeros((self.rows.count, self.levels + 1, *chance.shape), np.float64)

    def update(self, memory: Any, total: Array, block: Block) -> tuple[Any, Array]:
        rows, level, held = (block.observed[name] for name in self.reads)
        return (), _add(total, rows, jnp.minimum(level.astype(np.int32), self.levels), held)


@dataclass(frozen=True)
class _RowHistogram(LogHistogram):
    """Its `weight` is the row's number. It takes several steps a block, as rows share them."""

    rows: int = 1

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        total = jnp.zeros((self.rows, self.size, *chance.shape), np.float64)
        return (chance * BLOCK).astype(np.int32), total

    def update(self, memory: Any, total: Array, block: Block) -> tuple[Any, Array]:
        values, rows = (
            jnp.stack([sampled(block, name, memory + step) for step in range(0, BLOCK, 4)])
            for name in self.reads
        )
        return memory, _add(total, rows, self.bin(values, block.scales), 1)


@dataclass(frozen=True, kw_only=True)
class _ByRow(Metric):
    rows: Rows
    watch: Ratio

    @property
    def monitor(self) -> Ratio:
        return self.watch


@dataclass(frozen=True)
class _RowTail(_ByRow, Tail):
    @property
    def gauges(self) -> tuple[Any, ...]:
        return _RowExceeding(self.rows, Exceeding(self.of, self.thresholds)), RowTotal(self.rows)


@dataclass(frozen=True)
class _RowQuantiles(_ByRow, Quantiles):
    @property
    def gauges(self) -> tuple[Any, ...]:
        return (_RowHistogram(self.of, self.rows.number, self.octave_bits, self.rows.count),)


@dataclass(frozen=True)
class _RowPmf(_ByRow, Pmf):
    @property
    def gauges(self) -> tuple[Any, ...]:
        return (_RowLevels(self.rows, self.state.of, self.state.time, self.levels),)

    @property
    def samples_per_unit(self) -> float:
        return 1 / self.rows.count

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """A row whose level never changed is one that nobody visits, and so is always empty."""
        (gauge,) = self.gauges
        held = sums[gauge].copy()
        held[:, 0] += (held.sum((1, 3)) == 0)[..., None]
        return super().linearise({gauge: held}, params)


def _quotient(params: Params, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / bottom


def _options(like: Metric) -> dict[str, Any]:
    return {field.name: getattr(like, field.name) for field in fields(Metric)}


def row_ratio(like: Metric, top: BlockGauge, bottom: BlockGauge, watch: Ratio) -> Metric:
    """The metric `like`, as one sum over another."""
    return Formula(_quotient, (top, bottom), watch, **_options(like))


def row_delay_laws(
    metrics: Mapping[str, Metric], name: str, of: str, rows: Rows, watch: Ratio
) -> dict[str, Metric]:
    """The tail and quantiles of `name` among `metrics`, from the observation `of`."""
    tail, quantiles = metrics[f"{name}_tail"], metrics[f"{name}_quantile"]
    assert isinstance(tail, Tail)
    assert isinstance(quantiles, Quantiles)
    own: dict[str, Any] = {"rows": rows, "watch": watch}
    return {
        f"{name}_tail": _RowTail(of, None, tail.thresholds, **own, **_options(tail)),
        f"{name}_quantile": _RowQuantiles(
            of, None, quantiles.quantiles, **own, **_options(quantiles)
        ),
    }


def row_pmf(like: Metric, level: str, held: str, rows: Rows, watch: Ratio) -> Metric:
    """The law `like`, from each `level` that a row leaves and the time for which it `held` it."""
    assert isinstance(like, Pmf)
    state = replace(like.state, of=level, time=held)
    return _RowPmf(state, like.levels, rows=rows, watch=watch, **_options(like))
