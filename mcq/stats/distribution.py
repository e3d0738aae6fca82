"""Metrics that describe a whole distribution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcq.engine.protocol import BLOCK
from mcq.stats.gauges import LevelHistogram, LogHistogram, Occupancy, Snapshots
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


@dataclass(frozen=True)
class Quantiles(Metric):
    """Quantiles of `of` over the customers `per`, with Woodruff's linearisation.

    Within a bin the tail is taken to be exponential, which it nearly is in most queues.
    """

    of: str
    per: str | None
    quantiles: tuple[float, ...]

    @property
    def gauges(self) -> tuple[Any, ...]:
        return (LogHistogram(self.of, self.per),)

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return {"quantile": self.quantiles}

    @property
    def monitor(self) -> Ratio:
        return Ratio(self.of, self.per)

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        counts = np.moveaxis(sums[self.gauges[0]], -3, -1)  # (..., points, replications, bins)
        size = counts.sum(-1)
        above = size[..., None] - counts.cumsum(-1)
        tail = _pooled_tail(counts)
        values, influences = [], []
        for share in 1 - np.array(self.quantiles):
            value, where, part = _invert(tail, np.full(tail.shape[:-1], share))
            before, after = (_pick(above, np.maximum(where - k, 0)[..., None]) for k in (1, 0))
            _, influence = pooled_ratio(before + (after - before) * part[..., None], size)
            reach = 2 * influence.std(-1) / np.sqrt(size.shape[-1])
            reach = np.clip(reach, share * 1e-6, 0.9 * min(share, 1 - share))
            slope = (_invert(tail, share - reach)[0] - _invert(tail, share + reach)[0]) / (
                2 * reach
            )
            values.append(value * params["step"][..., 0])
            influences.append(influence * slope[..., None] * params["step"])
        return np.stack(values, -2), np.stack(influences, -3)

    def resolution(self, sums: Sums, params: Mapping[str, Any]) -> Any:
        """Where a quantile falls on an atom, the interval must take in the atom's whole bin."""
        counts = np.moveaxis(sums[self.gauges[0]], -3, -1)
        tail, pooled = _pooled_tail(counts), counts.sum(-2)
        widths = np.diff(LogHistogram.upper_edges(), prepend=0)
        errors = []
        for share in 1 - np.array(self.quantiles):
            where = _invert(tail, np.full(tail.shape[:-1], share))[1]
            near = np.clip(where[..., None] + np.arange(-1, 2), 1, len(widths) - 2)
            mass = np.take_along_axis(pooled, near, -1) / widths[near] * widths[where][..., None]
            excess = mass[..., 1] - (mass[..., 0] + mass[..., 2]) / 2
            atom = excess > 0.2 * mass[..., 1] + 5 * np.sqrt(mass[..., 1])
            errors.append(atom * widths[where] / 1.9 * params["step"][..., 0])
        return np.stack(errors, -2)


def _pooled_tail(counts: np.ndarray) -> np.ndarray:
    """The share of all samples that lies beyond each bin."""
    below = counts.sum(-2).cumsum(-1)
    return 1 - below / below[..., -1:]


def _pick(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, where[..., None], -1)[..., 0]


def _invert(tail: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The value that `share` of the samples exceed, its bin, and the part of that bin below it."""
    edges = LogHistogram.upper_edges()
    where = (tail > share[..., None]).sum(-1)
    previous = np.maximum(where - 1, 0)
    before, after = _pick(tail, previous), _pick(tail, where)
    part = np.where(where > 0, (before - share) / (before - after), 0)
    along = np.where(
        (where > 0) & (after > 0), np.log(before / share) / np.log(before / after), part
    )
    value = edges[previous] + along * (edges[where] - edges[previous])
    return np.where(np.isnan(tail[..., 0] + share), np.nan, value), where, part
