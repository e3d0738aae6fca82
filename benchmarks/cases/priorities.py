"""Three classes with lognormal service at load 0.9. The loops store no queue, only each class's
next arrival, and choose without branches."""

import math

import numba
import numpy as np

from benchmarks.harness import Case, Loop

LOAD, SIGMA = 0.9, math.sqrt(math.log(2))
GAP = 3 / LOAD
jit = numba.njit(nogil=True, fastmath=True)


@numba.njit(fastmath=True, inline="always")
def _service(generator: np.random.Generator) -> float:
    return math.exp(SIGMA * generator.standard_normal() - SIGMA**2 / 2)


def without_preemption(servers: int) -> Loop:
    """The first class's mean response. The servers' free times lie in a binary heap."""

    @jit
    def loop(generator: np.random.Generator, customers: int) -> float:
        heads, totals, served = np.zeros(3), np.zeros(3), np.zeros(3)
        free, now = np.append(np.zeros(servers + 1), np.full(servers + 1, 1e300)), 0.0
        for _ in range(customers):
            now = max(now, free[1], min(heads[0], heads[1], heads[2]))
            own = np.uint64(heads[0] > now) * (np.uint64(1) + np.uint64(heads[1] > now))
            end, at = now + _service(generator), 1
            totals[own] += end - heads[own]
            served[own] += 1
            heads[own] += GAP / servers * generator.standard_exponential()
            while 2 * at <= servers:
                child = 2 * at + (free[2 * at + 1] < free[2 * at])
                if free[child] >= end:
                    break
                free[at], at = free[child], child
            free[at] = end
        return totals[0] / served[0]

    return loop


@jit
def with_preemption(generator: np.random.Generator, customers: int) -> float:
    heads, totals, served, left, now = np.zeros(3), np.zeros(3), np.zeros(3), np.ones(3), 0.0
    while customers:
        now = max(now, min(heads[0], heads[1], heads[2]))
        own = np.uint64(heads[0] > now) * (np.uint64(1) + np.uint64(heads[1] > now))
        interruption = min(heads[0] if own > 0 else 1e300, heads[1] if own > 1 else 1e300)
        if now + left[own] > interruption:
            left[own] -= interruption - now
            now = interruption
            continue
        now += left[own]
        totals[own] += now - heads[own]
        served[own] += 1
        heads[own] += GAP * generator.standard_exponential()
        left[own] = _service(generator)
        customers -= 1
    return totals[0] / served[0]


def _model(servers: int, preemptive: bool = False) -> str:
    one = (
        f'{{ arrival = {{ dist = "exponential", mean = {GAP / servers} }}, '
        'service = { dist = "lognormal", mean = 1, scv = 1 } }'
    )
    return (
        f'kind = "multiclass"\nservers = {servers}\npreemptive = {str(preemptive).lower()}\n'
        f"classes = [{one}, {one}, {one}]"
    )


CASES = [
    Case("three classes, one server", _model(1), "response", without_preemption(1), 2**29, 2),
    Case("three classes, 100 servers", _model(100), "response", without_preemption(100), 2**27, 1),
    Case("three classes, preemption", _model(1, True), "response", with_preemption, 2**28, 1),
]
