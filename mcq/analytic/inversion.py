"""Numerical inversion of transforms and of tail functions."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

__all__ = ["invert_generating_function", "invert_laplace", "quantile"]

Transform = Callable[[np.ndarray], np.ndarray]


def invert_laplace(transform: Transform, t: ArrayLike, terms: int = 40) -> np.ndarray:
    """f(t) for t > 0 from its Laplace transform, to about 1e-8 where f is smooth and bounded.

    Kinks and oscillations take more `terms`. Abate and Whitt, "Numerical inversion of Laplace
    transforms of probability distributions".
    """
    damping, averaged = 20.0, 14
    t = np.asarray(t, float)[..., None]
    k = np.arange(terms + averaged + 1)
    series = (-1.0) ** k * np.real(transform((damping + 2j * np.pi * k) / (2 * t)))
    series[..., 0] /= 2
    weights = special.comb(averaged, np.arange(averaged + 1)) / 2**averaged
    return np.exp(damping / 2) / t[..., 0] * (series.cumsum(-1)[..., terms:] @ weights)


def invert_generating_function(function: Transform, count: int) -> np.ndarray:
    """The first `count` probabilities from their generating function, to about 1e-11."""
    nodes = 8 * max(count, 8)
    radius = 1e-12 ** (1 / nodes)
    values = function(radius * np.exp(-2j * np.pi * np.arange(nodes // 2 + 1) / nodes))
    return np.maximum(np.fft.irfft(values, nodes)[:count] / radius ** np.arange(count), 0)


def quantile(tail: Callable[[float], float], probability: float, scale: float) -> float:
    """The least t with P(X > t) <= 1 - `probability`. `scale` is a typical value of X."""
    from scipy.optimize import brentq  # slow to import, and rarely needed

    if tail(0.0) <= 1 - probability:
        return 0.0
    high = scale
    while tail(high) > 1 - probability:
        high *= 2
    return brentq(lambda t: tail(t) - (1 - probability), 0, high, xtol=1e-12 * high)
