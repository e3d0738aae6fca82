"""The departure process of one server. A gap is the time between two departures."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mcq.analytic.inversion import Transform, invert_generating_function, invert_laplace
from mcq.analytic.queues import gm1, require_stable

if TYPE_CHECKING:
    from mcq.distributions import Distribution

__all__ = [
    "arrival_weight",
    "dispersion_for_intervals",
    "gap_tail",
    "gm1_gap_transform",
    "md1_gap_tail",
    "mg1_autocorrelation",
    "mg1_gap_transform",
]

GapTail = Callable[[np.ndarray], np.ndarray]  # P(gap > t), for an array of positive t


def gap_tail(transform: Transform) -> GapTail:
    """P(gap > t) from E[exp(-s gap)], for a smooth law."""
    return lambda t: invert_laplace(lambda s: (1 - transform(s)) / s, t).clip(0, 1)


def mg1_gap_transform(
    arrival_rate: float, service: "Distribution", empty: float | None = None
) -> Transform:
    """M/G/1: a service, after a wait for an arrival if the last departure left nobody behind.

    `empty` is the chance of that: one less the load, unless the room is bounded.
    """
    if empty is None:
        require_stable(arrival_rate * service.mean)
    idle = 1 - arrival_rate * service.mean if empty is None else empty
    return lambda s: service.laplace(s) * (1 - idle * s / (arrival_rate + s))


def md1_gap_tail(arrival_rate: float, service: float) -> GapTail:
    """M/D/1, whose gaps have an atom at the service time."""
    require_stable(load := arrival_rate * service)
    return lambda t: np.where(t < service, 1, (1 - load) * np.exp(load - arrival_rate * t))


def gm1_gap_transform(arrival: "Distribution", service_rate: float) -> Transform:
    """G/M/1: a service, after what is left of an interarrival time beyond an exponential stay."""
    decay = 1 / gm1(arrival, service_rate).response
    delayed = 1 - decay / service_rate

    def transform(s: np.ndarray) -> np.ndarray:
        idle = delayed + decay * (delayed - arrival.laplace(s)) / (s - decay)
        return idle * service_rate / (service_rate + s)

    return transform


def mg1_autocorrelation(arrival_rate: float, service: "Distribution", lags: int) -> np.ndarray:
    """The correlation of M/G/1's gaps at the lags 1 to `lags`.

    A gap depends on the past only through whether the departure before it emptied the system. So
    the covariance follows from E[gap; n left behind], carried forward by the embedded chain. See
    Daley, "The correlation structure of the output process of some single server queueing
    systems".
    """
    require_stable(load := arrival_rate * service.mean)

    def arrivals(z: np.ndarray) -> np.ndarray:
        return service.laplace(arrival_rate * (1 - z))

    during = invert_generating_function(arrivals, lags + 2)
    left = invert_generating_function(
        lambda z: (1 - load) * (1 - z) * arrivals(z) / (arrivals(z) - z), lags + 2
    )

    def serve(levels: np.ndarray, added: np.ndarray) -> np.ndarray:
        """One departure later. The highest level is dropped: it cannot empty in time."""
        waiting = np.append(levels[0] + levels[1], levels[2:])
        return np.convolve(waiting, added[: len(waiting)])[: len(waiting)]

    # In mean gaps, E[service; n arrive during it] is (n + 1) P(n + 1 arrive).
    weighted = np.arange(1, lags + 2) * during[1:]
    excess = serve(left, weighted) + (1 - load) * during[:-1] - left[:-1]
    covariances = np.empty(lags)
    for lag in range(lags):
        covariances[lag] = excess[0]
        excess = serve(excess, during)
    return covariances / (1 + load**2 * (service.squared_cv - 1))


def dispersion_for_intervals(scv: float, autocorrelation: ArrayLike) -> np.ndarray:
    """The index for windows of 1, 2, ... gaps, from their correlations at the lags 1, 2, ..."""
    twice_summed = np.append(0, np.cumsum(np.cumsum(np.asarray(autocorrelation))))
    return scv * (1 + 2 * twice_summed / np.arange(1, len(twice_summed) + 1))


def arrival_weight(
    load: float, arrival_scv: float, service_scv: float, window: ArrayLike
) -> np.ndarray:
    """How far the dispersion of G/G/1's departures has moved from the service's to the arrivals'.

    It rises from 0 to 1 with the `window`, in mean gaps. This is an approximation, from Whitt and
    You, "Heavy-traffic limit of the GI/GI/1 stationary departure process and its variance
    function".
    """
    require_stable(load)
    t = (1 - load) ** 2 * np.asarray(window, float) / (load * (arrival_scv + service_scv))
    beyond = special.erfc(np.sqrt(t / 2))
    bump = np.sqrt(2 * t / np.pi) * np.exp(-t / 2) * (1 + t)
    return ((2 * t - 1) * special.erf(np.sqrt(t / 2)) - t**2 * beyond + bump) / (2 * t)
