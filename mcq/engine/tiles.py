"""Cuts lanes into tiles and runs them on all cores or devices."""

import itertools
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from mcq.engine import compiler, devices
from mcq.engine.driver import Program, Shape
from mcq.engine.numbers import Numbers
from mcq.engine.protocol import BLOCK, SEGMENTS
from mcq.errors import RunError

_CALL_SECONDS = 0.15  # a call cannot be interrupted, so each is kept about this short
_FIRST_CALL = 1 << 23  # lane-steps, until a call has been timed


@dataclass(frozen=True)
class Lanes:
    """Replications of some points, all at the same step. Arrays end in (points, replications)."""

    program: Program
    numbers: Numbers
    keys: np.ndarray
    carry: Any = None
    blocks: int = 0

    def take(self, points: np.ndarray) -> "Lanes":
        carry = jax.tree.map(lambda leaf: leaf.take(points, -2), self.carry)
        return replace(self, numbers=self.numbers.take(points), keys=self.keys[points], carry=carry)


class Stretch(NamedTuple):
    """What the gauges gathered over some steps."""

    segments: dict[Any, np.ndarray]  # step gauges: (SEGMENTS, ..., points, replications)
    totals: dict[Any, np.ndarray]  # all gauges: (..., points, replications)


class Machine:
    """A pool of threads, each tied to a device. Use it as a context manager."""

    def __init__(self, device: str = "auto", threads: int | None = None) -> None:
        self.devices = devices.find(device)
        self.on_cpu = self.devices[0].platform == "cpu"
        self.threads = threads or max(devices.cores() if self.on_cpu else 0, len(self.devices))
        self._stopping = threading.Event()
        self._local = threading.local()
        self._widest: dict[Program, int] = {}  # lowered when a device runs out of memory
        turns = itertools.cycle(self.devices)
        self._pool = ThreadPoolExecutor(
            self.threads, "mcq-tile", lambda: setattr(self._local, "device", next(turns))
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._pool.shutdown()

    def stop(self) -> None:
        """Make all running and later stretches raise CancelledError."""
        self._stopping.set()

    def shape(self, state_bytes: int, lane_bytes: int, lanes: int) -> Shape:
        if self.on_cpu:
            return devices.cpu_shape(state_bytes, lanes, self.threads)
        limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in self.devices]
        return devices.gpu_shape(lane_bytes, -(-lanes // len(self.devices)), min(limits))

    def compile(self, program: Program, shape: Shape, numbers: Numbers) -> None:
        """Compile in the caller's thread, so that the machine's own go on with other tiles."""
        self._check()
        like = numbers.for_lanes(np.zeros(shape.lanes, np.intp))
        compiler.compiled(program, shape, like, self.devices[0])

    def advance(
        self,
        lanes: Lanes,
        shape: Shape,
        steps: int,
        skip: int = 0,
        report: Callable[[float], None] = lambda work: None,
        cost: float = 1.0,
    ) -> tuple[Lanes, Stretch]:
        """Run `skip` steps unmeasured and `steps` measured, then on to the end of the block.

        `report` is told of the lane-steps done; `cost` is a step's, relative to the cheapest.
        """
        blocks = -(-(skip + steps) // BLOCK)
        bounds = lanes.blocks + np.arange(SEGMENTS + 1) * blocks // SEGMENTS
        window = lanes.blocks * BLOCK + np.array([skip, skip + steps])
        while True:
            if shape.lanes > self._widest.get(lanes.program, shape.lanes):
                shape = replace(shape, lanes=self._widest[lanes.program], copies=1)
            try:
                return self._spread(lanes, shape, bounds, window, report, cost)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if shape.lanes == 1:
                    raise RunError(
                        "the device has no memory for a single replication; "
                        "use a smaller model or another device."
                    ) from None
                self._widest[lanes.program] = shape.lanes // 2

    def _spread(
        self,
        lanes: Lanes,
        shape: Shape,
        bounds: np.ndarray,
        window: np.ndarray,
        report: Callable[[float], None],
        cost: float,
    ) -> tuple[Lanes, Stretch]:
        self.compile(lanes.program, shape, lanes.numbers)
        tiles, places = _tiling(len(lanes.keys), lanes.keys.shape[1], shape)
        filled = lanes.keys.size / len(tiles)
        futures = [
            self._pool.submit(
                self._run, lanes, shape, tile, bounds, window, lambda n: report(n * filled), cost
            )
            for tile in tiles
        ]
        wait(futures)

        def join(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate(parts, axis=-1).take(places, -1)

        carry, sums, totals = jax.tree.map(join, *(future.result() for future in futures))
        segments = dict(zip(lanes.program.step_gauges, sums, strict=True))
        summed: dict[Any, np.ndarray] = {
            gauge: parts.sum(axis=0) for gauge, parts in segments.items()
        }
        summed.update(zip(lanes.program.block_gauges, totals, strict=True))
        return replace(lanes, carry=carry, blocks=int(bounds[-1])), Stretch(segments, summed)

    def _run(
        self,
        lanes: Lanes,
        shape: Shape,
        tile: np.ndarray,
        bounds: np.ndarray,
        window: np.ndarray,
        report: Callable[[float], None],
        cost: float,
    ) -> Any:
        """One tile through one stretch, in calls short enough to follow and to interrupt."""
        self._check()
        numbers = lanes.numbers.for_lanes(tile // lanes.keys.shape[1])
        keys = lanes.keys.take(tile)
        with jax.enable_x64(True):
            call, like = compiler.compiled(lanes.program, shape, numbers, self._local.device)
            if not self.on_cpu:  # once, instead of with each call
                numbers, keys = jax.device_put((numbers, keys), self._local.device)
            if lanes.carry is None:
                carry = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), like)
            else:
                carry = jax.tree.map(
                    lambda a: a.reshape(*a.shape[:-2], lanes.keys.size).take(tile, -1), lanes.carry
                )
            gathered = None
            at, stride = int(bounds[0]), max(int(_FIRST_CALL / cost) // (BLOCK * shape.lanes), 1)
            while gathered is None or at < bounds[-1]:
                self._check()
                began, until = time.perf_counter(), min(at + stride, int(bounds[-1]))
                carry, *found = call(numbers, keys, carry, bounds.clip(at, until), window)
                found = jax.tree.map(np.asarray, found)
                gathered = found if gathered is None else jax.tree.map(np.add, gathered, found)
                report((until - at) * BLOCK)
                speedup = _CALL_SECONDS / max(time.perf_counter() - began, 1e-6)
                at, stride = until, max(int(stride * min(speedup, 8)), 1)
            return jax.tree.map(np.asarray, carry), *gathered

    def _check(self) -> None:
        if self._stopping.is_set():
            raise CancelledError


def _tiling(points: int, replications: int, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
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
