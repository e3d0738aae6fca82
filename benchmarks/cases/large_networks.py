"""Closed networks of many single servers with lognormal service, two successors each.

The loop takes a whole visit a step, by Lindley's recursion. It keeps the time at which each job moves
on in a tournament tree without branches, whose nodes are integers that end in the job's number.
"""

import math
from typing import Any

import numba
import numpy as np

from benchmarks.harness import Case, Loop

SCV, JOBS_PER_STATION, SKIP = 1.0, 2, 7
SIGMA = math.sqrt(math.log1p(SCV))
_JOB_BITS, _TICKS = 10, 2.0**22  # ticks in a unit of time
_IDLE = 1 << 62


def means(size: int) -> np.ndarray:
    return 0.8 + 0.05 * (np.arange(size) % 5)


def with_tree(size: int) -> Loop:
    """The mean response at station 0."""
    jobs = JOBS_PER_STATION * size
    leaves = 1 << (jobs - 1).bit_length()
    levels = leaves.bit_length() - 1
    scales = means(size) * math.exp(-(SIGMA**2) / 2) * _TICKS
    successors = ((np.arange(size)[:, None] + [1, SKIP]) % size).astype(np.uint64)
    one = np.uint64(1)

    @numba.njit(nogil=True, fastmath=True, inline="always")
    def enter(tree: np.ndarray, job: Any, time: int) -> None:
        node, key = np.uint64(leaves) + job, time << _JOB_BITS | np.int64(job)
        for _ in range(levels):
            tree[node] = key
            key = min(key, tree[node ^ one])
            node >>= one
        tree[1] = key

    @numba.njit(nogil=True, fastmath=True)
    def loop(generator: np.random.Generator, completions: int) -> float:
        tree, at = np.full(2 * leaves, _IDLE), (np.arange(jobs) % size).astype(np.uint64)
        free, stays, visits = np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(size)
        for first in range(jobs):
            enter(tree, np.uint64(first), 0)
        for _ in range(completions):
            now, job = tree[1] >> _JOB_BITS, np.uint64(tree[1] & (1 << _JOB_BITS) - 1)
            at[job] = target = successors[at[job], np.uint64(generator.random() < 0.5)]
            work = np.int64(scales[target] * math.exp(SIGMA * generator.standard_normal()))
            free[target] = end = max(free[target], now) + work
            stays[target] += end - now
            visits[target] += 1
            enter(tree, job, end)
        return stays[0] / max(visits[0], 1) / _TICKS

    return loop


def case(size: int) -> Case:
    stations = [
        f'{{ service = {{ dist = "lognormal", mean = {m}, scv = {SCV} }} }}' for m in means(size)
    ]
    rows = [f"{{ {(i + 1) % size} = 0.5, {(i + SKIP) % size} = 0.5 }}" for i in range(size)]
    return Case(
        f"closed network, {size} stations",
        f'kind = "closed_network"\npopulation = {JOBS_PER_STATION * size}\n'
        f"routing = [{', '.join(rows)}]\nstations = [{', '.join(stations)}]",
        "response",
        with_tree(size),
        2**27,
        1,
    )


CASES = [case(20), case(100), case(500)]
