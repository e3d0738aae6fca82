"""Fork-join, load balancing and bulk service, each at a textbook size and at a large one."""

import math

import numba
import numpy as np

from benchmarks.harness import Case, Loop

jit = numba.njit(nogil=True, fastmath=True)
SIGMA = math.sqrt(math.log(2))
LOGNORMAL = 'service = { dist = "lognormal", mean = 1, scv = 1 }'
EXPONENTIAL = 'service = { dist = "exponential", mean = 1 }'
FORK_LOAD, BALANCER_LOAD, BULK_LOAD = 0.7, 0.9, 0.7
_DEPTH = 64  # departure times kept for each server


def _poisson(rate: float) -> str:
    return f'arrival = {{ dist = "exponential", rate = {rate} }}'


@numba.njit(fastmath=True, inline="always")
def _lognormal(generator: np.random.Generator) -> float:
    return math.exp(SIGMA * generator.standard_normal() - SIGMA**2 / 2)


def fork_join(branches: int) -> Loop:
    @jit
    def loop(generator: np.random.Generator, customers: int) -> float:
        work, total = np.zeros(branches), 0.0
        for _ in range(customers):
            gap, last = generator.standard_exponential() * (1 / FORK_LOAD), 0.0
            for i in range(branches):
                work[i] = max(work[i] - gap, 0.0) + generator.standard_exponential()
                last = max(last, work[i])
            total += last
        return total / customers

    return loop


def two_choices(servers: int) -> Loop:
    """The mean response. A server's departure times lie in a ring, which is emptied of past ones
    only when a customer looks at it; one random number gives both choices."""
    mask, one = np.uint64(_DEPTH - 1), np.uint64(1)

    @jit
    def loop(generator: np.random.Generator, customers: int) -> float:
        times = np.zeros((servers, _DEPTH))
        head, tail = np.zeros(servers, np.uint64), np.zeros(servers, np.uint64)
        now = total = 0.0
        for _ in range(customers):
            now += generator.standard_exponential() * (1 / (BALANCER_LOAD * servers))
            pick = generator.random() * servers
            first = np.uint64(pick)
            second = np.uint64((pick - first) * (servers - 1))
            second += np.uint64(second >= first)
            for server in (first, second):
                at = head[server]
                while at < tail[server] and times[server, at & mask] <= now:
                    at += one
                head[server] = at
            best = first if tail[first] - head[first] <= tail[second] - head[second] else second
            end = max(times[best, (tail[best] - one) & mask], now) + _lognormal(generator)
            times[best, tail[best] & mask] = end
            tail[best] += one
            total += end - now
        return total / customers

    return loop


def bulk(least: int, most: int) -> Loop:
    """The mean wait, a batch at a time, from the sum of its arrival times."""
    gap = 1 / (BULK_LOAD * most)

    @jit
    def loop(generator: np.random.Generator, customers: int) -> float:
        coming = free = total = 0.0
        served = 0
        while served < customers:
            size, arrivals, start = 0, 0.0, free
            while size < least or (size < most and coming <= start):
                size, arrivals, start = size + 1, arrivals + coming, max(start, coming)
                coming += gap * generator.standard_exponential()
            served, total = served + size, total + size * start - arrivals
            free = start + _lognormal(generator)
        return total / served

    return loop


CASES = [
    *(
        Case(
            f"fork-join, {branches} branches",
            f'kind = "fork_join"\n{_poisson(FORK_LOAD)}\n{EXPONENTIAL}\nbranches = {branches}',
            "response",
            fork_join(branches),
            2**31 // branches,
            target,
        )
        for branches, target in ((8, 3), (1024, None))
    ),
    *(
        Case(
            f"two choices among {servers} servers",
            f'kind = "load_balancer"\n{_poisson(BALANCER_LOAD * servers)}\n{LOGNORMAL}\n'
            f'servers = {servers}\npolicy = "shortest_queue"\nchoices = 2',
            "response",
            two_choices(servers),
            2**27,
            target,
        )
        for servers, target in ((100, 1), (1000, None))
    ),
    *(
        Case(
            f"bulk, {least} to {most} a batch",
            f'kind = "bulk"\n{_poisson(BULK_LOAD * most)}\n{LOGNORMAL}\n'
            f"min_batch = {least}\nmax_batch = {most}",
            "wait",
            bulk(least, most),
            2**29,
        )
        for least, most in ((2, 4), (200, 400))
    ),
]
