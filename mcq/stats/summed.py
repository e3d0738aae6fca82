"""A whole system's metric from those of its parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcq.stats.metric import Metric, Ratio, Sums


@dataclass(frozen=True)
class Summed(Metric):
    """A metric's sum over its rows, such as stations."""

    rows: Metric

    @property
    def gauges(self) -> tuple[Any, ...]:
        return self.rows.gauges

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return self.rows.axes

    @property
    def monitor(self) -> Ratio | None:
        return self.rows.monitor

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        value, influence = self.rows.linearise(sums, params)
        return value.sum(0), influence.sum(0)

    def at(self, times: tuple[float, ...]) -> Metric | None:
        timed = self.rows.at(times)
        return timed and Summed(timed, about=self.about.replace("time-average", "mean"))
