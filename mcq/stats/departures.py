"""The metrics of a departure process."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcq.schema.settings import Settings
from mcq.stats._departure_gauges import NUDGE, DepartureGauge, LagProducts, LongGaps, Windows
from mcq.stats.metric import Metric, Ratio, Sums, pooled_ratio, scv

LIMIT = "departure_dispersion_limit"
REACH = 5.0  # the histogram ends at this many mean gaps
# The distance is taken at the middles of 16 equally likely parts of the exponential law, rounded
# to 32nds of its mean.
_DISTANCE_LEVELS = tuple(round(-32 * math.log1p(-(i + 0.5) / 16)) for i in range(16))
DISTANCE_POINTS = tuple(level / 32 for level in _DISTANCE_LEVELS)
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
    bins = REACH / settings.bins, tuple(range(1, settings.bins + 1))
    return {
        "departure_scv": scv(gap, departed, about="scv of the times between departures", dims=dims),
        "departure_histogram": Histogram(
            LongGaps(gap, departed, *bins, known_rate),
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
            Windows(gap, departed, settings.windows_of_departures, False, True),
            settings.windows,
            about="index of dispersion for intervals between departures",
            dims=dims,
        ),
        "departure_dispersion_counts": Dispersion(
            Windows(gap, departed, settings.windows_of_time, True, known_rate),
            settings.windows,
            about="index of dispersion for counts of departures",
            dims=dims,
        ),
        LIMIT: DispersionLimit(
            Windows(gap, departed, (1, 2, 4), False, True),
            about="index of dispersion for counts of departures, in ever longer windows",
            dims=dims,
            reduce=False,
            floor=0.1,
            on_request=True,
        ),
        "departure_poisson_distance": PoissonDistance(
            LongGaps(gap, departed, 1 / 32, _DISTANCE_LEVELS, known_rate),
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


def _after_rows(values: np.ndarray) -> np.ndarray:
    """A gauge's own axis comes first, but a metric's follows the rows."""
    return np.moveaxis(values, 0, -3)


@dataclass(frozen=True)
class Histogram(_OfDepartures):
    """The mean density in each bin. What lies beyond the last bin counts towards the whole."""

    gauge: LongGaps

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return {"gap": [round((level - 0.5) * self.gauge.width, 12) for level in self.gauge.levels]}

    @property
    def samples_per_unit(self) -> float:
        return self.gauge.width

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        reached, count = sums[self.gauge][:-4], sums[self.gauge][-4:-3]
        inside = np.concatenate([count, reached[:-1]]) - reached
        return pooled_ratio(_after_rows(inside), _after_rows(count) * self.gauge.width)


@dataclass(frozen=True)
class Autocorrelation(_OfDepartures):
    """NaN where the gaps vary too little to tell it from rounding."""

    gauge: LagProducts

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return {"lag": self.gauge.lags}

    def value(self, means: Sums, params: Mapping[str, Any]) -> np.ndarray:
        products, pairs = np.split(means[self.gauge][:-1], 2)
        square = (means[self.gauge][-1] / pairs[0]) ** 2
        variance, *_ = covariances = products / pairs - square
        return _after_rows(covariances[1:] / np.where(variance > 1e-5 * square, variance, np.nan))


@dataclass(frozen=True)
class Dispersion(_OfDepartures):
    """E[(N - rate T)²] / E[N], over windows of N departures that last T.

    With N fixed this is the index for intervals, and with T fixed that for counts; see Cox and
    Lewis, "The Statistical Analysis of Series of Events".
    """

    gauge: Windows
    labels: tuple[float, ...]  # the windows as the user gave them, before `window_scale`

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return {"window": self.labels}

    @property
    def shortest_run(self) -> int:
        return math.ceil(3 * max(self.gauge.windows))

    def value(self, means: Sums, params: Mapping[str, Any]) -> np.ndarray:
        count, y, yy, *lengths = map(_after_rows, means[self.gauge])
        size = np.array(self.gauge.windows, float)[:, None, None]
        x, xx, xy = lengths or (size * count, size**2 * count, size * y)
        spread = yy - 2 * y / x * xy + (y / x) ** 2 * xx
        spread = np.where(spread < 1e-12 * y**2 / x + 1e-14 * yy, 0, spread)  # only rounding
        return spread / y if self.gauge.timed else spread * x / y**2

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        value, influence = super().linearise(sums, params)
        windows = _after_rows(sums[self.gauge][0]).sum(-1)
        # The rate comes from the same windows, which takes one degree of freedom.
        factor = np.where(windows >= FEWEST_WINDOWS, windows / (windows - 1), np.nan)
        return value * factor, influence * factor[..., None]


@dataclass(frozen=True)
class DispersionLimit(_OfDepartures):
    """The limit that the indices for counts and for intervals share.

    Past the relaxation time, the variance of a window grows along a straight line that misses the
    origin. An index is then off by a term in 1 / window, but the slope between two windows is not.
    `gauge` has three windows, each twice the last. The estimate is the slope between the longer
    two. If that between the shorter two clearly differs, the difference counts as error.
    """

    gauge: Windows

    def with_window(self, window: int) -> "DispersionLimit":
        return replace(self, gauge=replace(self.gauge, windows=(window // 2, window, 2 * window)))

    @property
    def shortest_run(self) -> int:
        return math.ceil(8 * max(self.gauge.windows))

    def _slopes(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        index, influence = Dispersion(self.gauge, ()).linearise(sums, params)
        return 2 * index[..., 1:, :] - index[..., :-1, :], 2 * influence[..., 1:, :, :] - influence[
            ..., :-1, :, :
        ]

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        slopes, influence = self._slopes(sums, params)
        return slopes[..., 1, :], influence[..., 1, :, :]

    def resolution(self, sums: Sums, params: Mapping[str, Any]) -> Any:
        slopes, influence = self._slopes(sums, params)
        change, spread = (
            np.diff(slopes, axis=-2)[..., 0, :],
            np.diff(influence, axis=-3)[..., 0, :, :],
        )
        by_chance = 3 * spread.std(-1, ddof=1) / np.sqrt(spread.shape[-1])
        return np.where(np.abs(change) > by_chance, np.abs(change), 0)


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
        count, time, unit, square = means[self.gauge][-4:, ..., None, :, :]
        points = NUDGE * np.array(DISTANCE_POINTS)[:, None, None]
        # The Poisson tail at the edges that were really used, to second order in their spread.
        spread = (square * count - unit**2) / time**2
        poisson = np.exp(-points * unit / time) * (1 + points**2 * spread / 2)
        return (_after_rows(means[self.gauge][:-4]) / count - poisson) / math.sqrt(len(points))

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
