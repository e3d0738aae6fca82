"""Finds the gaps between timestamps that span closed hours, such as nights and weekends."""

import math

import numpy as np

_FALSE_ALARMS = 1e-4
_SHORTEST_IN_DAYS = {1: 1 / 48, 7: 3 / 4}  # of a closure, for each period in days
_MOST_CLOSURES = 8  # in a period
_FEWEST_STAMPS = 12  # that show a pattern


def spans_closed_hours(gaps: np.ndarray, day: float) -> np.ndarray:
    """For each gap, whether it covers a part of the day or week in which nothing ever arrives.

    Such a part must be too long to be empty by chance, and far longer than the usual gap.
    """
    times = np.append(0, gaps.cumsum()) / day
    distinct, closed = np.unique(times), np.zeros(len(gaps), bool)
    if len(distinct) < _FEWEST_STAMPS:
        return closed
    count, usual = len(distinct), np.median(np.diff(distinct))
    # Of `count` random points on a circle, some two lie this share apart with that chance.
    by_chance = -math.expm1(math.log(_FALSE_ALARMS / count) / (count - 1))
    for period, shortest in _SHORTEST_IN_DAYS.items():
        phases = np.sort(distinct % period)
        empty = np.diff(phases, append=phases[0] + period)
        least = max(shortest, by_chance * period, 4 * usual)
        for i in np.argsort(-empty)[:_MOST_CLOSURES]:
            if empty[i] > least:
                closed |= np.diff((times - phases[i] - empty[i] / 2) // period) > 0
    return closed
