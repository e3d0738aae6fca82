"""Means over the jobs whose size falls in each of some bins."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcq.engine.protocol import Observation, StepGauge
from mcq.stats.metric import Metric, Ratio, Sums, pooled_ratio


@dataclass(frozen=True)
class _InBins(StepGauge):
    """The sum of `name` in each bin, or the number of jobs. A `size` of zero is in no bin."""

    name: str | None
    edges: tuple[float, ...]

    def term(self, observation: Observation) -> Any:
        size = observation["size"]
        # A size that equals an edge but for rounding belongs to the bin that ends there.
        edges = np.array([0, *self.edges]) * (1 + 4 * float(np.finfo(size.dtype).eps))
        edges = edges.astype(size.dtype)[:, None]
        inside = (edges[:-1] < size) & (size <= edges[1:])
        return jnp.where(inside, observation[self.name], 0) if self.name else inside


@dataclass(frozen=True)
class BySize(Metric):
    """The mean of `of` over the jobs with a size above one edge (or zero) and up to the next."""

    of: str
    edges: tuple[float, ...]
    per: str = "count"  # the observation that says whether a step reports a job

    @property
    def gauges(self) -> tuple[Any, ...]:
        return _InBins(self.of, self.edges), _InBins(None, self.edges)

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return {"size": self.edges}

    @property
    def monitor(self) -> Ratio:
        return Ratio(self.of, self.per)

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        return pooled_ratio(*(sums[gauge] for gauge in self.gauges))
