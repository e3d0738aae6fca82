"""Metrics: how a model's observations become estimates."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mcq.stats.gauges import Exceeding, Snapshots, Total, total

Sums = Mapping[Any, np.ndarray]
Factors = str | tuple[str, ...] | None


@dataclass(frozen=True)
class Metric:
    """A smooth function of the gauges' means over replications.

    Arrays here end in the axes (points, replications); `params` holds the model's own, and
    `step`, its mean time per step, each shaped (..., points, 1).
    """

    _: KW_ONLY
    about: str = ""
    dims: tuple[str, ...] = ()  # names for the rows of the observations, such as ("station",)
    bounds: tuple[float, float] = (0.0, math.inf)  # intervals are cut off here
    rare: bool = False  # a probability that may never be observed, and then gets an upper bound
    reduce: bool = True  # whether control variates may be applied
    floor: float = 0.0  # `precision` is relative to the value or to this, whichever is larger
    on_request: bool = False  # measured only if named, even by a model that measures all it has
    alternative: tuple[str, "Metric"] | None = None  # another estimator, used where it is better

    @property
    def gauges(self) -> tuple[Any, ...]:
        raise NotImplementedError

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        """The metric's own dims, which follow `dims`, with their coordinates."""
        return {}

    @property
    def monitor(self) -> "Ratio | None":
        """A ratio that drifts when this metric does."""
        return None

    @property
    def samples_per_unit(self) -> float:
        """How many trials a rare metric makes per customer (or slot, ...)."""
        return 1.0

    @property
    def shortest_run(self) -> int:
        """The length below which a replication may give no estimate."""
        return 0

    def value(self, means: Sums, params: Mapping[str, Any]) -> np.ndarray:
        raise NotImplementedError

    def at(self, times: tuple[float, ...]) -> "Metric | None":
        """The same quantity at given times, if that has a meaning."""
        return None

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The pooled estimate, and each replication's influence on it, by the jackknife."""
        pooled = {gauge: sums[gauge].mean(-1, keepdims=True) for gauge in self.gauges}
        count = sums[self.gauges[0]].shape[-1]
        without = {g: mean + (mean - sums[g]) / (count - 1) for g, mean in pooled.items()}
        others = self.value(without, params)
        influence = (count - 1) * (others.mean(-1, keepdims=True) - others)
        return self.value(pooled, params)[..., 0], influence

    def resolution(self, sums: Sums, params: Mapping[str, Any]) -> Any:
        """An error that more replications would not shrink, as a standard error."""
        return 0.0

    def finer(self, doublings: int) -> "Metric":
        """The same metric with narrower bins, if it has bins, for a smaller `resolution`."""
        return self

    def events(self, sums: Sums, params: Mapping[str, Any]) -> np.ndarray | None:
        """How many independent events each value rests on, if its own error cannot show that."""
        return None

    @property
    def rarity(self) -> float:
        """One in how many customers decides the value: 100 for a 0.99 quantile."""
        return 1.0


def as_total(factors: Factors) -> Total:
    return total(*((factors,) if isinstance(factors, str) else factors or ()))


@dataclass(frozen=True)
class Ratio(Metric):
    """The sum of `of` over the sum of `per`, both pooled over replications.

    Each is an observation's name, or a tuple of names to multiply. Without `per`, it is the
    mean per step.
    """

    of: Factors
    per: Factors = None

    @property
    def gauges(self) -> tuple[Any, ...]:
        return as_total(self.of), as_total(self.per)

    @property
    def monitor(self) -> "Ratio":
        return Ratio(self.of, self.per)

    def value(self, means: Sums, params: Mapping[str, Any]) -> np.ndarray:
        top, bottom = self.gauges
        return means[top] / means[bottom]

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        top, bottom = self.gauges
        return pooled_ratio(sums[top], sums[bottom])


def pooled_ratio(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A ratio of sums and its influence values, by the delta method."""
    scale = bottom.mean(-1, keepdims=True)
    value = top.mean(-1, keepdims=True) / scale
    return value[..., 0], (top - value * bottom) / scale


@dataclass(frozen=True)
class Formula(Metric):
    """`function(params, *means)`, with the mean over replications of each sum in `of`.

    An entry of `of` is as in `Ratio`, or a gauge.
    """

    function: Callable[..., np.ndarray]
    of: tuple[Any, ...]
    watch: Ratio | None = None

    @property
    def gauges(self) -> tuple[Any, ...]:
        plain = str | tuple | None
        return tuple(as_total(entry) if isinstance(entry, plain) else entry for entry in self.of)

    @property
    def monitor(self) -> Ratio | None:
        return self.watch

    def value(self, means: Sums, params: Mapping[str, Any]) -> np.ndarray:
        return self.function(params, *(means[gauge] for gauge in self.gauges))


def scv(of: str, per: str | None, **options: Any) -> Formula:
    """Variance over squared mean of an observation that is zero where `per` is."""
    return Formula(_scv, (of, (of, of), per), Ratio((of, of), per), **options)


def _scv(params: Any, first: np.ndarray, second: np.ndarray, count: np.ndarray) -> np.ndarray:
    return np.maximum(second / first * (count / first) - 1, 0)


@dataclass(frozen=True)
class Tail(Metric):
    """The share of the customers `per` whose `of` is above each threshold."""

    of: str
    per: str | None
    thresholds: tuple[float, ...]

    @property
    def gauges(self) -> tuple[Any, ...]:
        return Exceeding(self.of, self.thresholds), as_total(self.per)

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return {"threshold": self.thresholds}

    @property
    def monitor(self) -> Ratio:
        return Ratio(self.of, self.per)

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        above, count = self.gauges
        return pooled_ratio(sums[above], sums[count][..., None, :, :])


@dataclass(frozen=True)
class TimeAverage(Metric):
    """The time average of a state.

    `of` is the state, held while the step lasts for `time`. With `stays`, it is instead how long
    the customer who arrives at the end of the step stays, and the state is the number present.
    """

    of: str
    time: str = "time"
    stays: bool = False

    @property
    def monitor(self) -> Ratio:
        return Ratio(self.of if self.stays else (self.of, self.time), self.time)

    @property
    def gauges(self) -> tuple[Any, ...]:
        return self.monitor.gauges

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        return self.monitor.linearise(sums, params)

    def at(self, times: tuple[float, ...]) -> Metric:
        gauge = Snapshots(self.of, self.time, times, self.stays)
        return StateAt(
            gauge,
            about=self.about.replace("time-average", "mean"),
            dims=self.dims,
            bounds=self.bounds,
        )


@dataclass(frozen=True)
class StateAt(Metric):
    """The mean state at given times or, with `levels`, its distribution."""

    gauge: Snapshots
    levels: int | None = None

    @property
    def gauges(self) -> tuple[Any, ...]:
        return (self.gauge,)

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return {"time": self.gauge.times, **({"level": range(self.levels)} if self.levels else {})}

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        states = sums[self.gauge]
        if self.levels:
            states = states[..., None, :, :] == np.arange(self.levels)[:, None, None]
        mean = states.mean(-1)
        return mean, states - mean[..., None]
