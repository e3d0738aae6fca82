"""A fixed population that alternates between thinking and one station."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from mcq.analytic.stationary import explore, stationary
from mcq.errors import InputError

if TYPE_CHECKING:
    from mcq.distributions import Distribution

__all__ = ["Equilibrium", "general_service", "markovian", "rendezvous"]

_IDLE, _FIRST, _SECOND = range(3)


@dataclass(frozen=True)
class Equilibrium:
    """The station's steady state. The laws are None where they are not known."""

    throughput: float
    number: float
    loss: float = 0.0
    number_pmf: np.ndarray | None = None
    phase_pmf: np.ndarray | None = None  # rows: idle or away, in phase 1, in phase 2

    @property
    def response(self) -> float:
        return self.number / self.throughput


def markovian(
    population: int,
    think_rate: float,
    service_rate: float,
    servers: float = 1,
    capacity: int | None = None,
) -> Equilibrium:
    """M/M/c/K//N. A customer who is refused thinks again.

    With unbounded room it holds for any law of the think time, and if nobody ever waits, for any
    two laws: Kelly, "Reversibility and Stochastic Networks". With one server of the mean of both
    phases, it is Le Ny and Woodside's approximation to a rendezvous server.
    """
    n = np.arange(min(population, capacity or population) + 1)
    births, deaths = (population - n) * think_rate, np.minimum(n, servers) * service_rate
    pmf = special.softmax(np.append(0, np.cumsum(np.log(births[:-1] / deaths[1:]))))
    return Equilibrium(pmf @ deaths, pmf @ n, pmf[-1] * births[-1] / (pmf @ births), pmf)


def general_service(population: int, think_rate: float, service: "Distribution") -> Equilibrium:
    """M/G/1//N, from Takács, "Introduction to the Theory of Queues"."""
    k = np.arange(1, population)
    undisturbed = service.laplace(k * think_rate).real.clip(1e-300, 1 - 1e-16)
    terms = np.log((population - k) / k) + np.log1p(-undisturbed) - np.log(undisturbed)
    served = special.logsumexp(np.append(0, np.cumsum(terms)))  # the log of those a busy period
    busy = special.expit(served + math.log(population * think_rate * service.mean))
    throughput = busy / service.mean
    return Equilibrium(throughput, population - throughput / think_rate)


def rendezvous(
    population: int,
    think_rate: float,
    phase1_rate: float,
    phase2_rate: float,
    phase2_probability: float = 1.0,
    vacation_rate: float = math.inf,
) -> Equilibrium:
    """The chain on (number present, phase), all times being exponential; inf is no time at all.

    Le Ny and Woodside, "Performance modelling of queues with rendezvous service", section 5. The
    rates are built from the model, since several of the printed balance equations are wrong.
    """
    chance = phase2_probability if phase2_rate < math.inf else 0.0
    if phase1_rate == math.inf and not chance:
        raise InputError("is infinite, and there is no phase 2; give either a rate.", "phase1_rate")
    State = tuple[int, int]

    def look(n: int, rate: float) -> Iterator[tuple[State, float]]:
        """The server turns to the queue. A first phase of no time may pass several customers."""
        while n and phase1_rate == math.inf and rate > 0:
            n -= 1
            yield (n, _SECOND), rate * chance
            rate *= 1 - chance
        yield (n, _FIRST if n else _IDLE), rate

    def moves(state: State) -> Iterator[tuple[State, float]]:
        n, phase = state
        arriving = (population - n) * think_rate
        if phase == _IDLE and vacation_rate == math.inf:
            yield from look(1, arriving)
            return
        yield (n + 1, phase), arriving
        if phase == _FIRST:
            yield (n - 1, _SECOND), phase1_rate * chance
            yield from look(n - 1, phase1_rate * (1 - chance))
        else:
            yield from look(n, phase2_rate if phase == _SECOND else vacation_rate)

    states, rates = explore((0, _IDLE), moves)
    pmf = np.zeros((3, population + 1))
    pmf.T[tuple(np.array(states).T)] = stationary(rates)
    levels, n = pmf.sum(axis=0), np.arange(population + 1)
    return Equilibrium(think_rate * levels @ (population - n), levels @ n, 0.0, levels, pmf)
