"""Table 1 of Oohara, Takahashi and Takenaka at λ1 = 0.14: a 10-limited and a 1-limited queue."""

import math

import numba
import numpy as np

from benchmarks.harness import Case

RATE, LIMIT, SWITCH = 0.14, 10, 0.1


@numba.njit(nogil=True, fastmath=True)
def two_queues(generator: np.random.Generator, customers: int) -> float:
    """The first queue's mean wait. It stores no queue, and skips empty cycles by division."""
    first = generator.standard_exponential() * (1 / RATE)
    second = generator.standard_exponential() * (1 / (3 * RATE))
    now = total = 0.0
    firsts = seconds = 0
    while firsts + seconds < customers:
        idle = min(first, second - SWITCH) - now
        now += max(math.ceil(idle * (1 / (2 * SWITCH))), 0) * (2 * SWITCH)
        for _ in range(LIMIT):
            if first > now:
                break
            total += now - first
            first += generator.standard_exponential() * (1 / RATE)
            now += 1.0
            firsts += 1
        now += SWITCH
        if second <= now:
            second += generator.standard_exponential() * (1 / (3 * RATE))
            now += 1.0
            seconds += 1
        now += SWITCH
    return total / firsts


def _queue(rate: float, limit: int) -> str:
    return (
        f'{{ arrival = {{ dist = "exponential", rate = {rate} }}, '
        'service = { dist = "deterministic", mean = 1 }, '
        f'switchover = {{ dist = "deterministic", mean = {SWITCH} }}, '
        f'discipline = "limited", limit = {limit} }}'
    )


_MODEL = f'kind = "polling"\nqueues = [{_queue(RATE, LIMIT)}, {_queue(3 * RATE, 1)}]'
CASES = [Case("polling", _MODEL, "wait", two_queues, 2**29, 1)]
