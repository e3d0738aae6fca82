"""The distribution of a whole-numbered state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcq.engine.protocol import BLOCK
from mcq.stats.gauges import LevelHistogram, Occupancy, Snapshots
from mcq.stats.metric import Metric, Ratio, StateAt, Sums, TimeAverage, pooled_ratio


@dataclass(frozen=True)
class Pmf(Metric):
    """The share of time that a whole-numbered state spends at each of 0 to `levels` - 1."""

    state: TimeAverage
    levels: int

    @property
    def gauges(self) -> tuple[Any, ...]:
        kind = Occupancy if self.state.stays else LevelHistogram
        return (kind(self.state.of, self.state.time, self.levels),)

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return {"level": range(self.levels)}

    @property
    def monitor(self) -> Ratio:
        return self.state.monitor

    @property
    def samples_per_unit(self) -> float:
        return 1 / BLOCK

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        counts = sums[self.gauges[0]][..., : self.levels + 1, :, :]
        return pooled_ratio(counts[..., :-1, :, :], counts.sum(-3, keepdims=True))

    def at(self, times: tuple[float, ...]) -> Metric:
        gauge = Snapshots(self.state.of, self.state.time, times, self.state.stays)
        about = "probability of each level at each time"
        return StateAt(gauge, self.levels, about=about, dims=self.dims, bounds=(0, 1), rare=True)
