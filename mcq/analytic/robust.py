"""A single server, approximated through the index of dispersion for counts of its arrivals.

Whitt and You, "A robust queueing network analyzer based on indices of dispersion". Windows are
measured in mean gaps.
"""

import numpy as np

from mcq.analytic.departures import arrival_weight

__all__ = ["WINDOWS", "departure_dispersion", "wait"]

WINDOWS = np.geomspace(1e-3, 1e10, 157)  # at which `wait` needs the arrivals' index
FLUID_WINDOW = 16  # from here the indices for counts and for intervals are nearly the same


def departure_dispersion(
    windows: np.ndarray,
    arrivals: np.ndarray,
    service: np.ndarray,
    load: float,
    limits: tuple[float, float],
) -> np.ndarray:
    """Short windows show the index of the service, and long ones that of the arrivals.

    `limits` are those of the arrivals' index and of the service's, as the window grows.
    """
    weight = arrival_weight(load, *limits, windows)
    return weight * arrivals + (1 - weight) * service


def wait(arrivals: np.ndarray, load: float, service_mean: float, service_scv: float) -> float:
    """The mean wait, from the window whose spread of work most exceeds its spare time."""
    spread = np.sqrt(2 * WINDOWS * (arrivals.clip(0) + service_scv))
    work = service_mean * max((spread - WINDOWS * (1 - load) / load).max(), 0)
    return max(work / load - service_mean * (service_scv + 1) / 2, 0.0)
