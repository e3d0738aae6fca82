"""Product-form networks with one class of customers.

`routing[i][j]` is the probability of going from station i to station j. The solutions are exact
if arrivals are Poisson and each station at which customers can wait has exponential service. See
Baskett, Chandy, Muntz and Palacios, "Open, closed, and mixed networks of queues with different
classes of customers".
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mcq.analytic.stationary import stationary
from mcq.errors import InputError

__all__ = [
    "Node",
    "Solution",
    "bottleneck",
    "convolution",
    "jackson",
    "log_normalizing_constants",
    "mva",
    "reachable",
    "throughput_bound",
    "traffic",
    "visit_ratios",
]


class Node(NamedTuple):
    """A station. With n present each server works at `speeds[n - 1]`; the last speed holds on."""

    mean: float
    servers: float = 1
    speeds: Sequence[float] = (1.0,)

    def rates(self, count: int) -> np.ndarray:
        """The rate of completions with 1 to `count` present."""
        n = np.arange(1, count + 1)
        return np.minimum(n, self.servers) * np.take(self.speeds, n - 1, mode="clip") / self.mean

    @property
    def top_rate(self) -> float:
        """The rate of completions when very many are present."""
        return self.servers * self.speeds[-1] / self.mean

    @property
    def head(self) -> float:
        """The number present from which the rate stays the same."""
        return max(self.servers, len(self.speeds))

    @property
    def simple(self) -> bool:
        """Whether it is one server, or a delay, at a constant speed."""
        return len(self.speeds) == 1 and self.servers in (1, math.inf)


@dataclass(frozen=True)
class Solution:
    """A steady state, with an entry a station. Times are per visit, and NaN without visits."""

    throughput: np.ndarray
    number: np.ndarray
    waiting: np.ndarray  # the mean number not yet in service
    utilization: np.ndarray
    number_pmf: Callable[[int], np.ndarray] | None = None  # (stations, so many levels from 0)

    @property
    def wait(self) -> np.ndarray:
        return self.waiting / np.where(self.throughput > 0, self.throughput, math.nan)

    @property
    def response(self) -> np.ndarray:
        return self.number / np.where(self.throughput > 0, self.throughput, math.nan)


def reachable(routing: ArrayLike) -> np.ndarray:
    """Whether a customer can get from station i to station j, in no moves or more."""
    found = np.asarray(routing) > 0
    found = found | np.eye(len(found), dtype=bool)
    for _ in range(len(found).bit_length()):
        found = found.astype(np.float32) @ found.astype(np.float32) > 0
    return found


def traffic(arrival_rates: ArrayLike, routing: ArrayLike) -> np.ndarray:
    """The flow through each station of a stable open network, whatever its laws."""
    outside, moves = np.asarray(arrival_rates, float), np.asarray(routing, float)
    flows = np.linalg.solve(np.eye(len(moves)) - moves.T, outside)
    return np.where((outside > 0) @ reachable(moves), flows, 0)


def visit_ratios(routing: ArrayLike, reference: int = 0) -> np.ndarray:
    """The mean visits to each station of a closed network, per visit to `reference`."""
    moves = np.asarray(routing, float)
    kept = reachable(moves)[reference]
    visits = np.zeros(len(moves))
    visits[kept] = stationary(moves[np.ix_(kept, kept)])
    return visits / visits[reference]


def bottleneck(flows: ArrayLike, nodes: Sequence[Node]) -> int:
    """The station that saturates first as the flows, or visit ratios, grow in proportion.

    Among delay stations alone, it is the one that holds the most customers.
    """
    ranks = [
        (flow / node.top_rate, flow * node.mean / node.speeds[-1])
        for flow, node in zip(np.asarray(flows).tolist(), nodes, strict=True)
    ]
    return ranks.index(max(ranks))


def throughput_bound(population: int, visits: ArrayLike, nodes: Sequence[Node]) -> float:
    """The most cycles per unit time that a closed network can make, whatever its laws.

    Denning and Buzen, "The operational analysis of queueing network models".
    """
    demands = np.asarray(visits) * [node.mean / max(node.speeds) for node in nodes]
    return 1 / max(demands.sum() / population, (demands / [n.servers for n in nodes]).max())


def jackson(flows: ArrayLike, nodes: Sequence[Node]) -> Solution:
    """An open network with the flows that `traffic` gives: its stations are independent.

    Jackson, "Jobshop-like queueing systems".
    """
    flows = np.asarray(flows, float)
    heads, loads, means = [], [], []
    for i, (flow, node) in enumerate(zip(flows.tolist(), nodes, strict=True)):
        load, offered = flow / node.top_rate, flow * node.mean / node.speeds[-1]
        if load >= 1:
            raise InputError(f"station {i} has load {load:g}; bring it below 1.", "flows")
        size = int(min(node.head, len(node.speeds) + offered + 40 * math.sqrt(offered) + 200))
        weights = np.exp((logs := _log_weights(flow, node, size)) - logs.max())
        beyond = weights[-1] * load / (1 - load)  # the geometric tail
        total = weights.sum() + beyond
        n = np.arange(size + 1)
        levels = np.append(n, size + 1 / (1 - load))
        means.append(_means(levels, np.append(weights, beyond) / total, node))
        heads.append(weights / total)
        loads.append(load)

    def pmf(count: int) -> np.ndarray:
        return np.array(
            [
                np.append(head, head[-1] * load ** np.arange(1, count))[:count]
                for head, load in zip(heads, loads, strict=True)
            ]
        )

    number, waiting, utilization = np.transpose(means)
    return Solution(flows, number, waiting, utilization, pmf)


def _means(levels: np.ndarray, law: np.ndarray, node: Node) -> tuple[float, float, float]:
    busy = np.minimum(levels, node.servers)
    return law @ levels, law @ (levels - busy), law @ busy / node.servers


def _log_weights(flow: float, node: Node, count: int) -> np.ndarray:
    """The logarithm of the station's factor in the product form, with 0 to `count` present."""
    logs = np.zeros(count + 1)
    logs[1:] = np.log(flow / node.rates(count)).cumsum() if flow else -math.inf
    return logs


def _convolve(constants: np.ndarray | None, logs: np.ndarray, node: Node) -> np.ndarray:
    """Add a station to log G(0..N). Past its `head`, its weights are geometric and sum at once."""
    if constants is None:
        return logs
    size = len(constants)
    head = int(min(node.head, size - 1))
    slope = (logs[head] - logs[head - 1]) * np.arange(size - head)
    found = constants.copy()
    for k in range(1, head):
        found[k:] = np.logaddexp(found[k:], constants[:-k] + logs[k])
    tail = logs[head] + slope + np.logaddexp.accumulate(constants[: size - head] - slope)
    found[head:] = np.logaddexp(found[head:], tail)
    return found


def log_normalizing_constants(
    population: int, visits: ArrayLike, nodes: Sequence[Node]
) -> np.ndarray:
    """The logarithm of Buzen's matrix: entry (m, n) is for n jobs in the first m + 1 stations."""
    rows, constants = [], None
    for visit, node in zip(np.asarray(visits).tolist(), nodes, strict=True):
        logs = _log_weights(visit, node, population)
        if visit:
            constants = _convolve(constants, logs, node)
        rows.append(logs if constants is None else constants)
    return np.array(rows)


def convolution(population: int, visits: ArrayLike, nodes: Sequence[Node]) -> Solution:
    """A closed network with its marginal laws, in logarithms, which cannot overflow.

    Buzen, "Computational algorithms for closed queueing networks with exponential servers".
    """
    flows = np.asarray(visits, float) * throughput_bound(population, visits, nodes)
    logs = [_log_weights(flow, node, population) for flow, node in zip(flows, nodes, strict=True)]

    def without_each(constants: np.ndarray | None, among: list[int]) -> Iterator[np.ndarray | None]:
        """For each station, the constants of all the others, with nothing subtracted."""
        if len(among) == 1:
            yield constants
            return
        halves = among[: len(among) // 2], among[len(among) // 2 :]
        for inside, outside in (halves, halves[::-1]):
            more = constants
            for i in outside:
                more = _convolve(more, logs[i], nodes[i])
            yield from without_each(more, inside)

    levels = np.arange(population + 1)
    laws = np.tile((levels == 0).astype(float), (len(nodes), 1))
    visited = np.flatnonzero(flows).tolist()
    for i, others in zip(visited, without_each(None, visited), strict=True):
        laws[i] = (
            levels == population if others is None else special.softmax(logs[i] + others[::-1])
        )
    throughput = [law[1:] @ node.rates(population) for law, node in zip(laws, nodes, strict=True)]
    number, waiting, utilization = np.transpose(
        [_means(levels, law, node) for law, node in zip(laws, nodes, strict=True)]
    )

    def pmf(count: int) -> np.ndarray:
        return np.pad(laws[:, :count], ((0, 0), (0, max(count - population - 1, 0))))

    return Solution(np.array(throughput), number, waiting, utilization, pmf)


def mva(population: int, visits: ArrayLike, nodes: Sequence[Node]) -> Solution:
    """A closed network's means by the arrival theorem, one job more at a time.

    Reiser and Lavenberg, "Mean-value analysis of closed multichain queuing networks". Other
    stations than single servers and delays are joined one by one to the rest, taken as one
    load-dependent station; the usual recursion for them subtracts, and loses all its digits.
    """
    visits = np.asarray(visits, float)
    demands = visits * [node.mean / node.speeds[0] * node.simple for node in nodes]
    queues = np.array([node.servers == 1 for node in nodes])
    others = [i for i, node in enumerate(nodes) if visits[i] and not node.simple]

    def recursion(given: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cycles per unit time at each population, and the last numbers present and waiting."""
        rates, number, ahead = np.zeros(population), np.zeros(len(nodes)), np.zeros(len(nodes))
        for n in range(population):
            ahead = number * queues
            stays = demands * (1 + ahead)
            rates[n] = (n + 1) / stays.sum() if given is None else given[n]
            number = rates[n] * stays
        return rates, number, rates[-1] * demands * ahead

    base = recursion(None) if demands.any() else None
    whole, marginal = None, {}
    for last in others:
        whole = None if base is None else base[0]
        for i in sorted(others, key=lambda i: i == last):
            whole, marginal[last] = _join(whole, nodes[i].rates(population) / visits[i])
    rates, number, waiting = recursion(whole) if others or base is None else base
    utilization = rates[-1] * demands * queues
    for i, law in marginal.items():
        number[i], waiting[i], utilization[i] = _means(np.arange(population + 1), law, nodes[i])
    return Solution(rates[-1] * visits, number, waiting, utilization)


def _join(rest: np.ndarray | None, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """MVA of two load-dependent stations in a cycle: its rates, and the second one's last law."""
    if rest is None:
        return own, np.append(np.zeros(len(own)), 1.0)
    counts = np.arange(1, len(own) + 1)
    rates, logs, log_own = np.zeros(len(own)), np.zeros(1), np.log(own)
    for n in counts.tolist():
        stays = counts[:n] / own[:n] + (counts[:n] / rest[:n])[::-1]
        rates[n - 1] = n / (np.exp(logs) @ stays)
        logs = math.log(rates[n - 1]) + np.append(logs[0] - np.log(rest[n - 1]), logs - log_own[:n])
    return rates, np.exp(logs)
