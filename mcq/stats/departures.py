"""The metrics of a departure process."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcq.settings import Settings
from mcq.stats._departure_gauges import NUDGE, DepartureGauge, LagProducts, LongGaps, Windows
from mcq.stats.metric import Metric, Ratio, Sums, pooled_ratio, scv

REACH = 5.0  # the histogram ends at this many mean gaps
# The distance is taken at the middles of 16 equally likely parts of the exponential law.
DISTANCE_POINTS = tuple(-math.log1p(-(i + 0.5) / 16) for i in range(16))
FEWEST_WINDOWS = 64  # with fewer, in all replications together, there is no estimate


def bin_edges(bins: int) -> np.ndarray:
    """The edges of `departure_histogram`, in mean gaps."""
    return np.linspace(0, REACH, bins + 1)


def departure_metrics(
    settings: Settings,
    gap: str,
    departed: str,
    dims: tuple[str, ...] = (),
    *,
    known_rate: bool = False,
) -> dict[str, Metric]:
    """For a kernel that reports departures in time order, at most one a step (and row).

    `departed` is true when the step settles a departure, or the Python constant 1 if every step
    does. `gap` is then the time since the departure before, and is otherwise zero.

    Bins and windows of time are measured in mean gaps. Pass `known_rate=True` if the mean gap of
    every row is exactly the model's `step_time()`. Otherwise each replication uses its own mean
    so far, which slightly blurs any atom in the histogram.
    """
    edges = tuple(bin_edges(settings.bins)[1:].tolist())
    return {
        "departure_scv": scv(gap, departed, about="scv of the times between departures", dims=dims),
        "departure_histogram": Histogram(
            LongGaps(gap, departed, edges, known_rate),
            about="density of the time between departures, in units of its mean",
            dims=dims,
            rare=True,
            floor=0.1,
        ),
        "departure_autocorrelation": Autocorrelation(
            LagProducts(gap, departed, settings.lags),
            about="correlation of times between departures",
            dims=dims,
            bounds=(-1, 1),
            floor=0.1,
        ),
        "departure_dispersion_intervals": Dispersion(
            Windows(gap, departed, settings.windows, False, True),
            about="index of dispersion for intervals between departures",
            dims=dims,
        ),
        "departure_dispersion_counts": Dispersion(
            Windows(gap, departed, settings.windows, True, known_rate),
            about="index of dispersion for counts of departures",
            dims=dims,
        ),
        "departure_poisson_distance": PoissonDistance(
            LongGaps(gap, departed, DISTANCE_POINTS, known_rate),
            about="distance of the times between departures from those of a Poisson process",
            dims=dims,
            bounds=(0, 1),
            reduce=False,
            floor=0.1,
        ),
    }


@dataclass(frozen=True)
class _OfDepartures(Metric):
    gauge: DepartureGauge

    @property
    def gauges(self) -> tuple[Any, ...]:
        return (self.gauge,)

    @property
    def monitor(self) -> Ratio:
        return Ratio((self.gauge.gap, self.gauge.gap), self.gauge.departed)


def _last_rows(total: np.ndarray, count: int) -> list[np.ndarray]:
    return np.split(total[..., -count:, :, :], count, axis=-3)


@dataclass(frozen=True)
class Histogram(_OfDepartures):
    """The mean density in each bin. What lies beyond the last bin counts towards the whole."""

    gauge: LongGaps

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        edges = self.gauge.edges
        return {"gap": [round(edge - edges[0] / 2, 12) for edge in edges]}

    @property
    def samples_per_unit(self) -> float:
        return self.gauge.edges[0]

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        count = _last_rows(sums[self.gauge], 4)[0]
        inside = -np.diff(sums[self.gauge][..., :-4, :, :], axis=-3, prepend=count)
        return pooled_ratio(inside, count * self.gauge.edges[0])


@dataclass(frozen=True)
class Autocorrelation(_OfDepartures):
    """NaN where the gaps do not vary."""

    gauge: LagProducts

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return {"lag": self.gauge.lags}

    def value(self, means: Sums, params: Mapping[str, Any]) -> np.ndarray:
        products, pairs = np.split(means[self.gauge][..., :-3, :, :], 2, axis=-3)
        count, first, second = _last_rows(means[self.gauge], 3)
        square = (first / count) ** 2
        variance = second / count - square
        return (products / pairs - square) / np.where(variance > 1e-12 * square, variance, np.nan)


@dataclass(frozen=True)
class Dispersion(_OfDepartures):
    """E[(N - rate T)²] / E[N], over windows of N departures that last T.

    With N fixed this is the index for intervals, and with T fixed that for counts; see Cox and
    Lewis, "The Statistical Analysis of Series of Events".
    """

    gauge: Windows

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return {"window": self.gauge.windows}

    def value(self, means: Sums, params: Mapping[str, Any]) -> np.ndarray:
        n, t, nn, nt, tt = (means[self.gauge][..., i::6, :, :] for i in range(1, 6))
        rate = n / t
        spread = nn - 2 * rate * nt + rate**2 * tt
        return np.where(spread < 1e-13 * nn, 0, spread) / n

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        value, influence = super().linearise(sums, params)
        windows = sums[self.gauge][..., ::6, :, :].sum(-1)
        # The rate comes from the same windows, which takes one degree of freedom.
        factor = np.where(windows >= FEWEST_WINDOWS, windows / (windows - 1), np.nan)
        return value * factor, influence * factor[..., None]


@dataclass(frozen=True)
class PoissonDistance(_OfDepartures):
    """The root mean square difference between the gaps' law and the exponential one of that mean.

    Noise adds to a distance, so its expected share is taken off. Near zero the estimate is far
    from normal. The standard error is therefore the root mean square length of the whole vector
    of errors: by the triangle inequality that covers any true distance, zero included.
    """

    gauge: LongGaps

    def value(self, means: Sums, params: Mapping[str, Any]) -> np.ndarray:
        """The differences at each point, as a vector whose length is the distance."""
        count, time, unit, square = _last_rows(means[self.gauge], 4)
        points = NUDGE * np.array(self.gauge.edges)[:, None, None]
        # The Poisson tail at the edges that were really used, to second order in their spread.
        spread = (square * count - unit**2) / time**2
        poisson = np.exp(-points * unit / time) * (1 + points**2 * spread / 2)
        return (means[self.gauge][..., :-4, :, :] / count - poisson) / math.sqrt(len(points))

    def _parts(
        self, sums: Sums, params: Mapping[str, Any]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The vector's length, the influences along it, and the variance of the error across it."""
        vector, influence = super().linearise(sums, params)
        length = np.sqrt((vector**2).sum(-2))
        along = (influence * (vector / length[..., None, :])[..., None]).sum(-3)
        across = influence.var(-1, ddof=1).sum(-2) - along.var(-1, ddof=1)
        return length, along, np.maximum(across, 0) / along.shape[-1]

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        length, along, across = self._parts(sums, params)
        return np.sqrt(np.maximum(length**2 - across, 0)), along

    def resolution(self, sums: Sums, params: Mapping[str, Any]) -> Any:
        return np.sqrt(self._parts(sums, params)[2])
