"""Closed networks of many single servers with lognormal service, two successors each.

The loop keeps the ends of services in a tournament tree without branches, whose nodes are integers
that carry their station in their last bits.
"""

import math
from typing import Any

import numba
import numpy as np

from benchmarks.harness import Case, Loop

SCV, JOBS_PER_STATION, SKIP = 1.0, 2, 7
SIGMA = math.sqrt(math.log1p(SCV))
_STATION_BITS, _TICKS = 10, 2.0**22  # ticks in a unit of time
_IDLE = 1 << 62


def means(size: int) -> np.ndarray:
    return 0.8 + 0.05 * (np.arange(size) % 5)


def with_tree(size: int) -> Loop:
    """The mean response at station 0."""
    leaves = 1 << (size - 1).bit_length()
    levels = leaves.bit_length() - 1
    scales = means(size) * math.exp(-(SIGMA**2) / 2) * _TICKS
    successors = ((np.arange(size)[:, None] + [1, SKIP]) % size).astype(np.uint64)
    one = np.uint64(1)

    @numba.njit(nogil=True, fastmath=True, inline="always")
    def enter(tree: np.ndarray, station: Any, key: Any) -> None:
        node = np.uint64(leaves) + station
        for _ in range(levels):
            tree[node] = key
            key = min(key, tree[node ^ one])
            node >>= one
        tree[1] = key

    @numba.njit(nogil=True, fastmath=True, inline="always")
    def end(generator: np.random.Generator, station: Any, now: int) -> Any:
        work = np.int64(scales[station] * math.exp(SIGMA * generator.standard_normal()))
        return (now + work) << _STATION_BITS | np.int64(station)

    @numba.njit(nogil=True, fastmath=True)
    def loop(generator: np.random.Generator, completions: int) -> float:
        tree, counts = np.full(2 * leaves, _IDLE), np.full(size, JOBS_PER_STATION)
        area, done, now = np.zeros(size, np.int64), np.zeros(size, np.int64), 0
        for station in range(size):
            enter(tree, np.uint64(station), end(generator, np.uint64(station), 0))
        for _ in range(completions):
            now, origin = tree[1] >> _STATION_BITS, np.uint64(tree[1] & (1 << _STATION_BITS) - 1)
            target = successors[origin, np.uint64(generator.random() < 0.5)]
            counts[origin] -= 1
            counts[target] += 1
            area[origin] += now
            area[target] -= now
            done[origin] += 1
            enter(tree, origin, end(generator, origin, now) if counts[origin] else _IDLE)
            if counts[target] == 1:
                enter(tree, target, end(generator, target, now))
        return (area[0] + counts[0] * now) / max(done[0], 1) / _TICKS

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
        2**26,
        1,
    )


CASES = [case(20), case(100), case(500)]
