"""Many servers and long buffers, each beside the loop whose data structure suits it best."""

import math

import numba
import numpy as np

from benchmarks.cases.queue import jit
from benchmarks.harness import Case, Loop

_SIGMA = math.sqrt(math.log(2))
LOGNORMAL = 'service = { dist = "lognormal", mean = 1, scv = 1 }'
inline = numba.njit(inline="always", fastmath=True)


@inline
def lognormal(generator: np.random.Generator) -> float:
    return math.exp(_SIGMA * generator.standard_normal() - _SIGMA**2 / 2)


@inline
def tournament(count: int) -> np.ndarray:
    """`count` times of zero, each with its number in its last bits. Node 1 is the earliest.

    It has no branch to mispredict, and was as quick as a binary heap or quicker at every size.
    """
    leaves = 1
    while leaves < count:
        leaves *= 2
    nodes = np.full(2 * leaves, np.uint64(1) << np.uint64(63), np.uint64)
    nodes[leaves : leaves + count] = np.arange(count)
    for i in range(leaves - 1, 0, -1):
        nodes[i] = min(nodes[2 * i], nodes[2 * i + 1])
    return nodes


@inline
def replace_first(nodes: np.ndarray, first: np.uint64, time: float) -> np.uint64:
    """Returns the new earliest."""
    one, leaves = np.uint64(1), np.uint64(len(nodes) // 2)
    slot = first & (leaves - one)
    winner, node = np.float64(time).view(np.uint64) & ~(leaves - one) | slot, leaves + slot
    while node > one:
        nodes[node] = winner
        winner, node = min(winner, nodes[node ^ one]), node >> one
    return winner


def many_servers(servers: int, rate: float) -> Loop:
    @jit
    def loop(generator: np.random.Generator, customers: int) -> float:
        nodes, now, total = tournament(servers), 0.0, 0.0
        first = nodes[1]
        for _ in range(customers):
            now += generator.standard_exponential() * (1 / rate)
            leave = max(now, np.uint64(first).view(np.float64)) + lognormal(generator)
            total += leave - now
            first = replace_first(nodes, first, leave)
        return total / customers

    return loop


def long_buffer(capacity: int, rate: float) -> Loop:
    """A ring of the last `capacity` departures, with Erlang arrivals of two stages."""

    @jit
    def loop(generator: np.random.Generator, customers: int) -> float:
        ring, at, admitted = np.zeros(capacity), 0, 0
        now = last = total = 0.0
        for _ in range(customers):
            now += (generator.standard_exponential() + generator.standard_exponential()) / (
                2 * rate
            )
            if ring[at] <= now:
                start = max(last, now)
                total += start - now
                last = ring[at] = start + lognormal(generator)
                at, admitted = at + 1 if at + 1 < capacity else 0, admitted + 1
        return total / admitted

    return loop


@jit
def counted(generator: np.random.Generator, customers: int) -> float:
    """M/M/1000 from the number of busy servers. As in mcq, every customer gets a wait of its own."""
    busy, arrival, total = 990.0, 0.0, 0.0
    for _ in range(customers):
        arrival += generator.standard_exponential() * (1 / 990)
        work = generator.standard_exponential()
        while busy == 1000 or arrival * busy > work:
            arrival -= work / busy
            busy -= 1
            if arrival <= 0:
                break
            work = generator.standard_exponential()
        arrival = min(arrival, 0.0)
        total -= arrival
        busy += 1
    return 1 + total / customers


def _queue(servers: int, rate: float, service: str = LOGNORMAL) -> str:
    arrival = f'arrival = {{ dist = "exponential", rate = {rate} }}'
    return f'kind = "queue"\nservers = {servers}\n{arrival}\n{service}'


def _buffer(capacity: int) -> Case:
    arrival = 'arrival = { dist = "erlang", k = 2, rate = 0.9 }'
    model = f'kind = "queue"\ncapacity = {capacity}\n{arrival}\n{LOGNORMAL}'
    return Case(f"E2/lognormal/1/{capacity}", model, "wait", long_buffer(capacity, 0.9), 2**29, 2)


def _servers(servers: int, rate: float, target: float) -> Case:
    name, loop = f"M/lognormal/{servers}", many_servers(servers, rate)
    return Case(name, _queue(servers, rate), "response", loop, 2**28, target, replications=128)


CASES = [
    _servers(100, 95, 1.5),
    _servers(1000, 980, 1),
    _servers(5000, 4950, 1),
    _buffer(100),
    _buffer(1000),
    Case(
        "M/M/1000, by its count",
        _queue(1000, 990, 'service = { dist = "exponential", mean = 1 }'),
        "response",
        counted,
        2**29,
        2,
    ),
]
