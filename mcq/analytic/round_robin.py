"""Round robin with Poisson arrivals, exponential job sizes and an exponential quantum.

The model and the straight line are from Dattatreya's lecture slides for "Performance of Queuing
and Computer Networks".
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mcq.analytic.queues import require_stable
from mcq.errors import InputError

__all__ = ["ResponseCurve"]


@dataclass(frozen=True)
class ResponseCurve:
    """The mean response of a job, given its size."""

    arrival_rate: float
    service_rate: float
    quantum_rate: float

    def __post_init__(self) -> None:
        for name, rate in vars(self).items():
            if not 0 < rate < np.inf:
                raise InputError(f"{rate:g} is not a rate; give a finite one above 0.", name)
        require_stable(self.arrival_rate / self.service_rate)

    @property
    def wait(self) -> float:
        """The mean time to the first pass: one pass of each job that an arrival finds."""
        number = self.arrival_rate / (self.service_rate - self.arrival_rate)
        return number / (self.service_rate + self.quantum_rate)

    def line(self, size: ArrayLike) -> np.ndarray:
        """Dattatreya's approximation, in which every pass waits as long as the first.

        It is right on average over all sizes, but too low for long jobs, behind which others
        gather.
        """
        size = np.asarray(size, float)
        return size + (1 + self.quantum_rate * size) * self.wait

    def exact(self, size: ArrayLike) -> np.ndarray:
        """The exact curve. It tends to the slope of processor sharing, 1 / (1 - load)."""
        size = np.asarray(size, float)
        return self._curve(size, -np.expm1(-self._decay * size))

    def mean_size(self, low: ArrayLike, high: ArrayLike) -> np.ndarray:
        """Of the jobs with a size between `low` and `high`."""
        width = self.service_rate * np.subtract(high, low)
        return low + special.gammainc(2, width) / -np.expm1(-width) / self.service_rate

    def exact_between(self, low: ArrayLike, high: ArrayLike) -> np.ndarray:
        """The exact curve, averaged over the jobs with a size between `low` and `high`."""
        rate, decay, width = self.service_rate, self._decay, np.subtract(high, low)
        within = rate / (rate + decay) * np.expm1(-(rate + decay) * width) / np.expm1(-rate * width)
        settled = 1 - np.exp(-decay * np.asarray(low)) * within
        return self._curve(self.mean_size(low, high), settled)

    @property
    def _returning(self) -> float:
        """The chance that a pass ends with the quantum, not with the job."""
        return self.quantum_rate / (self.service_rate + self.quantum_rate)

    @property
    def _decay(self) -> float:
        return self._returning * (self.service_rate - self.arrival_rate)

    def _curve(self, size: np.ndarray, settled: np.ndarray) -> np.ndarray:
        """With x of a job's work done, the mean number m of others obeys m' = λ - decay · m, and
        quanta expire at rate α, each costing a pass of every other job. `settled` is
        1 - exp(-decay · size)."""
        first = self.wait * (self.quantum_rate + self.arrival_rate)
        last = self.arrival_rate / self._decay
        others = last * size + (first - last) * settled / self._decay
        return size + self.wait + self._returning * others
