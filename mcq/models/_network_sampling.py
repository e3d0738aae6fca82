"""Laws sampled at a different step in each replication.

A network's sequence of events can be periodic: a cycle of k stations has period k. Were all
replications sampled at one step, they would share an error that their spread cannot show.
"""

from dataclasses import dataclass, fields
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.protocol import BLOCK, Block, BlockGauge, Observation, Scales
from mcq.metrics import Metric, Pmf, Quantiles


@dataclass(frozen=True)
class _Staggered(BlockGauge):
    inner: BlockGauge

    @property
    def reads(self) -> tuple[str, ...]:
        return self.inner.reads

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Any, Array]:
        memory, total = self.inner.start(like, scales, chance)
        return ((chance * BLOCK).astype(np.int32), memory), total

    def update(self, memory: Any, total: Array, block: Block) -> tuple[Any, Array]:
        offset, memory = memory

        def own_step(values: Array) -> Array:
            steps = jnp.broadcast_to((block.pick + offset) % BLOCK, (1, *values.shape[1:]))
            return jnp.take_along_axis(values, steps, 0, mode="promise_in_bounds")

        picked = {name: own_step(block.observed[name]) for name in self.reads}
        block = block._replace(observed=picked, pick=jnp.zeros_like(block.pick))
        memory, total = self.inner.update(memory, total, block)
        return (offset, memory), total


class _StaggeredPmf(Pmf):
    @property
    def gauges(self) -> tuple[Any, ...]:
        return tuple(map(_Staggered, super().gauges))


class _StaggeredQuantiles(Quantiles):
    @property
    def gauges(self) -> tuple[Any, ...]:
        return tuple(map(_Staggered, super().gauges))


def staggered(metric: Metric) -> Metric:
    kind = {Pmf: _StaggeredPmf, Quantiles: _StaggeredQuantiles}.get(type(metric))
    return kind(**{f.name: getattr(metric, f.name) for f in fields(metric)}) if kind else metric
