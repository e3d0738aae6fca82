"""Single servers in series, approximated through the dispersion of their flows.

Whitt and You, "A robust queueing network analyzer based on indices of dispersion".
"""

from collections.abc import Callable

import numpy as np

from mcq.analytic.departures import arrival_weight

__all__ = ["departure_dispersion", "wait"]

# The index of dispersion for counts, for windows that are measured in the flow's own mean gaps.
Dispersion = Callable[[np.ndarray], np.ndarray]


def departure_dispersion(
    arrivals: Dispersion, service: Dispersion, load: float, limits: tuple[float, float]
) -> Dispersion:
    """Short windows show the service, and long ones the arrivals, whose `limits` these are."""

    def departures(windows: np.ndarray) -> np.ndarray:
        weight = arrival_weight(load, *limits, windows)
        return weight * arrivals(windows) + (1 - weight) * service(windows)

    return departures


def wait(arrivals: Dispersion, load: float, service_mean: float, service_scv: float) -> float:
    """The mean wait, from the most that the work of any window exceeds its length by, in spread."""
    windows = np.geomspace(1e-3, 1e10, 261)
    spread = np.sqrt(2 * windows * (arrivals(windows).clip(0) + service_scv))
    work = service_mean * max((spread - windows * (1 - load) / load).max(), 0)
    return max(work / load - service_mean * (service_scv + 1) / 2, 0.0)
