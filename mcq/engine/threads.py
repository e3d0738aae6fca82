"""Cuts lanes into narrow tiles, and runs those on a pool of threads."""

import itertools
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any

import jax
import numpy as np

from mcq.engine import compiler
from mcq.engine.driver import Advanced, Program, Shape
from mcq.engine.lanes import Leg, Report, carry_of, followed_by
from mcq.engine.numbers import Numbers
from mcq.engine.protocol import BLOCK, SEGMENTS, Carry

# Each call copies the state. Were that alone to fill a call, calls would shrink to a block each.
_BYTES_COPIED_PER_BLOCK = 1024
CALL_SECONDS = 0.15  # a call cannot be interrupted, so each is kept about this short
_FIRST_CALL = 1 << 23  # lane-steps, until a call has been timed
_FASTEST_GROWTH = 8  # from one call to the next

_Call = Callable[..., Advanced]  # `Program.advance` from its `carry` on


class Threads:
    """Each thread is tied to one of `devices`. `check` raises when the work is to stop."""

    def __init__(self, devices: Sequence[Any], count: int, check: Callable[[], None]) -> None:
        self._devices, self._check, self._local = devices, check, threading.local()
        turns = itertools.cycle(devices)
        self._pool = ThreadPoolExecutor(
            count, "mcq-tile", lambda: setattr(self._local, "device", next(turns))
        )

    def close(self) -> None:
        self._pool.shutdown()

    def compile(self, program: Program, shape: Shape, numbers: Numbers) -> None:
        like = numbers.for_lanes(np.zeros(shape.lanes, np.intp))
        compiler.compiled(program, shape, like, self._devices[0])

    def run(self, leg: Leg, report: Report) -> Advanced:
        points, replications = leg.lanes.keys.shape
        tiles, places = tiling(points, replications, leg.shape)
        filled = leg.lanes.keys.size / len(tiles)
        # In the caller's thread, so that the pool goes on with other tiles meanwhile.
        self.compile(leg.lanes.program, leg.shape, leg.lanes.numbers)
        futures = [
            self._pool.submit(self._run_tile, leg, tile, lambda steps: report(steps * filled))
            for tile in tiles
        ]
        wait(futures)

        def join(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate(parts, axis=-1).take(places, -1)

        return jax.tree.map(join, *(future.result() for future in futures))

    def _run_tile(self, leg: Leg, tile: np.ndarray, report: Report) -> Advanced:
        self._check()
        lanes = leg.lanes
        numbers = lanes.numbers.for_lanes(tile // lanes.keys.shape[1])
        executable = compiler.compiled(lanes.program, leg.shape, numbers, self._local.device)
        call = partial(executable.call, numbers, lanes.keys.take(tile))
        carry = carry_of(leg, tile, executable.carry)
        pace = _Pace(leg, carry, self._check, report)
        with jax.enable_x64(True):
            if leg.shape.staggered:
                bounds = leg.own_bounds.reshape(SEGMENTS + 1, -1).take(tile, -1)
                return _run_staggered(call, carry, bounds, leg.window, pace)
            return _run_together(call, carry, leg.bounds, leg.window, pace)


class _Pace:
    """Keeps calls short enough to follow and to interrupt. `stride` is the blocks for the next."""

    def __init__(self, leg: Leg, carry: Carry, check: Callable[[], None], report: Report) -> None:
        lane_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(carry)) // leg.shape.lanes
        self._shortest = max(lane_bytes // _BYTES_COPIED_PER_BLOCK, 1)
        self.stride = max(int(_FIRST_CALL / leg.cost) // (BLOCK * leg.shape.lanes), self._shortest)
        self._check, self._report, self._began = check, report, time.perf_counter()

    def ran(self, blocks: int) -> None:
        self._check()
        self._report(blocks * BLOCK)
        now = time.perf_counter()
        fitting = blocks * CALL_SECONDS / max(now - self._began, 1e-6)
        self.stride = max(int(min(fitting, _FASTEST_GROWTH * self.stride)), self._shortest)
        self._began = now


def _run_together(
    call: _Call, carry: Carry, bounds: np.ndarray, window: np.ndarray, pace: _Pace
) -> Advanced:
    at, end, gathered = int(bounds[0]), int(bounds[-1]), None
    while gathered is None or at < end:
        until = min(at + pace.stride, end)
        found = jax.tree.map(np.asarray, call(carry, bounds.clip(at, until), window))
        carry, gathered = found.carry, followed_by(gathered, found)
        pace.ran(until - at)
        at = until
    return gathered


def _run_staggered(
    call: _Call, carry: Carry, bounds: np.ndarray, window: np.ndarray, pace: _Pace
) -> Advanced:
    """Each lane has its own `bounds`. A call ends when any lane reaches one of them.

    Lanes that have finished run along, and what they find is dropped.
    """
    at, gathered = bounds[0], None
    while (going := at < bounds[-1]).any() or gathered is None:
        segment = (bounds[1:-1] <= at).sum(0)
        left = np.take_along_axis(bounds, segment[None] + 1, 0)[0] - at
        blocks = int(left[going].min(initial=pace.stride)) if going.any() else 0
        one_segment = blocks * (np.arange(SEGMENTS + 1) > 0)
        found = jax.tree.map(np.asarray, call(carry, one_segment, window, at))
        carry = jax.tree.map(partial(np.where, going | (at == 0)), found.carry, carry)
        own = going & (np.arange(SEGMENTS)[:, None] == segment)
        sums = [
            np.where(np.expand_dims(own, tuple(range(1, s.ndim - 1))), s[0], 0) for s in found.sums
        ]
        totals = [np.where(going, total, 0) for total in found.totals]
        gathered = followed_by(gathered, Advanced(carry, sums, totals))
        pace.ran(blocks)
        at = at + going * blocks
    return gathered


def tiling(points: int, replications: int, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The lanes of each tile, and where each lane lies in the tiles laid end to end.

    Tiles are filled up by repeating lanes.
    """
    lanes = np.arange(points * replications).reshape(points, replications)
    if shape.copies == 1:
        tiles = np.pad(lanes.ravel(), (0, -lanes.size % shape.lanes), "edge")
    else:
        width = shape.lanes // shape.copies
        padded = np.pad(lanes, ((0, -points % shape.copies), (0, -replications % width)), "edge")
        tiles = padded.reshape(-1, shape.copies, padded.shape[1] // width, width).swapaxes(1, 2)
    places = np.empty(lanes.size, np.intp)
    places[tiles.ravel()[::-1]] = np.arange(tiles.size)[::-1]
    return tiles.reshape(-1, shape.lanes), places.reshape(lanes.shape)
