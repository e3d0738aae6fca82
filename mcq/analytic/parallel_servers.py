"""Poisson arrivals and one queue, at exponential servers of unequal speed.

The policies are from Dattatreya's lecture slides for "Performance of Queuing and Computer
Networks". A policy only matters while some server is idle, so those states are solved alone and
the queue is attached as a birth-death tail.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from mcq.analytic.chains import transient_law
from mcq.analytic.queues import Solution, require_stable
from mcq.analytic.stationary import explore, stationary
from mcq.errors import InputError, unknown

__all__ = ["POLICIES", "Servers", "idle_states", "steady", "transient"]

POLICIES = ("random", "longest_idle", "fastest")
_Idle = tuple[int, ...]


@dataclass(frozen=True)
class Servers:
    """The station as a whole, and each server's part."""

    station: Solution
    utilization: np.ndarray
    share: np.ndarray  # of the customers served


def idle_states(servers: int, policy: str) -> int:
    """The size of the chain without its queue. `longest_idle` keeps the idle servers' order."""
    if policy == "longest_idle":
        return sum(math.perm(servers, idle) for idle in range(servers + 1))
    return 2**servers


def _check(policy: str) -> None:
    if policy not in POLICIES:
        raise InputError(unknown("policy", policy, POLICIES), "policy")


def _idle_chain(
    rates: Sequence[float], policy: str
) -> tuple[list[_Idle], sparse.csr_array, sparse.csr_array]:
    """The tuples of idle servers, from all idle; where an arrival leads; the rates of departures."""

    def moves(idle: _Idle) -> Iterator[tuple[_Idle, float]]:
        if idle and policy == "random":
            yield from ((idle[:i] + idle[i + 1 :], 1 / len(idle)) for i in range(len(idle)))
        elif idle:
            first = idle[0] if policy == "longest_idle" else max(idle, key=rates.__getitem__)
            yield tuple(server for server in idle if server != first), 1.0
        for server, rate in enumerate(rates):
            if server not in idle:
                rested = (*idle, server)
                yield rested if policy == "longest_idle" else tuple(sorted(rested)), rate

    states, matrix = explore(tuple(range(len(rates))), moves)
    entries, sizes = matrix.tocoo(), np.array([len(idle) for idle in states])
    arriving = sizes[entries.col] < sizes[entries.row]
    arrivals, departures = (
        sparse.csr_array((entries.data * keep, entries.coords), shape=matrix.shape)
        for keep in (arriving, ~arriving)
    )
    return states, arrivals, departures


def _by_chain(
    arrival_rate: float, rates: Sequence[float], policy: str
) -> tuple[np.ndarray, np.ndarray]:
    """With no room to wait: the law of the number busy, and each server's chance to be busy."""
    states, arrivals, departures = _idle_chain(rates, policy)
    law = stationary(arrival_rate * arrivals + departures)
    busy = np.array([[server not in idle for server in range(len(rates))] for idle in states])
    return np.bincount(busy.sum(1), law), law @ busy


def _by_product(arrival_rate: float, rates: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """As `_by_chain`, for both `random` and `longest_idle`: under either, a set of k idle servers
    has the weight k! times the product of their rates over the arrival rate."""
    count = len(rates)
    logs = np.log(np.asarray(rates) / arrival_rate)
    # Row j sums over the sets without server j, and the last row over all sets.
    sums = np.full((count + 1, count + 1), -np.inf)
    sums[:, 0] = 0
    for server, log in enumerate(logs):
        others = np.arange(count + 1) != server
        sums[others, 1:] = np.logaddexp(sums[others, 1:], sums[others, :-1] + log)
    weights = sums + special.gammaln(np.arange(count + 1) + 1)
    chances = np.exp(weights - special.logsumexp(weights[-1]))
    return chances[-1, ::-1], chances[:-1].sum(1)


def steady(
    arrival_rate: float, service_rates: Sequence[float], policy: str, capacity: int | None = None
) -> Servers:
    """The exact steady state. `fastest` solves a chain of 2 ** servers states."""
    _check(policy)
    servers, full_rate = len(service_rates), math.fsum(service_rates)
    load = arrival_rate / full_rate
    if capacity is None:
        require_stable(load)
    head, busy = (
        _by_chain(arrival_rate, service_rates, policy)
        if policy == "fastest"
        else _by_product(arrival_rate, service_rates)
    )
    if capacity is None:
        scale = 1 / (1 + head[-1] * load / (1 - load))
        delayed, admitted, loss = scale * head[-1] / (1 - load), 1.0, 0.0
        queueing, wait = delayed * load, delayed / (full_rate - arrival_rate)

        def pmf(count: int) -> np.ndarray:
            return scale * np.append(head, head[-1] * load ** np.arange(1, count))[:count]

        def wait_tail(t: float) -> float:
            return delayed * math.exp(-(full_rate - arrival_rate) * t)

    else:
        ahead = np.arange(1, capacity - servers + 1)
        with np.errstate(divide="ignore"):
            logs = np.log(head)
        law = special.softmax(np.append(logs, logs[-1] + ahead * math.log(load)))
        scale, queueing = law[: servers + 1].sum(), law[servers + 1 :].sum()
        admitted, loss = law[:-1].sum(), law[-1]
        found = law[servers:-1] / admitted
        wait = found @ ahead / full_rate

        def pmf(count: int) -> np.ndarray:
            return np.pad(law, (0, count))[:count]

        def wait_tail(t: float) -> float:
            return found @ special.gammaincc(ahead, full_rate * t)

    utilization, throughput = scale * busy + queueing, arrival_rate * admitted
    service = utilization.sum() / throughput
    station = Solution(throughput, wait, service, servers, loss, None, pmf, wait_tail)
    return Servers(station, utilization, utilization * service_rates / throughput)


def transient(
    arrival_rate: float,
    service_rates: Sequence[float],
    policy: str,
    capacity: int,
    times: Sequence[float],
    initial: int = 0,
) -> np.ndarray:
    """The law of the number present at `times`, shaped (times, levels).

    The `initial` customers arrive at time zero, and take their servers by the policy.
    """
    _check(policy)
    states, arrivals, departures = _idle_chain(service_rates, policy)
    servers, places = len(service_rates), capacity - len(service_rates)
    size = len(states) + places
    line = np.append(states.index(()), np.arange(len(states), size))
    longer = sparse.csr_array((np.ones(places), (line[:-1], line[1:])), shape=(size, size))
    arrivals.resize((size, size))
    departures.resize((size, size))
    arrivals += longer
    law = np.eye(1, size)[0]
    for _ in range(initial):
        law = arrivals.T @ law
    rates = arrival_rate * arrivals + departures + math.fsum(service_rates) * longer.T
    numbers = [*(servers - len(idle) for idle in states), *range(servers + 1, capacity + 1)]
    laws = transient_law(rates, law, times, discrete=False)
    return np.array([np.bincount(numbers, later) for later in laws])
