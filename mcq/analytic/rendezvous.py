"""One rendezvous server with Poisson arrivals: M/G+G/1.

Le Ny and Woodside, "Performance modelling of queues with rendezvous service". The customer leaves
after `phase1`. With `phase2_probability`, the server then works on through `phase2`. With a
`vacation`, it takes absences for as long as it finds nobody waiting, as in Skinner, "A priority
queueing system with server-walking time".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mcq.analytic.inversion import Transform, invert_generating_function, invert_laplace
from mcq.analytic.queues import require_stable

if TYPE_CHECKING:
    from mcq.distributions import Distribution

__all__ = ["Server", "interdeparture_transform"]

_NOISE = 1e-13  # what the inversion makes of a probability of zero


@dataclass(frozen=True)
class Server:
    """The steady state, for any laws. Equation numbers are Le Ny and Woodside's."""

    arrival_rate: float
    phase1: "Distribution"
    phase2: "Distribution"
    phase2_probability: float = 1.0
    vacation: "Distribution | None" = None

    def __post_init__(self) -> None:
        require_stable(self.utilization)

    @classmethod
    def of(cls, station: Any, arrival_rate: float) -> "Server":
        """For a `Rendezvous` model."""
        chance = station.phase2_probability
        return cls(arrival_rate, station.phase1, station.phase2, chance, station.vacation)

    @property
    def utilization(self) -> float:
        return self.arrival_rate * (self.phase1.mean + self._second_moment(1))

    @property
    def wait(self) -> float:
        queueing = self.arrival_rate * self._service_square / (2 * (1 - self.utilization))
        return queueing + (residual_life(self.vacation) if self.vacation else 0)

    @property
    def response(self) -> float:
        """Equation 2 or, with vacations, equation 1."""
        return self.wait + self.phase1.mean

    @property
    def number(self) -> float:
        return self.arrival_rate * self.response

    def wait_tail(self, t: float) -> float:
        """P(wait > t), by inversion; accurate for smooth laws."""
        if t == 0:
            return 1.0 if self.vacation else self.utilization
        return _tail(self._wait, t)

    def response_tail(self, t: float) -> float:
        """P(response > t), by inversion; accurate for smooth laws."""
        if self.phase1.mean == 0:
            return self.wait_tail(t)
        return _tail(lambda s: self._wait(s) * self.phase1.laplace(s), t) if t > 0 else 1.0

    def phase_pmf(self, levels: int) -> np.ndarray:
        """p(n, phase), shaped (3, levels): the server is idle or away, in phase 1, in phase 2.

        Those present are the ones who arrived since the customer last taken into service did. For
        exponential phases this gives equations 3 and 4 (M+M) and 14 and 15 (M+αM), whose p(0, 1)
        is the idle state.
        """
        rate = self.arrival_rate

        def generating(z: np.ndarray, phase: int) -> np.ndarray:
            s = rate * (1 - z)
            if phase == 0:
                return (1 - self.utilization) * self._absence(s)
            first = self.phase1.laplace(s)
            elapsed = z * (1 - first) if phase == 1 else first * (1 - self._second(s))
            return rate * self._wait(s) * elapsed / s

        rows = [invert_generating_function(partial(generating, phase=i), levels) for i in range(3)]
        return np.where(np.array(rows) > _NOISE, rows, 0)

    def number_pmf(self, levels: int) -> np.ndarray:
        """p(n); equation 16 for M+αM."""
        return self.phase_pmf(levels).sum(axis=0)

    def interdeparture_transform(self, s: ArrayLike) -> np.ndarray:
        """E[exp(-s D)] of the time D between departures: equation 8, extended to vacations.

        D is a second phase and a first, with a pause between them if nobody is waiting by then.
        """
        s, rate = np.asarray(s), self.arrival_rate
        if self.vacation is None:
            pauses, rest = 1 - self.utilization, s / (s + rate)
        else:
            away = self.vacation.laplace
            pauses = (1 - self.utilization) * (1 - away(rate).real) / (rate * self.vacation.mean)
            rest = (1 - away(s)) / (1 - away(s + rate))
        unbroken = self._second(s + rate) / self._second(rate).real
        return self.phase1.laplace(s) * (self._second(s) - pauses * unbroken * rest)

    def interdeparture_density(self, t: ArrayLike) -> np.ndarray:
        """The density at t > 0, by inversion; accurate for smooth laws."""
        return invert_laplace(self.interdeparture_transform, t)

    @property
    def interdeparture_moments(self) -> tuple[float, float]:
        """E[D] and E[D²], from the derivatives of the transform at zero."""
        rate = self.arrival_rate
        before = _slope(self._second, rate) / float(self._second(rate).real)
        if self.vacation is None:
            pause = 1 / rate
        else:
            away = self.vacation.laplace
            pause = residual_life(self.vacation) + _slope(away, rate) / float(1 - away(rate).real)
        paused = (1 - self.utilization) / rate
        return 1 / rate, self._service_square + 2 * paused * (before + pause + self.phase1.mean)

    @property
    def departure_scv(self) -> float:
        mean, square = self.interdeparture_moments
        return square / mean**2 - 1

    def _second_moment(self, k: int) -> float:
        return self.phase2_probability and self.phase2_probability * self.phase2.moment(k)

    @property
    def _service_square(self) -> float:
        cross = 2 * self.phase1.mean * self._second_moment(1)
        return self.phase1.moment(2) + cross + self._second_moment(2)

    def _second(self, s: ArrayLike) -> np.ndarray:
        return 1 - self.phase2_probability * (1 - self.phase2.laplace(s))

    def _absence(self, s: np.ndarray) -> np.ndarray:
        if self.vacation is None:
            return np.ones_like(s)
        return (1 - self.vacation.laplace(s)) / (s * self.vacation.mean)

    def _wait(self, s: np.ndarray) -> np.ndarray:
        work = self.arrival_rate * (1 - self.phase1.laplace(s) * self._second(s))
        return (1 - self.utilization) * s / (s - work) * self._absence(s)


def interdeparture_transform(
    arrival_rate: float,
    phase1: "Distribution",
    phase2: "Distribution",
    phase2_probability: float = 1.0,
    vacation: "Distribution | None" = None,
) -> Transform:
    """Equation 8, as a function of complex s."""
    server = Server(arrival_rate, phase1, phase2, phase2_probability, vacation)
    return server.interdeparture_transform


def residual_life(law: "Distribution") -> float:
    """The mean time that is left of an interval which is met at a random moment."""
    return law.moment(2) / (2 * law.mean) if law.mean < math.inf else math.inf


def _slope(transform: Callable[[ArrayLike], np.ndarray], s: float) -> float:
    """E[X exp(-s X)], by a step along the imaginary axis, which does not cancel."""
    step = 1e-5 * s
    return float(-transform(complex(s, step)).imag / step)


def _tail(transform: Transform, t: float) -> float:
    return max(float(invert_laplace(lambda s: (1 - transform(s)) / s, t)), 0.0)
