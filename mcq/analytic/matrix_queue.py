"""MAP/PH/c/K, first come first served, by the matrix-geometric method.

A level is the number present. A phase is that of the arrivals, with the number of busy servers in
each phase of service. See Neuts, "Matrix-Geometric Solutions in Stochastic Models".
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mcq.analytic import levels, markovian
from mcq.analytic.levels import Level
from mcq.analytic.marked_chain import MarkedChain
from mcq.analytic.queues import Solution, require_stable

if TYPE_CHECKING:
    from mcq.distributions.matrices import Markovian, Phases

__all__ = ["MatrixQueue", "affordable"]

MOST_WORK = 3e8  # the sum over the levels of the cube of their phases: a tenth of a second
_LEVEL_OVERHEAD = 30  # a small level costs as much as one of so many phases
MOST_TAIL_PHASES = 256  # of the wait, as a matrix-exponential law
MOST_DEPARTURE_WORK = 3e6  # states times the square of a level's phases
_NEGLIGIBLE = 1e-13  # the probability of the levels that the departures' chain leaves out


def affordable(arrival: "Markovian", service: "Phases", servers: int, capacity: int | None) -> bool:
    kinds = len(service.initial)
    widest = len(arrival.d0) * math.comb(servers + kinds - 1, kinds - 1)
    count = servers / kinds + (30 if capacity is None else capacity - servers + 1)
    return count * max(widest, _LEVEL_OVERHEAD) ** 3 <= MOST_WORK


@lru_cache(maxsize=1024)
def _arrangements(busy: int, kinds: int) -> dict[tuple[int, ...], int]:
    """Each way for `busy` servers to be in the phases of service, as counts, with its number."""
    ways = combinations_with_replacement(range(kinds), busy) if kinds > 1 else [(0,) * busy]
    return {tuple(map(way.count, range(kinds))): i for i, way in enumerate(ways)}


def _one_fewer(busy: int, kinds: int) -> Iterator[tuple[int, int, int, int]]:
    """Each arrangement and phase with a server in it: the count there, and what is left without it."""
    fewer = _arrangements(busy - 1, kinds)
    for counts, number in _arrangements(busy, kinds).items():
        for phase, count in enumerate(counts):
            if count:
                yield (
                    number,
                    phase,
                    count,
                    fewer[(*counts[:phase], count - 1, *counts[phase + 1 :])],
                )


class _Servers(NamedTuple):
    """Rates between the arrangements of some number of busy servers, and of one fewer."""

    moves: np.ndarray
    ends: np.ndarray  # to one fewer
    starts: np.ndarray  # the chances from one fewer


def _servers(service: "Phases", busy: int) -> _Servers:
    kinds = len(service.initial)
    shape = kinds, len(_arrangements(busy, kinds)), len(_arrangements(busy - 1, kinds))
    leaves = np.zeros(shape)  # by phase: how many servers could leave it, and to what
    for number, phase, count, left in _one_fewer(busy, kinds):
        leaves[phase, number, left] = count
    enters = (leaves > 0).swapaxes(1, 2).astype(float)
    onwards = np.tensordot(service.generator, enters, 1)
    return _Servers(
        (leaves @ onwards).sum(0),
        np.tensordot(service.exits, leaves, 1),
        np.tensordot(service.initial, enters, 1),
    )


@dataclass(frozen=True)
class _Tail:
    """P(X > t) is `initial` exp(`generator` t) `closing`. No entry off the diagonal is negative."""

    initial: np.ndarray
    generator: np.ndarray
    closing: np.ndarray

    def __call__(self, t: float, /) -> float:
        from scipy.linalg import expm  # slow to import

        return max(float(self.initial @ expm(self.generator * t) @ self.closing), 0.0)

    def plus(self, other: "Phases") -> "_Tail":
        """The tail of the sum with an independent time."""
        ending = np.outer(-self.generator @ self.closing, other.initial)
        return _Tail(
            np.append(self.initial, (1 - self.initial @ self.closing) * other.initial),
            np.block([[self.generator, ending], [np.zeros_like(ending.T), other.generator]]),
            np.append(self.closing, np.ones(len(other.initial))),
        )


class MatrixQueue:
    """The steady state. `capacity` counts those in service; None is unbounded room."""

    def __init__(
        self, arrival: "Markovian", service: "Phases", servers: int, capacity: int | None = None
    ) -> None:
        self._arrival, self._service, self._capacity = arrival, service, capacity
        self._rate, self._mean = markovian.rate(arrival), service.moment(1)
        if capacity is None:
            require_stable(self._rate * self._mean / servers)
        self._count = servers
        self._busy = [_servers(service, busy) for busy in range(1, servers + 1)]
        self._waiting = self._level(servers + 1)
        self._first = [self._level(number) for number in range(servers + 1)]
        if capacity is None:
            self.steady = levels.solve(self._first, self._waiting)
        else:
            self.steady = levels.solve(self._up_to(capacity))

    def _level(self, number: int) -> Level:
        (d0, d1), count = self._arrival, self._count
        own = self._busy[min(number, count) - 1] if number else _Servers(*np.zeros((3, 1, 1)))
        same, phases = np.eye(len(own.moves)), np.eye(len(d0))
        return Level(
            np.kron(phases, own.ends @ own.starts if number > count else own.ends),
            np.kron(d0, same) + np.kron(phases, own.moves),
            np.kron(d1, self._busy[number].starts if number < count else same),
        )

    def _up_to(self, top: int) -> list[Level]:
        """The levels with room for `top`, at which an arrival only changes the phase."""
        found = self._first + [self._waiting] * (top - self._count)
        full = found.pop()
        return [*found, full._replace(within=full.within + full.up)]

    def _found_by_arrivals(self, laws: np.ndarray) -> np.ndarray:
        """From probabilities of a level's phases: the share of arrivals that find each arrangement."""
        by_phase = laws.reshape(*laws.shape[:-1], len(self._arrival.d0), -1)
        return self._arrival.d1.sum(1) @ by_phase / self._rate

    @cached_property
    def loss(self) -> float:
        full = self.steady.laws[-1] * (self._capacity is not None)
        return float(self._found_by_arrivals(full).sum())

    def solution(self) -> Solution:
        laws, growth, beyond = self.steady.laws, self.steady.growth, self.steady.beyond()
        waiting = sum(i * law.sum() for i, law in enumerate(laws[self._count :]))
        waiting += (laws[-1] @ growth @ beyond @ beyond).sum()
        throughput, tail = self._rate * (1 - self.loss), self._wait_tail()

        def number_pmf(count: int) -> np.ndarray:
            return np.array([law.sum() for law in self.steady.extended(count)])

        return Solution(
            throughput,
            float(waiting / throughput),
            self._mean,
            self._count,
            self.loss,
            self._departure_scv(),
            number_pmf,
            tail,
            tail.plus(self._service) if tail else None,
        )

    def _wait_tail(self) -> _Tail | None:
        """Whoever finds k waiting waits for k + 1 departures of servers that all stay busy."""
        busy, growth = self._busy[-1], self.steady.growth
        moves, restarts, size = busy.moves, busy.ends @ busy.starts, len(busy.moves)
        if self._capacity is not None:
            places = self._capacity - self._count
            if not 0 < places * size <= MOST_TAIL_PHASES:
                return None
            found = self._found_by_arrivals(np.array(self.steady.laws[self._count : -1]))
            generator = np.kron(np.eye(places), moves) + np.kron(np.eye(places, k=-1), restarts)
            return _Tail(found.ravel() / (1 - self.loss), generator, np.ones(places * size))
        if len(growth) * size > MOST_TAIL_PHASES:
            return None
        # Y(t), the sum over n of growth**n E P(n departures by t), follows Y' = Y moves + growth Y
        # restarts, where E takes phases to what arrivals find. Its rows are laid end to end.
        start = self._found_by_arrivals(np.eye(len(growth)))
        generator = np.kron(np.eye(len(growth)), moves) + np.kron(growth.T, restarts)
        weights = self.steady.laws[-1] @ self.steady.beyond()
        return _Tail(start.ravel(), generator, weights.repeat(size))

    def _departure_scv(self) -> float:
        """The time until the next departure is the same from all levels with no idle server."""
        laws, chain = self.steady.laws, self._up_to(self._count)
        after = [
            law @ level.down
            for law, level in zip(laws[1 : self._count + 1], chain[1:], strict=True)
        ]
        queued = sum(laws[self._count + 1 :], laws[-1] @ self.steady.growth @ self.steady.beyond())
        after.append(queued @ self._waiting.down)
        moments, times = [], [np.ones(len(level.within)) for level in chain]
        for _ in range(2):
            for number in reversed(range(len(chain))):
                level, top = chain[number], number == self._count
                later = 0 if top else level.up @ times[number + 1]
                times[number] = np.linalg.solve(-level.within, times[number] + later)
            moments.append(sum(map(np.dot, after, times)))
        return float(2 * moments[1] * sum(map(np.sum, after)) / moments[0] ** 2 - 1)

    def departures(self) -> MarkedChain | None:
        """The departures as the marked moves of a finite chain, or None if that is too large."""
        top, width = self._capacity, len(self.steady.growth)
        if top is None:
            decay = max(np.abs(np.linalg.eigvals(self.steady.growth)).max(), 1e-3)
            top = self._count + 2 + math.ceil(math.log(_NEGLIGIBLE) / math.log(decay))
        if top * max(width, 4) ** 3 > MOST_DEPARTURE_WORK:
            return None
        chain = self._up_to(top)
        law = self.steady.laws if self._capacity else levels.solve(chain).laws
        return MarkedChain(*levels.as_matrices(chain), np.concatenate(law))
