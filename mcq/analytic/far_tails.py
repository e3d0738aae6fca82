"""M/G/1 and M/G/1/K where probabilities are tiny: exact chains without subtraction, and asymptotes."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

if TYPE_CHECKING:
    from mcq.distributions import Distribution

__all__ = ["cramer_lundberg", "left_behind", "mg1k_law", "more_arrivals_than"]

_MOST_COUNTS = 1 << 15


def more_arrivals_than(rate: float, service: "Distribution", count: int) -> np.ndarray | None:
    """P(more than k Poisson arrivals in a service), from k = 0 to at least `count`, and on until
    it is negligible beside that one. None unless the service is constant or gamma."""
    load, size = rate * service.mean, 2 * count + 64
    while size <= _MOST_COUNTS:
        if service.variance == 0:
            found = special.pdtrc(np.arange(size), load)
        elif service.dist in ("gamma", "erlang", "exponential"):
            shape = 1 / service.squared_cv
            found = special.betainc(np.arange(1, size + 1), shape, load / (load + shape))
        else:
            return None
        if found[-1] <= 1e-17 * found[count]:
            return found
        size *= 4
    return None


def left_behind(more: np.ndarray, count: int) -> np.ndarray:
    """The law of the number that a departure leaves, given that it is below `count`.

    Across each boundary, the one way down balances all the ways up, so all terms are positive.
    """
    law, none = np.zeros(count), max(1 - more[0], 1e-300)
    law[0] = 1
    for level in range(1, count):
        law[level] = (law[0] * more[level - 1] + law[1:level] @ more[level - 1 : 0 : -1]) / none
        if law[level] > 1:
            law[: level + 1] /= law[level]
    return law / law.sum()


def mg1k_law(rate: float, service: "Distribution", capacity: int) -> np.ndarray | None:
    """The share of time at 0 to `capacity` in M/G/1/K. The last is the loss."""
    more = more_arrivals_than(rate, service, capacity)
    if more is None or more[0] > 1 - 1e-9:
        return None
    law, excess = left_behind(more, capacity), more[::-1].cumsum()[::-1]
    lost = law @ excess[capacity - np.maximum(np.arange(capacity), 1)]  # in one service
    return np.append(law, lost) / (1 + lost)


def cramer_lundberg(
    rate: float, service_mean: float, root: float, slope: float, thresholds: ArrayLike
) -> np.ndarray:
    """The asymptote of P(wait > x) in M/G/1. `slope` is that of E[exp(θ service)] at the `root`."""
    factor = (1 - rate * service_mean) / (rate * slope - 1)
    return factor * np.exp(-root * np.asarray(thresholds, float))
