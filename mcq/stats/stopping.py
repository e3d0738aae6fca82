"""How much longer a run must go on to reach a stated precision."""

from collections.abc import Sequence

import numpy as np

from mcq.stats.metric import Metric


def allowed_error(
    metric: Metric, value: np.ndarray, precision: float, tolerance: float | None
) -> np.ndarray:
    """The half-width that is narrow enough for each value."""
    return np.maximum(precision * np.maximum(np.abs(value), metric.floor), tolerance or 0)


def shortfall(
    metric: Metric,
    found: Sequence[np.ndarray],
    precision: float,
    tolerance: float | None,
) -> np.ndarray:
    """The factor by which each point's length must grow; at most 1 when it is long enough.

    `found` holds the values and their intervals' two ends, with the points first. A value that
    is exactly zero, such as a loss never seen, has no relative precision and is not waited for.
    """
    value, low, high = found
    allowed = allowed_error(metric, value, precision, tolerance)
    with np.errstate(all="ignore"):
        factor = (np.maximum(high - value, value - low) / allowed) ** 2
    factor = np.where(np.isfinite(factor) & (value != 0), factor, 0)
    return factor.reshape(len(factor), -1).max(axis=1)
