"""Busy periods of M/G/1: from an arrival that finds the system empty until it is empty again.

See Kleinrock, "Queueing Systems, Volume 1: Theory".
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from mcq.analytic.inversion import invert_laplace
from mcq.analytic.queues import require_stable

if TYPE_CHECKING:
    from mcq.distributions import Distribution

__all__ = ["md1_tail", "mg1_mean", "mg1_scv", "mg1_tail", "mg1_transform"]

_ITERATIONS = 200
_MOST_SERVICES = 10**6


def mg1_mean(arrival_rate: float, service: "Distribution") -> float:
    require_stable(load := arrival_rate * service.mean)
    return service.mean / (1 - load)


def mg1_scv(arrival_rate: float, service: "Distribution") -> float:
    require_stable(load := arrival_rate * service.mean)
    return (service.squared_cv + load) / (1 - load)


def mg1_transform(arrival_rate: float, service: "Distribution", s: np.ndarray) -> np.ndarray:
    """The root inside the unit circle of Kendall's equation, G = B(s + λ - λG), for Re s > 0."""
    require_stable(arrival_rate * service.mean)

    def image(root: np.ndarray) -> np.ndarray:
        return service.laplace(s + arrival_rate * (1 - root))

    # Plain iteration crawls in heavy traffic. Aitken's jump is taken where it stays in the circle.
    root = np.zeros_like(s)
    for _ in range(_ITERATIONS):
        once = image(root)
        if np.abs(once - root).max() < 2e-15:
            return once
        twice = image(once)
        with np.errstate(all="ignore"):
            jump = twice - (twice - once) ** 2 / (twice - 2 * once + root)
        root = np.where((np.abs(jump) <= 1) & (np.abs(once - root) >= 2e-15), jump, twice)
    if np.abs(image(root) - root).max() > 1e-12:
        raise ArithmeticError("the transform of the busy period does not converge")
    return root


def mg1_tail(arrival_rate: float, service: "Distribution", t: float) -> float:
    """P(busy period > t), by numerical inversion, for a smooth service law."""
    if t <= 0:
        return 1.0
    tail = invert_laplace(lambda s: (1 - mg1_transform(arrival_rate, service, s)) / s, t)
    return float(tail.clip(0, 1))


def md1_tail(arrival_rate: float, service: float, t: float) -> float:
    """P(busy period > t) in M/D/1, where the number served has Borel's law."""
    require_stable(load := arrival_rate * service)
    if t > _MOST_SERVICES * service:
        raise ArithmeticError(f"busy periods of over {_MOST_SERVICES:,} services are not summed")
    n = np.arange(1, math.floor(t / service * (1 + 1e-12)) + 1)
    borel = np.exp((n - 1) * np.log(n * load) - n * load - special.gammaln(n + 1))
    return max(1 - float(borel.sum()), 0.0)
