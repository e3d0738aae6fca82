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
_LIGHT_LOAD, _TERMS_AT_LIGHT_LOAD = 0.05, 24  # below this load, each term is far below the last
_SERIES_ERROR = 1e-9


@dataclass(frozen=True)
class Equilibrium:
    """The station's steady state. The laws are None where they are not known."""

    throughput: float
    number: float
    loss: float = 0.0
    number_pmf: np.ndarray | None = None
    phase_pmf: np.ndarray | None = None  # rows: idle or away, in phase 1, in phase 2
    waiting: float = math.nan  # by itself, since at light load `number` holds none of its digits

    @property
    def response(self) -> float:
        return self.number / self.throughput

    @property
    def wait(self) -> float:
        return self.waiting / self.throughput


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
    loss, waiting = pmf[-1] * births[-1] / (pmf @ births), pmf @ (n - np.minimum(n, servers))
    return Equilibrium(pmf @ deaths, pmf @ n, loss, pmf, waiting=waiting)


def general_service(population: int, think_rate: float, service: "Distribution") -> Equilibrium:
    """M/G/1//N, from Takács, "Introduction to the Theory of Queues"."""
    k = np.arange(1, population)
    undisturbed = service.laplace(k * think_rate).real.clip(1e-300, 1 - 1e-16)
    terms = np.log((population - k) / k) + np.log1p(-undisturbed) - np.log(undisturbed)
    served = special.logsumexp(np.append(0, np.cumsum(terms)))  # the log of those a busy period
    busy = special.expit(served + math.log(population * think_rate * service.mean))
    throughput = busy / service.mean
    if population * think_rate * service.mean < _LIGHT_LOAD:
        wait = _wait_at_light_load(population, think_rate, service)
        throughput = population / (1 / think_rate + wait + service.mean)
    else:
        wait = (population - 1) * service.mean + math.expm1(-served) / think_rate
    return Equilibrium(throughput, throughput * (wait + service.mean), waiting=throughput * wait)


def _wait_at_light_load(population: int, think_rate: float, service: "Distribution") -> float:
    """The same formula, with the terms of first order in the load cancelled beforehand."""
    k = np.arange(1, min(population, _TERMS_AT_LIGHT_LOAD))
    if not len(k):
        return 0.0
    load, curvature = (
        k * think_rate * service.mean,
        _transform_above_tangent(service, k * think_rate),
    )
    undisturbed = 1 - load + curvature
    terms = np.cumprod((population - k) / k * (load - curvature) / undisturbed)
    first_term_excess = (load * (load - curvature) - curvature)[0] / undisturbed[0]
    waiting = (population - 1) * (load[0] * terms.sum() - first_term_excess) - terms[1:].sum()
    return waiting / (1 + terms.sum()) / think_rate


def _transform_above_tangent(law: "Distribution", s: np.ndarray) -> np.ndarray:
    """E[exp(-sX) - 1 + sX], without cancellation."""
    from mcq.distributions.tabulated import tabulate  # the other formulas load without JAX

    if law.tail_index > 5 and s[-1] ** 3 * law.moment(5) < _SERIES_ERROR * law.moment(2):
        return np.sum([(-s) ** n * law.moment(n) / math.factorial(n) for n in (2, 3, 4)], axis=0)
    if (table := tabulate(law)) is None:
        return law.laplace(s).real - 1 + s * law.mean
    y = s[:, None] * table.values
    return np.where(y < 1e-4, y * y / 2 * (1 - y / 3), np.expm1(-y) + y) @ table.probabilities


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
    waiting = (pmf[_IDLE] + pmf[_SECOND]) @ n + pmf[_FIRST] @ (n - 1)
    return Equilibrium(think_rate * levels @ (population - n), levels @ n, 0, levels, pmf, waiting)
