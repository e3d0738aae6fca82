"""Queues that contend for a slotted server.

Apostolopoulos, "Resource sharing among N conflicting queues: queue size distribution and response
measures". `access` lists p(1) to p(N): with i queues active, each wins the slot with probability
p(i). An arrival is refused if its queue was full at the start of the slot.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from mcq.analytic.chains import long_run_law, transient_law
from mcq.analytic.stationary import stationary

__all__ = ["Measures", "aloha", "exact", "fair", "tagged_queue", "transient", "unbounded"]

MOST_STATES = 6000
MOST_CAPACITY = 200
MOST_TAGGED_STATES = 1000


class Measures(NamedTuple):
    """At slot starts. `number` and its law are of one queue; `throughput` is of all together."""

    number_pmf: np.ndarray
    number: float
    active: float
    throughput: float
    wait: float
    response: float
    loss: float


def fair(queues: int) -> np.ndarray:
    """p(i) = 1 / i: no slot is wasted."""
    return 1 / np.arange(1, queues + 1)


def aloha(queues: int) -> np.ndarray:
    """Each of i active queues sends with probability 1 / i, and wins if no other does."""
    i = np.arange(1, queues + 1)
    return (1 - 1 / i) ** (i - 1) / i


def _measures(pmf: np.ndarray, active: float, throughput: float, queues: int) -> Measures:
    if not throughput > 0:
        raise ArithmeticError("no job is ever served")
    number = pmf @ np.arange(len(pmf))
    response = number * queues / throughput
    return Measures(pmf, number, active, throughput, max(response - 1, 0), response, pmf[-1])


def unbounded(access: ArrayLike, arrival: float) -> dict[str, float]:
    """What is known exactly of stable queues without a capacity.

    If no slot is wasted, all jobs together form one queue with binomial arrivals and a service of
    one slot (Bruneel and Kim, "Discrete-Time Models for Communication Systems Including ATM").
    """
    queues = np.size(access)
    load = queues * arrival
    found = {"throughput": load, "utilization": load, "loss": 0.0}
    if np.allclose(access, fair(queues), rtol=1e-12, atol=0):
        wait = (load - arrival) / (2 * (1 - load))
        found.update(wait=wait, response=wait + 1, number=arrival * (wait + 1))
    return found


def _binomial(trials: np.ndarray, successes: np.ndarray, chance: float) -> np.ndarray:
    hits = np.clip(successes, 0, trials)
    ways = -np.log(trials + 1) - special.betaln(hits + 1, trials - hits + 1)
    logs = ways + special.xlogy(hits, chance) + special.xlog1py(trials - hits, -chance)
    return np.where(hits == successes, np.exp(logs), 0)


def tagged_queue(
    access: ArrayLike, capacity: int, arrival: float, *, iterations: int = 1000
) -> Measures:
    """The paper's approximation: a chain on one queue's length and the number of active queues.

    Another queue that is served falls empty with the probability t0(i) that the tagged one would
    (eq. 9), and t0 is iterated to a fixed point. If none is reached, ArithmeticError is raised.
    """
    chances = np.append(0, access)
    queues, levels = len(chances) - 1, capacity + 1
    if queues * levels > MOST_TAGGED_STATES:
        raise ArithmeticError(
            f"the approximation has {queues * levels:,} states, over the limit of "
            f"{MOST_TAGGED_STATES:,}"
        )
    others, length = np.divmod(np.arange(queues * levels), levels)
    active = others + (length > 0)
    wins, loses = chances[active] * (length > 0), chances[active] * others
    before = np.arange(queues)[:, None]
    joined, one_left = (
        _binomial(queues - 1 - before, before.T - before + gone, arrival) for gone in (0, 1)
    )
    joins = np.append(np.full(capacity, arrival), 0)
    waiting = np.diag(1 - joins) + np.diag(joins[:-1], 1)
    served = np.diag(1 - joins[1:], -1) + np.diag(joins)
    stays, empties = np.kron(joined, waiting), np.kron(one_left, waiting)
    won = wins[:, None] * np.kron(joined, served)
    wasted = np.maximum(1 - wins - loses, 0)

    last_job, law = np.full(queues + 1, 1.0 if capacity == 1 else 0.5), np.zeros(len(length))
    for _ in range(iterations):
        ends = loses * last_job[active]
        steps = won + (wasted + (loses - ends))[:, None] * stays + ends[:, None] * empties
        earlier, law = law, _settled(steps)
        if np.abs(law - earlier).sum() < 1e-11:
            return _measures(np.bincount(length, law), law @ active, queues * law @ wins, queues)
        one, any_ = (np.bincount(active, law * jobs) for jobs in (length == 1, length > 0))
        np.divide((1 - joins[1]) * one, any_, out=last_job, where=any_ > 0)
    raise ArithmeticError(f"the tagged-queue iteration did not converge in {iterations} rounds")


def _settled(steps: np.ndarray) -> np.ndarray:
    try:
        return stationary(steps)
    except ArithmeticError:  # at the heaviest loads, the system is never empty again
        return long_run_law(steps)


class _States:
    """The ways to fill some queues. Column k - 1 of `longer` counts those with k jobs or more."""

    def __init__(self, queues: int, capacity: int) -> None:
        self.terms = np.array(
            [
                [math.comb(count + k - 1, k) for count in range(queues + 1)]
                for k in range(capacity, 0, -1)
            ]
        )
        ways = itertools.combinations_with_replacement(range(queues, -1, -1), capacity)
        self.longer = np.array(list(ways))[::-1]  # in the order of `index`
        self.counts = -np.diff(self.longer, prepend=queues, append=0)  # of queues at each length

    def index(self, longer: np.ndarray) -> np.ndarray:
        return self.terms[np.arange(len(self.terms)), longer].sum(axis=-1)

    def arrivals(self, chance: float) -> sparse.csr_array:
        """A slot without service: at each length, a binomial number of queues grows."""
        size = len(self.longer)
        source, target, weight = np.arange(size), np.zeros(size, int), np.ones(size)
        numbers = np.arange(self.counts.max() + 1)
        binomial = _binomial(numbers[:, None], numbers, chance)
        for k, terms in enumerate(self.terms):
            ways = self.counts[source, k] + 1
            grown = np.arange(ways.sum()) - np.repeat(ways.cumsum() - ways, ways)
            source, target, weight = source.repeat(ways), target.repeat(ways), weight.repeat(ways)
            target += terms[self.longer[source, k] + grown]
            weight *= binomial[self.counts[source, k], grown]
        return sparse.csr_array((weight, (source, target)), shape=(size, size))


def _chain(access: ArrayLike, capacity: int, arrival: float) -> tuple[_States, sparse.csr_array]:
    """The queues are exchangeable, so counting them by length is an exact chain."""
    chances = np.append(0, access)
    queues = len(chances) - 1
    if capacity > MOST_CAPACITY or math.comb(queues + capacity, capacity) > MOST_STATES:
        raise ArithmeticError(
            f"the exact chain for {queues} queues of capacity {capacity} is over the limit of "
            f"{MOST_STATES:,} states and a capacity of {MOST_CAPACITY}"
        )
    states, rest = _States(queues, capacity), _States(queues - 1, capacity)
    active, rest_grows = states.longer[:, 0], rest.arrivals(arrival).tocoo()
    wasted = 1 - active * chances[active]
    steps = sparse.diags_array(np.where(wasted > 1e-15, wasted, 0)) @ states.arrivals(arrival)
    # The state that each state of the other queues makes with a winner of each length.
    joined = [states.index(rest.longer + (np.arange(capacity) < n)) for n in range(capacity + 1)]
    for length in range(1, capacity + 1):
        source = joined[length][rest_grows.row]
        wins = rest_grows.data * states.counts[source, length] * chances[active[source]]
        refills = arrival * (length < capacity)
        for after, chance in ((length - 1, 1 - refills), (length, refills)):
            places = source, joined[after][rest_grows.col]
            steps = steps + sparse.csr_array((wins * chance, places), shape=steps.shape)
    return states, steps


def exact(access: ArrayLike, capacity: int, arrival: float) -> Measures:
    """From the chain on C(N + M, M) states; past `MOST_STATES`, ArithmeticError is raised."""
    states, steps = _chain(access, capacity, arrival)
    # A slot serves one job at most, so in the order of their jobs the states form a band.
    order = np.argsort(states.longer.sum(axis=1), kind="stable")
    law, active = long_run_law(steps[order][:, order]), states.longer[order, 0]
    queues, served = np.size(access), active * np.append(0, access)[active]
    return _measures(law @ states.counts[order] / queues, law @ active, law @ served, queues)


def transient(
    access: ArrayLike, capacity: int, arrival: float, start: Sequence[int], times: ArrayLike
) -> np.ndarray:
    """The exact law of a random queue's length at `times`, from the lengths `start`."""
    states, steps = _chain(access, capacity, arrival)
    first = states.index((np.array(start)[:, None] > np.arange(capacity)).sum(axis=0))
    return transient_law(steps, first, times, discrete=True) @ states.counts / np.size(access)
