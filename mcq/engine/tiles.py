"""The machine: takes lanes through a stretch, in legs that are spread over cores or devices."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, Protocol, Self

import jax
import numpy as np

from mcq.engine import devices, pieces, spread
from mcq.engine.driver import Advanced, Program, Shape
from mcq.engine.gpu.launcher import Launcher
from mcq.engine.lanes import Lanes as Lanes
from mcq.engine.lanes import Leg, Report, followed_by
from mcq.engine.lanes import Stretch as Stretch
from mcq.engine.numbers import Numbers
from mcq.engine.protocol import BLOCK, SEGMENTS
from mcq.engine.threads import Threads
from mcq.errors import RunError

LEG_SECONDS = 3.0  # after each leg, a stretch can be saved and is spread anew
# A leg's size is counted in steps of M/M/1 on one core, of which a second has about 2**29.
_FIRST_LEG = 1 << 28
_FASTEST_GROWTH = 8  # from one leg to the next


class Underway(NamedTuple):
    """A stretch as far as it has got."""

    block: int  # the next to run
    gathered: Advanced


class Bookmark(Protocol):
    """Where one stretch is kept, so that a later run can go on with it."""

    def load(self) -> Underway | None: ...

    def save(self, underway: Underway) -> None:
        """Called after each leg."""


class Machine:
    """The devices of one kind, and threads to feed them. Use it as a context manager.

    Several threads may call `advance` at once, and then share the hardware.

    Args:
        device: "cpu", "gpu", or "auto" for a GPU if there is one.
        threads: for a CPU's tiles; by default one a core.
        gpu_lanes: run a GPU's program whatever the device, in tiles of at most so many lanes.
    """

    # A leg may take long for reasons that a shorter one would not mend.
    shortest_leg = 1 << 25

    def __init__(
        self, device: str = "auto", threads: int | None = None, gpu_lanes: int | None = None
    ) -> None:
        self.devices = devices.find(device)
        self.on_cpu = self.devices[0].platform == "cpu"
        self.wide = bool(gpu_lanes) or not self.on_cpu  # whether its tiles have a GPU's shape
        self.threads = threads or max(devices.cores() * (not self.wide), len(self.devices))
        self.launcher = Launcher(self.devices, self.check)
        self._gpu_lanes = gpu_lanes
        self._stopping = threading.Event()
        self._tile_threads = Threads(self.devices, self.threads, self.check)
        self._widest: dict[Program, int] = {}  # lowered when a device runs out of memory
        self._leg_sizes: dict[Program, float] = {}
        self._work_left: dict[object, float] = {}  # of each stretch that is under way

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._tile_threads.close()
        self.launcher.close()

    def stop(self) -> None:
        """Make all running and later stretches raise CancelledError."""
        self._stopping.set()

    def check(self) -> None:
        if self._stopping.is_set():
            raise CancelledError

    def shape(self, state_bytes: int, lane_bytes: int, lanes: int) -> Shape:
        """The tile for so many `lanes`, of which a step touches `state_bytes` of `lane_bytes`."""
        if not self.wide:
            return devices.cpu_shape(state_bytes, lanes, self.threads)
        limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in self.devices]
        each = min(-(-lanes // len(self.devices)), self._gpu_lanes or lanes)
        return devices.gpu_shape(lane_bytes, each, min(limits))

    def compile(self, program: Program, shape: Shape, numbers: Numbers) -> None:
        """Compile now what `advance` would compile first."""
        self.check()
        if shape.blocks:
            whole = pieces.for_pieces(program) if pieces.can_cut(program) else program
            self.launcher.compile(whole, shape, numbers)
        else:
            self._tile_threads.compile(program, shape, numbers)

    def advance(
        self,
        lanes: Lanes,
        shape: Shape,
        steps: int,
        skip: int = 0,
        report: Report = lambda work: None,
        cost: float = 1.0,
        bookmark: Bookmark | None = None,
    ) -> tuple[Lanes, Stretch]:
        """Run a stretch, and on to the end of its last block.

        Args:
            lanes: where the stretch starts.
            shape: their usual tile. A long stretch of few lanes may get another.
            steps: how many to measure.
            skip: how many to run unmeasured before those.
            report: is told of the lane-steps as they are done.
            cost: of a step, relative to one of M/M/1.
            bookmark: holds what an earlier run did of this stretch, and is given each leg.
        """
        blocks = -(-(skip + steps) // BLOCK)
        bounds = lanes.blocks + np.arange(SEGMENTS + 1) * blocks // SEGMENTS
        window = lanes.blocks * BLOCK + np.array([skip, skip + steps])
        whole, end = Leg(lanes, shape, bounds, window, cost), int(bounds[-1])
        underway = bookmark.load() if bookmark else None
        if underway:
            report((underway.block - lanes.blocks) * BLOCK * lanes.keys.size)
        with self._taking_part() as stretch:
            while underway is None or underway.block < end:
                underway = self._next_leg(stretch, whole, underway, report)
                if bookmark:
                    bookmark.save(underway)
        carry, sums, totals = underway.gathered
        found = Stretch(dict(zip(lanes.program.step_gauges, sums, strict=True)), {})
        found.totals.update((gauge, parts.sum(axis=0)) for gauge, parts in found.segments.items())
        found.totals.update(zip(lanes.program.block_gauges, totals, strict=True))
        return replace(lanes, carry=carry, blocks=end), found

    def run(self, leg: Leg, report: Report) -> Advanced:
        """Run a leg as it is, but in narrower tiles if the device's memory calls for that."""
        program = leg.lanes.program
        while True:
            if leg.shape.lanes > self._widest.get(program, leg.shape.lanes):
                leg = leg._replace(shape=replace(leg.shape, lanes=self._widest[program], copies=1))
            try:
                return (self.launcher if leg.shape.blocks else self._tile_threads).run(leg, report)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if leg.shape.lanes == 1:
                    raise RunError(
                        "the device has no memory for a single replication; "
                        "use a smaller model or another device."
                    ) from None
                self._widest[program] = leg.shape.lanes // 2

    @contextmanager
    def _taking_part(self) -> Iterator[object]:
        """A token under which a stretch claims its share of the hardware."""
        token = object()
        try:
            yield token
        finally:
            self._work_left.pop(token, None)

    def _next_leg(
        self, stretch: object, whole: Leg, underway: Underway | None, report: Report
    ) -> Underway:
        self.check()
        lanes, program = whole.lanes, whole.lanes.program
        at, end = int(whole.bounds[0]), int(whole.bounds[-1])
        if underway:
            at, lanes = underway.block, replace(lanes, carry=underway.gathered.carry)
        work = self._work_left[stretch] = max(end - at, 1) * lanes.keys.size * whole.cost
        share = work / sum(list(self._work_left.values()))
        choose = spread.on_gpus if whole.shape.blocks else spread.on_threads
        chosen = choose(lanes, whole.shape, end - at, whole.cost, share * self.threads)

        size = self._leg_sizes.get(program, _FIRST_LEG)
        block_size = BLOCK * chosen.step_time * whole.cost
        until = min(at + max(int(size / block_size), 1), end)
        if chosen.pieces > 1 and at * BLOCK < whole.window[0]:
            until = at + 1  # pieces are joined by sums, which leave out the steps to skip
        leg = whole._replace(lanes=lanes, shape=chosen.shape, bounds=whole.bounds.clip(at, until))
        began = time.perf_counter()
        # A GPU runs the pieces' program even on whole replications, and so compiles only that.
        if (chosen.shape.staggered or chosen.shape.blocks) and pieces.can_cut(program):
            count = min(chosen.pieces, pieces.most_pieces(program, until - at))
            found = pieces.run_in_pieces(self, leg, count, report)
        else:
            found = self.run(leg, report)
        seconds = time.perf_counter() - began
        fitting = (until - at) * block_size * LEG_SECONDS / max(seconds, 1e-6)
        least = self.shortest_leg if seconds > LEG_SECONDS else size
        self._leg_sizes[program] = max(min(fitting, _FASTEST_GROWTH * size), least)
        return Underway(until, followed_by(underway.gathered if underway else None, found))
