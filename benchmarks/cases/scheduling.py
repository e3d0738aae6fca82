"""The synchronous server with two buffers of three places, and round robin at load 0.7."""

import numpy as np

from benchmarks.cases.queue import jit
from benchmarks.harness import Case

_RING = 1024


@jit
def synchronous(generator: np.random.Generator, customers: int) -> float:
    """A recursion over services, which never draws a lost arrival. It is twice as quick as the
    uniformised chain. The rates sum to 1, so the clock counts the arrivals."""
    first = second = total = oldest = older = last = 0.0
    while last < customers:
        first = max(first, oldest) + generator.standard_exponential() * 2
        second = max(second, oldest) + generator.standard_exponential() * 2
        oldest, older = older, last
        last = max(last, first, second) + generator.standard_exponential()
        total += 2 * last - first - second
    return total / last / 2


@jit
def round_robin(generator: np.random.Generator, customers: int) -> float:
    """Lindley's recursion over passes, with a ring of the jobs that will rejoin."""
    ends, lefts = np.empty(_RING), np.empty(_RING)
    head = tail = done = 0
    arrival = free = total = 0.0
    while done < customers:
        if head == tail or arrival <= ends[head & (_RING - 1)]:
            joins, work = arrival, generator.standard_exponential()
            arrival += generator.standard_exponential() * (1 / 0.7)
        else:
            joins, work = ends[head & (_RING - 1)], lefts[head & (_RING - 1)]
            head += 1
        quantum = generator.standard_exponential() * 0.5
        free = max(free, joins) + min(work, quantum)
        total += free - joins
        ends[tail & (_RING - 1)], lefts[tail & (_RING - 1)] = free, work - quantum
        tail += work > quantum
        done += work <= quantum
    return total / customers


CASES = [
    Case(
        "synchronous, two buffers of 3",
        'kind = "synchronous"\ncapacity = 3\nservice = { dist = "exponential", rate = 1 }\n'
        'arrivals = [{ dist = "exponential", rate = 0.5 }, { dist = "exponential", rate = 0.5 }]',
        "number",
        synchronous,
        2**30,
        1,
    ),
    Case(
        "round robin",
        'kind = "round_robin"\narrival = { dist = "exponential", rate = 0.7 }\n'
        'service = { dist = "exponential", rate = 1 }\nquantum = { dist = "exponential", rate = 2 }',
        "response",
        round_robin,
        2**27,
        1,
    ),
]
