"""The synchronous server: it works only while every buffer holds a job, and a service takes one
job from each. Arrivals are Poisson and service is exponential.

The model is from Hur, "Performance Analysis of Queueing Systems with Synchronous Server".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mcq.analytic.chains import transient_law
from mcq.analytic.queues import Solution, require_stable
from mcq.analytic.stationary import stationary

__all__ = ["Buffers", "finite", "hur", "transient"]


@dataclass(frozen=True)
class Buffers:
    """A steady state. Arrays have a row a buffer, and `throughput` counts services."""

    number_pmf: np.ndarray
    throughput: float
    service: float

    @property
    def number(self) -> np.ndarray:
        return self.number_pmf @ np.arange(self.number_pmf.shape[1])

    @property
    def loss(self) -> np.ndarray:
        return self.number_pmf[:, -1]

    @property
    def response(self) -> np.ndarray:
        return self.number / self.throughput

    @property
    def wait(self) -> np.ndarray:
        return self.response - self.service

    @property
    def utilization(self) -> float:
        return self.throughput * self.service


def _rates(arrival_rates: Sequence[float], service_rate: float, capacity: int) -> sparse.csr_array:
    """Between the tuples of contents, numbered as `np.ravel_multi_index` does."""
    shape = (capacity + 1,) * len(arrival_rates)
    contents = np.indices(shape).reshape(len(shape), -1)
    strides = (capacity + 1) ** np.arange(len(shape))[::-1]
    moves = [
        *zip(contents < capacity, strides, arrival_rates, strict=True),
        (contents.all(0), -strides.sum(), service_rate),
    ]
    sources = [np.flatnonzero(possible) for possible, _, _ in moves]
    targets = [source + jump for source, (_, jump, _) in zip(sources, moves, strict=True)]
    rates = np.repeat([float(rate) for _, _, rate in moves], list(map(len, sources)))
    places = np.concatenate(sources), np.concatenate(targets)
    return sparse.csr_array((rates, places), shape=(math.prod(shape),) * 2)


def _marginals(joint: np.ndarray) -> np.ndarray:
    axes = range(joint.ndim)
    return np.array([joint.sum(tuple(other for other in axes if other != own)) for own in axes])


def finite(arrival_rates: Sequence[float], service_rate: float, capacity: int) -> Buffers:
    """The exact chain, of (capacity + 1) ** buffers states."""
    law = stationary(_rates(arrival_rates, service_rate, capacity))
    joint = law.reshape((capacity + 1,) * len(arrival_rates))
    busy = joint[(slice(1, None),) * joint.ndim].sum()
    return Buffers(_marginals(joint), float(busy) * service_rate, 1 / service_rate)


def transient(
    arrival_rates: Sequence[float],
    service_rate: float,
    capacity: int,
    times: Sequence[float],
    initial: Sequence[int] | None = None,
) -> np.ndarray:
    """The law of each buffer's content at `times`, shaped (buffers, times, levels)."""
    start = np.zeros((capacity + 1,) * len(arrival_rates))
    start[tuple(initial or [0] * start.ndim)] = 1
    rates = _rates(arrival_rates, service_rate, capacity)
    laws = transient_law(rates, start.ravel(), times, discrete=False)
    return np.stack([_marginals(law.reshape(start.shape)) for law in laws], axis=1)


def hur(arrival_rate: float, service_rate: float) -> Solution:
    """Hur's approximation for either of two buffers with equal arrival rates (eqs. 23 to 28).

    It is exact for a substitute: the M/G/1 queue whose service is an equal mix of exponential
    laws with the two rates. Hur takes that for the steady state of unbounded buffers, but
    they have none: their difference is a symmetric random walk, and the mean content grows like
    sqrt(arrival_rate · t / π). `throughput` counts services, and so is half of eq. 29.
    """
    load = arrival_rate / service_rate
    require_stable(load)
    root = math.sqrt(2 * load**2 - 2 * load + 1)

    def pmf(count: int) -> np.ndarray:
        n = np.arange(count)
        fast, slow = (
            (root - sign * load) * (2 * load / (2 * load + 1 + sign * root)) ** n
            for sign in (1, -1)
        )
        return (1 - load) / (4 * root) * (fast + slow)

    wait = (3 * load**2 - 2 * load + 3) / (2 * load * (1 - load)) / service_rate
    return Solution(arrival_rate, wait, 1 / service_rate, 1, number_pmf=pmf)
