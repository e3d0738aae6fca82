import math
from collections import deque

import jax
import numpy as np
import pytest
from jax import lax

from mcq.engine.compiler import _known_options
from mcq.engine.fusion import fusing, stage
from mcq.kernels import Counts, Heap, ReplacingHeap, Ring, TimeRing, size_class

LANES, STEPS = 4, 700  # enough steps for the clocks to be set back twice
RANDOM = np.random.default_rng(0)


def scanned(first, step, given, staged=True, copies=False):
    """What `step` observes, in the shape for a CPU or for a GPU."""

    def run(given):
        with fusing(staged):
            return stage(lambda state, given: lax.scan(step, state, given)[1])(first(), given)

    with jax.enable_x64(True):
        lowered = jax.jit(jax.vmap(run) if copies else run).lower(given)
        found = lowered.compile(_known_options(jax.devices("cpu")[0]))(given)
        return jax.tree.map(np.asarray, found)


@pytest.mark.parametrize(
    ("slots", "dtype", "staged"),
    [(3, np.float64, False), (150, np.float64, True), (70, np.float32, True)],
)
def test_a_heap_against_a_list(slots, dtype, staged):
    shape = (STEPS, LANES)
    times = np.where(RANDOM.random(shape) < 0.2, math.inf, RANDOM.normal(3, 3, shape)).astype(dtype)
    given = (RANDOM.random(shape).astype(dtype) / 50, RANDOM.integers(0, slots, shape, np.int32))
    given += (times, RANDOM.random(shape) < 0.8)
    start = RANDOM.random((slots, LANES)).astype(dtype)

    def step(heap, row):
        heap = heap.after(row[0]).set(*row[1:])
        return heap, (heap.first(), heap.first_slot)

    first, slot = scanned(lambda: Heap.of(start), step, given, staged)
    held, lanes, within = start.astype(float), np.arange(LANES), 1e3 * np.finfo(dtype).eps
    for i, (elapsed, where, time, wanted) in enumerate(zip(*given, strict=True)):
        held -= elapsed
        held[where, lanes] = np.where(wanted, time, held[where, lanes])
        np.testing.assert_allclose(first[i], held.min(0), atol=within)
        np.testing.assert_allclose(held[slot[i], lanes], held.min(0), atol=within)


@pytest.mark.parametrize(("slots", "dtype"), [(150, np.float64), (5, np.float32)])
def test_a_replacing_heap_against_a_list(slots, dtype):
    elapsed, times = RANDOM.random((2, STEPS, LANES)).astype(dtype) * dtype([[[0.01]], [[2]]])
    start = RANDOM.random((slots, LANES)).astype(dtype)
    start[-2:] = math.inf

    def step(heap, row):
        return heap.replace_first(*row), (heap.first(), heap.first_slot)

    first, slot = scanned(lambda: ReplacingHeap.of(start), step, (elapsed, times))
    held, lanes, within = start.astype(float), np.arange(LANES), 1e3 * np.finfo(dtype).eps
    for i in range(STEPS):
        np.testing.assert_allclose(first[i], held.min(0), atol=within)
        np.testing.assert_allclose(held[slot[i], lanes], held.min(0), atol=within)
        held -= elapsed[i]
        held[slot[i], lanes] = times[i]


def test_a_ring_against_a_deque():
    elapsed, times = RANDOM.random((2, STEPS, LANES))
    pushes, pops = RANDOM.random((2, STEPS, LANES)) < 0.6

    def step(ring, row):
        ring = ring.after(row[0]).push(row[1], row[2]).pop(row[3])
        return ring, (ring.length, ring.peek(), ring.peek(2))

    given = (elapsed, times, pushes, pops)
    length, oldest, third = scanned(lambda: TimeRing.empty(5, times[0]), step, given)
    assert (length.min(), length.max()) == (0, 5)
    for lane in range(LANES):
        held = deque()
        for i, now in enumerate(elapsed[:, lane].cumsum()):
            if pushes[i, lane] and len(held) < 5:
                held.append(now + times[i, lane])
            if pops[i, lane] and held:
                held.popleft()
            assert length[i, lane] == len(held)
            assert not held or oldest[i, lane] == pytest.approx(held[0] - now)
            assert len(held) < 3 or third[i, lane] == pytest.approx(held[2] - now)


def test_tables_work_in_a_tile_of_points_that_share_draws():
    counters = RANDOM.integers(0, 6, (2, 50, LANES), np.int32)

    def step(state, counter):
        counts, before = state[0].add(counter, 2)
        ring = state[1].push(counter)
        return (counts, ring), (before, ring.peek(ring.length - 1))

    def first():
        return Counts.zeros(6, counters[0, 0]), Ring.empty(50, counters[0, 0])

    before, latest = scanned(first, step, counters, copies=True)
    assert (latest == counters).all()
    assert (before[:, -1] == 2 * (counters[:, :-1] == counters[:, -1:]).sum(1)).all()


def test_size_classes():
    assert [size_class(count, 4, 8) for count in (0, 8, 9, 32, 33)] == [8, 8, 32, 32, 128]
