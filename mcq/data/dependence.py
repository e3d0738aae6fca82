"""Whether successive values depend on each other."""

from typing import NamedTuple

import numpy as np
from scipy import special

_LAGS = 10
_FALSE_ALARMS = 1e-3
_NEGLIGIBLE = 0.02
_FEWEST_WINDOWS = 8


def autocorrelation(values: np.ndarray) -> np.ndarray:
    """The autocorrelation of the ranks, which a heavy tail does not upset, from lag 1."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - counts / 2)[places] - len(values) / 2
    lags = range(1, min(_LAGS, len(values) // 5) + 1) if len(counts) > 1 else ()
    return np.array([(ranks[:-k] * ranks[k:]).sum() for k in lags]) / (ranks * ranks).sum()


def dependence(values: np.ndarray) -> str | None:
    """A warning, if Ljung and Box's test finds the values correlated."""
    found, n = autocorrelation(values), len(values)
    # Where nearly all values are equal, two others side by side would look significant.
    if not len(found) or np.count_nonzero(values != np.median(values)) ** 2 < 5 * n:
        return None
    statistic = n * (n + 2) * (found**2 / (n - 1 - np.arange(len(found)))).sum()
    lag = int(np.abs(found).argmax())
    if special.chdtrc(len(found), statistic) > _FALSE_ALARMS or abs(found[lag]) < _NEGLIGIBLE:
        return None
    if (np.diff(values) >= 0).all() or (np.diff(values) <= 0).all():
        return None  # sorted, so the order in which they were measured is lost
    return (
        f"the values are autocorrelated ({found[lag]:+.2f} at lag {lag + 1}). A law draws them "
        "independently, so simulated waits may be far off; `trace` replays them in order."
    )


def dispersion_for_intervals(values: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """The variance of the sum of so many successive values, per value, over the squared mean."""
    mean = values.mean()
    ahead = np.append(0, (values - mean).cumsum())
    squares = []
    for window in windows.tolist():
        stride = max(window // 4, 1)  # windows that overlap more add little
        sums = ahead[window::stride] - ahead[:-window:stride]
        squares.append((sums * sums).mean() / window / max(1 - window / len(values), 1e-9))
    return np.array(squares) / mean**2


class Burstiness(NamedTuple):
    dispersion: float  # the highest index for intervals that the data clearly show
    memory: float  # the window at which it has risen halfway to that


def burstiness(values: np.ndarray) -> Burstiness:
    windows = 2 ** np.arange(max(len(values) // _FEWEST_WINDOWS, 1).bit_length())
    index = dispersion_for_intervals(values, windows)
    at_least = np.append(index[0], index / (1 + 3 * np.sqrt(2 * windows / len(values))))
    halfway = index >= (index[0] + at_least.max()) / 2
    return Burstiness(float(at_least.max()), float(windows[halfway.argmax()]))
