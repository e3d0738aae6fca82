"""The index of dispersion for counts of any arrivals, to set beside that of the departures."""

import numpy as np
from numpy.typing import ArrayLike

from mcq.analytic import markovian
from mcq.analytic.inversion import invert_laplace
from mcq.arrivals.batch import Batch
from mcq.arrivals.periodic import Periodic
from mcq.arrivals.trace import Trace
from mcq.distributions import Distribution, Merged

_PROBES = 4096
_FEWEST_WINDOWS = 8


def dispersion(arrivals: Distribution, windows: ArrayLike) -> np.ndarray:
    """The variance of the count in a window, over its mean. `windows` are in mean gaps.

    A law stands for renewal arrivals. For a trace the index is measured, and NaN for windows of
    over an eighth of it.
    """
    windows = np.asarray(windows, float)
    times = windows * arrivals.mean
    if arrivals.memoryless:
        return np.ones_like(windows)
    if (own := arrivals.markovian()) is not None:
        return markovian.dispersion(own, times)
    if isinstance(arrivals, Batch):
        size = arrivals.size
        return size.mean * (dispersion(arrivals.gap, times / arrivals.gap.mean) + size.squared_cv)
    if isinstance(arrivals, Merged):
        each = [dispersion(law, times / law.mean) for law in arrivals.streams]
        return np.tensordot(arrivals.shares, each, 1)
    if isinstance(arrivals, Periodic):
        starts = np.arange(_PROBES) / _PROBES * (arrivals.period or 0)
        expected = arrivals.expected(times[..., None] + starts) - arrivals.expected(starts)
        return 1 + expected.var(-1) / windows
    if isinstance(arrivals, Trace):
        return measured_dispersion(arrivals.values, windows)
    return _of_renewals(arrivals, windows)


def _of_renewals(law: Distribution, windows: np.ndarray) -> np.ndarray:
    """See Cox, "Renewal Theory"."""
    if law.variance == 0:
        return windows % 1 * (1 - windows % 1) / windows

    def variance(s: np.ndarray) -> np.ndarray:
        gap = law.laplace(s / law.mean)
        return ((1 + gap) / (1 - gap) - 2 / s) / s**2

    # Longer windows would lose their digits; there the index nears its limit as 1 / window.
    short = np.minimum(windows, 300 * (1 + min(law.squared_cv, 100)))
    found = invert_laplace(variance, short, 40 if law.smooth else 400) / short
    limit = law.squared_cv
    return np.where(
        short < windows,
        limit + (found - limit) * short / windows if limit < np.inf else np.nan,
        found,
    )


def measured_dispersion(gaps: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Of the arrivals with these gaps, repeated without end."""
    times = gaps.cumsum() / gaps.mean()
    starts = np.linspace(0, len(gaps), 16 * _PROBES, endpoint=False)
    before = times.searchsorted(starts)
    found = np.full(windows.shape, np.nan)
    for at, window in np.ndenumerate(windows):
        if window * _FEWEST_WINDOWS <= len(gaps):
            laps, ends = np.divmod(starts + window, len(gaps))
            found[at] = (laps * len(gaps) + times.searchsorted(ends) - before).var() / window
    return found
