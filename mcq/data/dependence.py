"""Whether successive values depend on each other."""

import numpy as np
from scipy import special

_LAGS = 10
_FALSE_ALARMS = 1e-3
_NEGLIGIBLE = 0.02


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
        "independently, so simulated waits may be far off; look for trends, shifts or bursts."
    )
