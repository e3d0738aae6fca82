"""Table 1 of Oohara, Takahashi and Takenaka at λ1 = 0.14: a 10-limited and a 1-limited queue."""

import numba
import numpy as np

from benchmarks.harness import Case

RATE, LIMIT, SWITCH = 0.14, 10, 0.1
LAP = 2 * SWITCH


@numba.njit(nogil=True, fastmath=True)
def two_queues(generator: np.random.Generator, customers: int) -> float:
    """The first queue's mean wait. It stores no queue, skips empty cycles by division, and does
    not branch, which makes it a third quicker than a loop over visits."""
    head0 = generator.standard_exponential() * (1 / RATE)
    head1 = generator.standard_exponential() * (1 / (3 * RATE))
    total, served, done, second, stays = 0.0, 0, 0, False, False
    for _ in range(customers):
        here = SWITCH * second
        laps0 = max(np.ceil((head0 + here) * (1 / LAP)), 1.0)
        laps1 = max(np.ceil((head1 + here - SWITCH) * (1 / LAP)), 1.0 * second)
        second = (laps1 < laps0) & (not stays)
        walk = 0.0 if stays else min(laps0 * LAP, laps1 * LAP + SWITCH) - here
        total += 0.0 if second else walk - head0
        served += not second
        gap = generator.standard_exponential()
        head0 += (0.0 if second else gap * (1 / RATE)) - walk - 1
        head1 += (gap * (1 / (3 * RATE)) if second else 0.0) - walk - 1
        done = done * stays + 1
        stays = (not second) & (head0 <= 0) & (done < LIMIT)
    return total / served


def _queue(rate: float, limit: int) -> str:
    return (
        f'{{ arrival = {{ dist = "exponential", rate = {rate} }}, '
        'service = { dist = "deterministic", mean = 1 }, '
        f'switchover = {{ dist = "deterministic", mean = {SWITCH} }}, '
        f'discipline = "limited", limit = {limit} }}'
    )


_MODEL = f'kind = "polling"\nqueues = [{_queue(RATE, LIMIT)}, {_queue(3 * RATE, 1)}]'
CASES = [Case("polling", _MODEL, "wait", two_queues, 2**30, 1)]
