"""Abandonment, the disciplines that interrupt a service, and blocking."""

import numpy as np

from benchmarks.cases.large_stations import LOGNORMAL, inline, lognormal, replace_first, tournament
from benchmarks.cases.queue import jit
from benchmarks.harness import Case

LOAD = 0.9


@jit
def impatient_8(generator: np.random.Generator, customers: int) -> float:
    """The eight free times stay in registers. Whoever gives up puts the earliest back."""
    a = b = c = d = e = f = g = h = now = 0.0
    gone = 0
    for _ in range(customers):
        now += generator.standard_exponential() * (1 / 8)
        start = max(a, now)
        gives_up = start - now > generator.standard_exponential()
        gone += gives_up
        leave = start + generator.standard_exponential()
        x = a if gives_up else leave
        a, b, c, d = min(x, b), min(max(x, b), c), min(max(x, c), d), min(max(x, d), e)
        e, f, g, h = min(max(x, e), f), min(max(x, f), g), min(max(x, g), h), max(x, h)
    return gone / customers


@jit
def impatient_100(generator: np.random.Generator, customers: int) -> float:
    nodes, now, gone = tournament(100), 0.0, 0
    first = nodes[1]
    for _ in range(customers):
        now += generator.standard_exponential() * (1 / 100)
        start = max(now, np.uint64(first).view(np.float64))
        if start - now > generator.standard_exponential():
            gone += 1
        else:
            first = replace_first(nodes, first, start + lognormal(generator))
    return gone / customers


@inline
def push(heap: np.ndarray, size: int, key: float) -> None:
    """Into a binary heap of `size` keys, whose root is entry 1."""
    at = size + 1
    while at > 1 and heap[at >> 1] > key:
        heap[at], at = heap[at >> 1], at >> 1
    heap[at] = key


@inline
def pop(heap: np.ndarray, size: int) -> None:
    key, heap[size], at = heap[size], 1e300, 1
    while 2 * at < size:
        child = 2 * at + (heap[2 * at + 1] < heap[2 * at])
        if heap[child] >= key:
            break
        heap[at], at = heap[child], child
    if size > 1:
        heap[at] = key


@jit
def shared(generator: np.random.Generator, customers: int) -> float:
    """A heap of the virtual times at which jobs end. The response comes from Little's law."""
    heap, present, virtual, area = np.zeros(1 << 12), 0, 0.0, 0.0
    for _ in range(customers):
        gap = generator.standard_exponential() * (1 / LOAD)
        while present > 0:
            finish = (heap[1] - virtual) * present
            if finish > gap:
                break
            area, gap, virtual = area + present * finish, gap - finish, heap[1]
            pop(heap, present)
            present -= 1
        area += present * gap
        virtual = virtual + gap / present if present else 0.0
        push(heap, present, virtual + generator.standard_exponential())
        present += 1
    return area / customers


@jit
def shortest_remaining(generator: np.random.Generator, customers: int) -> float:
    """A heap of the work left, whose root is served."""
    heap, present, area = np.zeros(1 << 12), 0, 0.0
    for _ in range(customers):
        gap = generator.standard_exponential() * (1 / LOAD)
        while present > 0 and heap[1] <= gap:
            area, gap = area + present * heap[1], gap - heap[1]
            pop(heap, present)
            present -= 1
        area += present * gap
        heap[1] -= gap
        push(heap, present, generator.standard_exponential())
        present += 1
    return area / customers


@jit
def blocking_line(generator: np.random.Generator, customers: int) -> float:
    """Five stations with no room to wait: when each gave its last departure stays in a register."""
    a = b = c = d = e = 0.0
    for _ in range(customers):
        a = max(a + generator.standard_exponential(), b)
        b = max(a + generator.standard_exponential(), c)
        c = max(b + generator.standard_exponential(), d)
        d = max(c + generator.standard_exponential(), e)
        e = d + generator.standard_exponential()
    return customers / e


def _queue(rate: float, *lines: str) -> str:
    return "\n".join(
        ['kind = "queue"', f'arrival = {{ dist = "exponential", rate = {rate} }}', *lines]
    )


_SERVICE, _PATIENCE = (
    f'{name} = {{ dist = "exponential", mean = 1 }}' for name in ("service", "patience")
)
_LINE = (
    'kind = "tandem"\nblocking = true\nsaturated = true\n'
    + 5 * f"[[model.stations]]\n{_SERVICE}\ncapacity = 1\n"
)
CASES = [
    Case("blocking line of 5", _LINE, "network_throughput", blocking_line, 2**29, 3),
    Case(
        "abandonment, 8 servers",
        _queue(8, "servers = 8", _SERVICE, _PATIENCE),
        "abandonment",
        impatient_8,
        2**29,
        3,
    ),
    Case(
        "abandonment, 100 servers",
        _queue(100, "servers = 100", LOGNORMAL, _PATIENCE),
        "abandonment",
        impatient_100,
        2**28,
        1,
    ),
    Case("M/M/1, ps", _queue(LOAD, _SERVICE, 'discipline = "ps"'), "response", shared, 2**27, 1),
    Case(
        "M/M/1, srpt",
        _queue(LOAD, _SERVICE, 'discipline = "srpt"'),
        "response",
        shortest_remaining,
        2**27,
        1,
    ),
]
