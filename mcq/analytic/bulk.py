"""One exponential server that takes Poisson arrivals in batches.

The rule is that of Neuts, "A general class of bulk queues with Poisson input": a service starts
once `min_batch` wait, and takes up to `max_batch`. While the server is busy, the number waiting is
geometric, so the chain is solved by one root.
"""

import math

import numpy as np

from mcq.analytic.queues import require_stable

__all__ = ["BulkService"]


class BulkService:
    """The steady state of M/M(a, b)/1. `max_batch` may be inf."""

    def __init__(
        self, arrival_rate: float, service_rate: float, min_batch: int, max_batch: float
    ) -> None:
        self._offered = arrival_rate / service_rate
        if max_batch < math.inf:
            require_stable(self._offered / max_batch)
        self._arrival_rate, self._service_rate = arrival_rate, service_rate
        self._min_batch, self._max_batch = min_batch, max_batch
        self._log_ratio = _log_ratio(self._offered, max_batch)
        ratio, rest = math.exp(self._log_ratio), -math.expm1(self._log_ratio)
        # Relative to the chance of a busy server with nobody waiting.
        idle = -np.expm1(self._log_ratio * np.arange(1, min_batch + 1)) / rest / self._offered
        self._none_waiting = 1 / (idle.sum() + 1 / rest)
        self._idle = idle * self._none_waiting  # with 0 to `min_batch` - 1 waiting
        self.utilization = self._none_waiting / rest
        waiting = self._idle @ np.arange(min_batch) + self.utilization * ratio / rest
        self.wait = waiting / arrival_rate
        self.response = self.wait + 1 / service_rate
        self.batch_size = self._offered / self.utilization

    def number_pmf(self, count: int) -> np.ndarray:
        """The law of the number present, those in service included, on 0 to `count` - 1."""
        levels, offered = np.arange(count + self._min_batch), self._offered
        # How often a service starts with so many present, per mean service.
        starts = self._none_waiting * np.exp(self._log_ratio * levels) * (levels >= self._min_batch)
        starts[self._min_batch] += offered * self._idle[-1]
        law = np.zeros(len(levels))
        for level in range(self._min_batch, count):
            law[level] = (starts[level] + offered * law[level - 1]) / (1 + offered)
        law[: self._min_batch] = self._idle
        return law[:count]

    def wait_tail(self, t: float) -> float:
        """P(wait > t), if `min_batch` is 1: the full batches ahead are geometric in number."""
        if self._min_batch > 1:
            return math.nan
        decay = -math.expm1(self._log_ratio * self._max_batch) * self._service_rate
        return self.utilization * math.exp(-decay * t)


def _log_ratio(offered: float, most: float) -> float:
    """The logarithm of the r in (0, 1) for which r + r² + ... + r**most is `offered`."""
    from scipy.optimize import brentq  # slow to import, and rarely needed

    unlimited = -math.log1p(1 / offered)

    def excess(log: float) -> float:
        return -math.expm1(log * most) / math.expm1(-log) - offered

    if excess(unlimited) >= 0 or most == math.inf:
        return unlimited
    return brentq(excess, unlimited, -1e-300, xtol=1e-300, rtol=1e-14, maxiter=500)
