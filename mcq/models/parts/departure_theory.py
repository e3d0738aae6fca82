"""Exact values for the metrics of `departure_metrics`, from what a model knows of its gaps.

A model whose mean gap is its `step_time()` should also pass `known_rate=True` to
`departure_metrics`.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from mcq.analytic.departures import GapTail, dispersion_for_intervals, gap_tail
from mcq.analytic.inversion import Transform
from mcq.analytic.marked_chain import MarkedChain
from mcq.models.base import Theory, exact
from mcq.schema.settings import Settings
from mcq.stats.departures import DISTANCE_POINTS, LIMIT, NUDGE, bin_edges

MAX_EXACT_WINDOW = 1024
INTERVALS, COUNTS = "departure_dispersion_intervals", "departure_dispersion_counts"


def poisson(settings: Settings, wanted: frozenset[str], method: str) -> Iterator[Theory]:
    """Every departure metric of a Poisson process. None of them depends on its rate."""
    values: dict[str, ArrayLike] = {
        "departure_scv": 1.0,
        "departure_autocorrelation": np.zeros(len(settings.lags)),
        INTERVALS: np.ones(len(settings.windows)),
        COUNTS: np.ones(len(settings.windows)),
        LIMIT: 1.0,
        "departure_poisson_distance": 0.0,
    }
    yield from (exact(name, value, method) for name, value in values.items() if name in wanted)
    yield from from_tail(
        lambda t: np.exp(-t), 1.0, settings, wanted & {"departure_histogram"}, method
    )


def from_transform(
    transform: Transform, mean: float, settings: Settings, wanted: frozenset[str], method: str
) -> Iterator[Theory]:
    """The histogram and the distance from Poisson, given E[exp(-s gap)] of a smooth law."""
    return from_tail(gap_tail(transform), mean, settings, wanted, method)


def from_tail(
    tail: GapTail, mean: float, settings: Settings, wanted: frozenset[str], method: str
) -> Iterator[Theory]:
    """The histogram and the distance from Poisson, given P(gap > t) for an array of t."""
    if "departure_histogram" in wanted:
        edges = bin_edges(settings.bins)
        inside = -np.diff(tail(edges[1:] * mean * NUDGE), prepend=1)
        yield exact("departure_histogram", np.maximum(inside, 0) / edges[1], method)
    if "departure_poisson_distance" in wanted:
        points = NUDGE * np.array(DISTANCE_POINTS)
        distance = np.sqrt(np.mean((tail(points * mean) - np.exp(-points)) ** 2))
        yield exact("departure_poisson_distance", distance, method)


def from_autocorrelation(
    up_to: Callable[[int], np.ndarray],
    scv: float,
    settings: Settings,
    wanted: frozenset[str],
    method: str,
) -> Iterator[Theory]:
    """The autocorrelation and the index for intervals; `up_to(n)` gives the lags 1 to n."""
    if "departure_autocorrelation" in wanted:
        lags = np.array(settings.lags)
        yield exact("departure_autocorrelation", up_to(int(lags[-1]))[lags - 1], method)
    windows = np.array(settings.windows_of_departures)
    if INTERVALS in wanted and (short := windows[windows <= MAX_EXACT_WINDOW]).size:
        index = np.full(len(windows), np.nan)
        index[: len(short)] = dispersion_for_intervals(scv, up_to(int(short[-1])))[short - 1]
        yield exact(INTERVALS, index, method)


def from_chain(
    chain: MarkedChain, scv: float, settings: Settings, wanted: frozenset[str], method: str
) -> Iterator[Theory]:
    """Every departure metric but the `scv`, where departures are the marked moves of a chain."""
    yield from from_transform(chain.gap_transform, 1 / chain.rate, settings, wanted, method)
    yield from from_autocorrelation(chain.autocorrelation, scv, settings, wanted, method)
    if COUNTS in wanted:
        yield exact(
            COUNTS, chain.dispersion(np.array(settings.windows_of_time) / chain.rate), method
        )
    if LIMIT in wanted:
        yield exact(LIMIT, chain.dispersion_limit(), method)
