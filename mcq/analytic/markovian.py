"""The rate, phases and dispersion of a Markovian arrival process.

See Narayana and Neuts, "The first two moment matrices of the counts for the Markovian arrival
process".
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mcq.analytic.stationary import stationary

if TYPE_CHECKING:
    from mcq.distributions.matrices import Markovian

__all__ = ["after_arrival", "dispersion", "dispersion_limit", "phase_law", "rate"]


def phase_law(process: "Markovian") -> np.ndarray:
    """The share of time in each phase."""
    return stationary(process.d0 + process.d1)


def rate(process: "Markovian") -> float:
    return float(phase_law(process) @ process.d1.sum(1))


def after_arrival(process: "Markovian") -> np.ndarray:
    """The law of the phase just after a typical arrival."""
    flow = phase_law(process) @ process.d1
    return flow / flow.sum()


def _deviation(process: "Markovian", values: np.ndarray) -> np.ndarray:
    """From each phase, the integral over all time of how far `values` are from their mean."""
    law, generator = phase_law(process), process.d0 + process.d1
    pull = np.abs(generator).max() or 1.0
    return np.linalg.solve(pull * law - generator, values - law @ values)


def dispersion_limit(process: "Markovian") -> float:
    """The variance of the count in a long window, over its mean."""
    return float(1 + 2 * after_arrival(process) @ _deviation(process, process.d1.sum(1)))


def dispersion(process: "Markovian", times: ArrayLike) -> np.ndarray:
    """The variance of the count in a window of each of these lengths, over its mean."""
    from scipy.linalg import expm  # slow to import

    once = _deviation(process, process.d1.sum(1))
    start, twice = after_arrival(process), _deviation(process, once)
    times = np.asarray(times, float)
    later = expm((process.d0 + process.d1) * times[..., None, None]) @ twice
    return 1 + 2 * start @ once - 2 * (twice - later) @ start / times
