"""Any mean, share, tail or quantile, over a horizon or over the parts of a period."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcq.engine.protocol import StepGauge
from mcq.stats.gauges import LogHistogram, Total, total
from mcq.stats.metric import Metric, Ratio, Sums
from mcq.stats.timed_gauges import At, During, HistogramAt, Parts
from mcq.stats.timing import Span, Timing


def timed(
    name: str, metric: Metric, timing: Timing, parts: Parts, over_dim: bool
) -> "Timed | None":
    """The metric in each of `parts`, or None if `timing` does not say where it lies in time."""
    family = name.removesuffix("_tail").removesuffix("_quantile")
    clock = timing.clocks.get(family, timing.time)
    gauges: list[Any] = []
    for gauge in metric.gauges:
        if family not in timing.customers:
            gauges.append(_flow(gauge, timing, clock, parts))
        elif isinstance(gauge, LogHistogram):
            gauges.append(HistogramAt(gauge, timing.customers[family], clock, parts))
        else:
            step = isinstance(gauge, StepGauge)
            gauges.append(At(gauge, timing.customers[family], clock, parts) if step else None)
    if None in gauges or not (family in timing.customers or total(clock) in metric.gauges):
        return None
    options = {key: getattr(metric, key) for key in ("about", "dims", "bounds", "rare", "floor")}
    return Timed(metric, tuple(gauges), parts, over_dim, reduce=False, **options)


def _flow(gauge: Any, timing: Timing, clock: str, parts: Parts) -> StepGauge | None:
    if not isinstance(gauge, Total):
        return None
    if clock in gauge.factors:  # a state that is held while the step lasts, or the time itself
        held = tuple(name for name in gauge.factors if name != clock)
        return During(Span((f"-{clock}",), (), held), clock, parts)
    place = timing.flows.get(gauge.factors[0]) if len(gauge.factors) == 1 else None
    if isinstance(place, Span):
        return During(place, clock, parts)
    return None if place is None else At(gauge, place, clock, parts)


@dataclass(frozen=True)
class Timed(Metric):
    """`metric` in each part. `timed_gauges` stand for its own gauges, in their order."""

    metric: Metric
    timed_gauges: tuple[Any, ...]
    parts: Parts
    over_dim: bool  # False for a horizon as a whole

    @property
    def gauges(self) -> tuple[Any, ...]:
        return self.timed_gauges

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return {**({"time": self.parts.starts} if self.over_dim else {}), **self.metric.axes}

    @property
    def monitor(self) -> Ratio | None:
        return self.metric.monitor if self.parts.repeats else None

    @property
    def rarity(self) -> float:
        return self.metric.rarity

    def finer(self, doublings: int) -> "Timed":
        metric = self.metric.finer(doublings)
        gauges = tuple(
            replace(old, histogram=new) if isinstance(old, HistogramAt) else old
            for old, new in zip(self.timed_gauges, metric.gauges, strict=True)
        )
        return replace(self, metric=metric, timed_gauges=gauges)

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        values, influences = zip(
            *(self.metric.linearise(own, params) for own in self._each_part(sums)), strict=True
        )
        return self._joined(values), self._joined(influences)

    def resolution(self, sums: Sums, params: Mapping[str, Any]) -> Any:
        found = [self.metric.resolution(own, params) for own in self._each_part(sums)]
        return self._joined(found) if np.ndim(found[0]) else found[0]

    def events(self, sums: Sums, params: Mapping[str, Any]) -> np.ndarray | None:
        found = [self.metric.events(own, params) for own in self._each_part(sums)]
        return None if found[0] is None else self._joined(found)

    def _each_part(self, sums: Sums) -> Iterator[Sums]:
        pairs = list(zip(self.metric.gauges, self.timed_gauges, strict=True))
        for part in range(self.parts.count):
            yield {own: sums[timed][part] for own, timed in pairs}

    def _joined(self, parts: Sequence[Any]) -> np.ndarray:
        return np.stack(parts, len(self.dims)) if self.over_dim else parts[0]
