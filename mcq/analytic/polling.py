"""Cyclic polling systems with Poisson arrivals, and the M/G/1 queue with Bernoulli vacations.

A switchover follows each visit, and the server keeps cycling while all queues are empty. Zero
switchovers are the limit of constant ones. A system with no steady state raises ArithmeticError.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

__all__ = [
    "Station",
    "branching_waits",
    "conservation_weights",
    "conserved_sum",
    "cycle_time",
    "is_stable",
    "oohara_waits",
    "symmetric_wait",
    "vacation_wait",
]


class Moments(Protocol):
    @property
    def mean(self) -> float: ...
    def moment(self, k: int) -> float: ...


class Station(NamedTuple):
    """One queue. After a service, its visit goes on with probability `p` if anyone waits: 1 is
    exhaustive and 0 is 1-limited. A `gated` queue has p = 1."""

    rate: float
    service: Moments
    switchover: Moments
    p: float = 1.0
    gated: bool = False

    @property
    def load(self) -> float:
        return self.rate * self.service.mean


def is_stable(system: Sequence[Station]) -> bool:
    """Fricker and Jaïbi, "Monotonicity and stability of periodic polling models".

    It also holds for K-limited service, with p = 1 - 1/K.
    """
    load, lap = _load(system), _lap(system)
    return all(load + s.rate * lap * (1 - s.p) < 1 for s in system)


def cycle_time(system: Sequence[Station]) -> float:
    """The mean time between two visits to a queue."""
    if not is_stable(system):
        raise ArithmeticError("the polling system has no steady state")
    return _lap(system) / (1 - _load(system))


def conservation_weights(system: Sequence[Station]) -> np.ndarray:
    """The weight of each mean wait in `conserved_sum`."""
    cycle = cycle_time(system)
    return np.array([s.load * (1 - s.rate * cycle * (1 - s.p)) for s in system])


def conserved_sum(system: Sequence[Station]) -> float:
    """The weighted sum of the mean waits. It is not exact for K-limited service with K > 1.

    Boxma and Groenendijk, "Pseudo-conservation laws in cyclic-service systems"; for Bernoulli
    schedules, Tedijanto, "Exact results for the cyclic-service queue with a Bernoulli schedule".
    """
    cycle, load, lap = cycle_time(system), _load(system), _lap(system)
    work = load * sum(s.rate * s.service.moment(2) for s in system) / (2 * (1 - load))
    left = sum(s.load**2 * (1 if s.gated else 1 - 2 * s.p) for s in system)
    return work + load * (_residual_lap(system) - lap / 2) + cycle * (load + left) / 2


def symmetric_wait(system: Sequence[Station]) -> float:
    """The mean wait when all queues are alike, as the conservation law then gives it."""
    return conserved_sum(system) / float(conservation_weights(system).sum())


def vacation_wait(rate: float, service: Moments, vacation: Moments, p: float = 1.0) -> float:
    """The mean wait in M/G/1 whose server leaves for a vacation whenever it finds nobody, and
    with probability 1 - p after any service.

    Servi, "Average delay approximation of M/G/1 cyclic service queues with Bernoulli schedules".
    """
    alone = Station(rate, service, vacation, p)
    return _vacation_wait(alone, vacation.mean, _residual_lap([alone]))


def _vacation_wait(queue: Station, vacation: float, residual: float) -> float:
    leaving = queue.rate * (1 - queue.p) * vacation
    if queue.load + leaving >= 1:
        raise ArithmeticError("the vacation queue has no steady state")
    ahead = queue.rate * queue.service.moment(2) / 2 + leaving * (queue.service.mean + residual)
    return residual + ahead / (1 - queue.load - leaving)


def oohara_waits(first: Station, second: Station) -> tuple[float, float]:
    """Approximate mean waits at two queues, of which the second is 1-limited.

    Oohara, Takahashi and Takenaka, "A two-queue cyclic-service system with mixed K-limited and
    1-limited discipline". The first queue is taken for a vacation queue with p = 1 - 1/K, and
    the conservation law gives the second. A vacation is a lap and perhaps a service at the
    *second* queue: the paper prints its moments with the first queue's indices, but computes
    its table as here.
    """
    if second.p != 0 or first.gated or second.gated:
        raise ValueError("the second queue must have p = 0, and neither may be gated")
    system = first, second
    weights, lap, idle = conservation_weights(system), _lap(system), 1 - _load(system)
    stretch = 1 + second.load / idle  # a vacation over a lap
    serving = second.rate * (lap * second.service.mean + second.service.moment(2) / 2) / idle
    wait = _vacation_wait(first, lap * stretch, (_residual_lap(system) + serving) / stretch)
    return wait, float((conserved_sum(system) - weights[0] * wait) / weights[1])


def branching_waits(system: Sequence[Station]) -> np.ndarray:
    """The exact mean waits in any mix of exhaustive and gated queues.

    These are the buffer occupancy equations (Takagi, "Analysis of Polling Systems"). A queue's
    content is Poisson over a window of time: since its last gate, or since it was last emptied.
    A cycle maps the windows' second moments linearly, so they solve a Lyapunov equation.
    """
    if any(s.p != 1 for s in system):
        raise ValueError("every queue must be exhaustive or gated")
    cycle_time(system)
    count = len(system)
    source, growth = np.zeros((count, count)), np.eye(count)
    _cycle(system, source)
    for i, station in enumerate(system):
        _visit(growth, i, station)
    own = _cycle(system, _lyapunov(growth, source))
    return np.array(
        [
            (1 + s.load) * residual
            if s.gated
            else residual + s.rate * s.service.moment(2) / (2 * (1 - s.load))
            for s, residual in zip(system, own, strict=True)
        ]
    )


def _visit(windows: np.ndarray, i: int, station: Station) -> None:
    """In place, along the first axis: a visit closes its own window and lengthens the others."""
    length = windows[i] * (station.load if station.gated else station.load / (1 - station.load))
    windows += length
    windows[i] = length if station.gated else 0


def _cycle(system: Sequence[Station], second: np.ndarray) -> list[float]:
    """Take the second moments through a cycle, in place. Returns each queue's mean residual
    window at its own visit. Moments are per unit of lap, so that a lap of zero is no exception."""
    lap, idle = _lap(system), 1 - _load(system)
    shares = np.array([s.switchover.mean / lap if lap else 1 / len(system) for s in system])
    visits = np.array([s.load / idle for s in system])
    mean = np.cumsum((shares + visits)[::-1])[::-1] - visits * [not s.gated for s in system]
    residuals = []
    for i, s in enumerate(system):
        residuals.append(second[i, i] / (2 * mean[i]))
        noise = mean[i] * s.rate * s.service.moment(2) / (1 if s.gated else (1 - s.load) ** 3)
        for moments in (mean, second, second.T):
            _visit(moments, i, s)
        second += noise
        if not s.gated:
            second[i] = second[:, i] = 0
        if lap:
            second += s.switchover.mean * (mean + mean[:, None]) + s.switchover.moment(2) / lap
        mean += shares[i]
    return residuals


def _lyapunov(growth: np.ndarray, source: np.ndarray) -> np.ndarray:
    """X = G X G' + S by doubling. No term is negative, so small entries stay accurate."""
    for _ in range(64):
        step = growth @ source @ growth.T
        source, growth = source + step, growth @ growth
        if (step <= 1e-16 * source).all():
            return source
    raise ArithmeticError("the buffer occupancy equations did not converge")


def _load(system: Sequence[Station]) -> float:
    return sum(s.load for s in system)


def _lap(system: Sequence[Station]) -> float:
    return sum(s.switchover.mean for s in system)


def _residual_lap(system: Sequence[Station]) -> float:
    lap = _lap(system)
    variance = sum(max(s.switchover.moment(2) - s.switchover.mean**2, 0) for s in system)
    return (lap + variance / lap) / 2 if lap else 0.0
