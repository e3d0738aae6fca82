"""Tests on the ensemble of replications: has it forgotten its start, and does it still drift?"""

from collections.abc import Iterator, Sequence

import numpy as np

from mcq.stats.estimate import t_quantile
from mcq.stats.metric import Ratio, Sums

FALSE_ALARMS = 1e-3  # per point, shared out over all that is tested there
_PERIODIC = 0.05  # without randomness, segments may differ by this share through their phase


def drifts(monitors: Sequence[Ratio], segments: Sums) -> np.ndarray:
    """For each point, whether a measured stretch starts at another level than it ends.

    Both contrasts are symmetric in time, so skewed sums do not raise false alarms.
    """
    return _differ(monitors, segments, [([0], [7]), ([0, 1, 2, 3], [4, 5, 6, 7])])


def unsettled(monitors: Sequence[Ratio], segments: Sums, memory: np.ndarray | float) -> np.ndarray:
    """For each point, whether a warm-up was too short, judging by its second half.

    Either the ensemble mean still moves, or neighbouring segments of a replication are
    correlated by more than `memory`. The correlation measures the relaxation time itself, and so
    rules out a bias far smaller than any drift that could be seen.
    """
    found = _differ(monitors, segments, [([4, 5], [6, 7])])
    with np.errstate(all="ignore"):
        for top, bottom in _pairs(monitors, segments):
            top, bottom = top[4:], bottom[4:]
            level = np.nan_to_num(top.sum(-1, keepdims=True) / bottom.sum(-1, keepdims=True))
            residuals = top - level * bottom
            before, after = residuals[:-1], residuals[1:]
            products = (before * after).sum(0)
            scale = np.sqrt((before**2).sum((0, -1)) * (after**2).sum((0, -1)))
            noise = products.std(-1, ddof=1) * np.sqrt(products.shape[-1])
            random = scale > 1e-18 * (top**2).sum((0, -1))
            found |= (random & ((products.sum(-1) - noise) / scale > memory)).any(0)
    return found


def _pairs(monitors: Sequence[Ratio], segments: Sums) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each monitor's two sums, shaped (segments, rows, points, replications)."""
    for monitor in monitors:
        last = (np.moveaxis(segments[gauge], 0, -3) for gauge in monitor.gauges)
        top, bottom = (
            a.reshape(-1, *a.shape[-3:]).swapaxes(0, 1) for a in np.broadcast_arrays(*last)
        )
        yield top, bottom


def _differ(
    monitors: Sequence[Ratio], segments: Sums, contrasts: Sequence[tuple[list[int], list[int]]]
) -> np.ndarray:
    points, count = next(iter(segments.values())).shape[-2:]
    pairs = list(_pairs(monitors, segments))
    tests = max(sum(top.shape[1] for top, _ in pairs) * len(contrasts), 1)
    critical = t_quantile(count - 1, 1 - FALSE_ALARMS / 2 / tests)
    found = np.zeros(points, bool)
    with np.errstate(all="ignore"):
        for top, bottom in pairs:
            level = top.sum((0, -1)) / bottom.sum((0, -1))
            residuals = top - level[..., None] * bottom
            for early, late in contrasts:
                change = residuals[early].sum(0) - residuals[late].sum(0)
                se = change.std(-1, ddof=1) / np.sqrt(count)
                size = np.abs(top[late].sum(0).mean(-1))
                limit = np.where(se > 1e-6 * size, critical * se, _PERIODIC * size)
                found |= (np.abs(change.mean(-1)) > limit).any(0)
    return found
