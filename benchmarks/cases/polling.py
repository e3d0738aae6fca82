"""Table 1 of Oohara, Takahashi and Takenaka at λ1 = 0.14, a 10-limited and a 1-limited queue; and
many exhaustive queues with lognormal service and exponential switchovers."""

import math

import numba
import numpy as np

from benchmarks.harness import Case, Loop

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
LOAD, SIGMA = 0.8, math.sqrt(math.log(2))


def many_queues(count: int) -> Loop:
    """The mean wait, which is the same at all queues. It stores only each queue's next arrival."""
    gap, scale = count / LOAD, math.exp(-(SIGMA**2) / 2)

    @numba.njit(nogil=True, fastmath=True)
    def loop(generator: np.random.Generator, customers: int) -> float:
        heads, waits, served = gap * generator.random(count), np.zeros(count), np.zeros(count)
        now = 0.0
        while customers > 0:
            for at in range(count):
                while heads[at] <= now:
                    waits[at] += now - heads[at]
                    served[at] += 1
                    customers -= 1
                    now += scale * math.exp(SIGMA * generator.standard_normal())
                    heads[at] += gap * generator.standard_exponential()
                now += SWITCH * generator.standard_exponential()
        return waits.sum() / served.sum()

    return loop


def _many(count: int) -> Case:
    queue = (
        f'{{ arrival = {{ dist = "exponential", rate = {LOAD / count} }}, '
        'service = { dist = "lognormal", mean = 1, scv = 1 }, '
        f'switchover = {{ dist = "exponential", mean = {SWITCH} }} }}'
    )
    model = f'kind = "polling"\nqueues = [{", ".join([queue] * count)}]'
    return Case(f"polling, {count} queues", model, "wait", many_queues(count), 2**27, 1)


CASES = [Case("polling", _MODEL, "wait", two_queues, 2**30, 1), _many(50), _many(200)]
