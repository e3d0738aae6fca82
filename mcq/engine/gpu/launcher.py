"""Fills a GPU's wide tiles with the lanes of all the stretches that are waiting, and runs them."""

import threading
import time
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mcq.engine import compiler, loops, pieces
from mcq.engine.driver import Advanced, Program, Shape
from mcq.engine.gpu import call
from mcq.engine.lanes import Leg, Report, carry_of
from mcq.engine.numbers import Numbers
from mcq.engine.protocol import BLOCK, SEGMENTS, Carry, PointNumbers
from mcq.engine.threads import CALL_SECONDS

_GATHERING_SECONDS = 0.5  # the longest that a tile waits for lanes that are expected
_IDLE_SHARE = 0.05  # of its calls for which a finished lane may stay in a tile, to spare a refill


class Executables(NamedTuple):
    begin: Callable[[call.Orders, Any, Carry], call.Flight]
    advance: Callable[[call.Orders, call.Flight], call.Flight]
    gathered: Advanced  # its shapes and types
    in_step: bool  # whether a tile's lanes must all be at the same step


def compiled(program: Program, shape: Shape, numbers: Numbers, device: Any) -> Executables:
    shared = [table is not None for table in numbers.tables]
    like = numbers.for_lanes(np.zeros(shape.lanes, np.intp))
    return compiler.once(partial(_compile, shared), program, shape, like, device)


def _compile(
    shared: Sequence[bool], program: Program, shape: Shape, numbers: PointNumbers, device: Any
) -> Executables:
    orders, flight = call.outline(program, shape, numbers)
    recipe = call.recipe(program, shape, shared, numbers)
    begin, advance = partial(call.begin, program, shape), partial(call.advance, recipe)
    first = compiler.for_device(begin, (orders, flight.position, flight.gathered.carry), device)
    with loops.written_out(device.platform != "cpu"):
        later = compiler.for_device(advance, (orders, flight), device, donated=(1,))
    in_step = recipe.step.operations is None and not pieces.can_cut(program)
    return Executables(first, later, flight.gathered, in_step)


@dataclass
class Usage:
    """How well the launches so far were filled. A lane-block is one lane's part in one block."""

    blocks: int = 0  # in series, on all devices together
    launched: int = 0  # lane-blocks
    filled: int = 0  # of those, the ones in lanes that are not padding
    real: int = 0  # and of those, the ones in which the lane did not rest


class _Job:
    """A leg with its lanes in a row, and how far each has got."""

    def __init__(self, leg: Leg, report: Report, like: Advanced, in_step: bool) -> None:
        count, self.in_step = leg.lanes.keys.size, in_step
        self.leg, self.report = leg, report
        self.kind: Hashable = (leg.lanes.program, leg.shape, leg.lanes.numbers.forms)
        self.bounds = leg.own_bounds.reshape(SEGMENTS + 1, count)
        self.position = self.bounds[0].copy()
        sums, totals = jax.tree.map(lambda a: np.zeros((*a.shape[:-1], count), a.dtype), like[1:])
        self.gathered = Advanced(carry_of(leg, np.arange(count), like.carry), sums, totals)
        self.unfinished = count
        self.done: Future[None] = Future()


class _Strand(NamedTuple):
    """Neighbouring lanes of one job."""

    job: _Job
    start: int
    stop: int

    @property
    def width(self) -> int:
        return self.stop - self.start

    @property
    def kind(self) -> Hashable:
        """Strands of equal kinds can share a tile."""
        job = self.job
        if not job.in_step:
            return job.kind
        return job.kind, job.position[self.start], *job.bounds[:, self.start]

    def of(self, tree: Any) -> Any:
        """Its part of arrays that end in the job's lanes, as views."""
        return jax.tree.map(lambda leaf: leaf[..., self.start : self.stop], tree)

    def calls_left(self) -> int:
        ahead = np.maximum(self.of(self.job.bounds), self.of(self.job.position))
        return int((-(np.diff(ahead, axis=0) // -self.job.leg.shape.blocks)).sum(0).max())

    def orders(self) -> call.Orders:
        leg, lanes = self.job.leg, np.arange(self.start, self.stop)
        return call.Orders(
            leg.lanes.numbers.for_lanes(lanes // leg.lanes.keys.shape[1]),
            leg.lanes.keys.take(lanes),
            self.of(self.job.bounds),
            leg.window[:, None].repeat(self.width, 1),
        )


class Launcher:
    """A thread for each device. `check` raises when the work is to stop."""

    def __init__(self, devices: Sequence[Any], check: Callable[[], None]) -> None:
        self.usage = Usage()
        self._devices, self._check = devices, check
        self._changed = threading.Condition()
        self._waiting: list[_Strand] = []
        self._jobs = self._expected = 0
        self._closed = False
        self._threads: list[threading.Thread] = []
        self._need_open_loops: set[Program] = set()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def expect(self, callers: int) -> None:
        """So many threads will keep bringing legs. A tile that is not full waits for them all."""
        with self._changed:
            self._expected = callers
            self._changed.notify_all()

    def compile(self, program: Program, shape: Shape, numbers: Numbers) -> Executables:
        return compiled(program, shape, numbers, self._devices[0])

    def run(self, leg: Leg, report: Report) -> Advanced:
        # Compiled in the caller's thread, so that the devices go on meanwhile.
        executables = self.compile(leg.lanes.program, leg.shape, leg.lanes.numbers)
        job = _Job(leg, report, executables.gathered, executables.in_step)
        with self._changed:
            if self._closed:
                raise CancelledError
            self._start_threads()
            self._waiting.append(_Strand(job, 0, job.unfinished))
            self._jobs += 1
            self._changed.notify_all()
        job.done.result()
        return jax.tree.map(lambda a: a.reshape(*a.shape[:-1], *leg.lanes.keys.shape), job.gathered)

    def _start_threads(self) -> None:
        for device in self._devices[len(self._threads) :]:
            self._threads.append(
                threading.Thread(target=self._serve, args=[device], name="mcq-gpu", daemon=True)
            )
            self._threads[-1].start()

    def _serve(self, device: Any) -> None:
        while strands := self._next_tile():
            try:
                self._check()
                self._run_tile(strands, device)
                error = None
            except BaseException as raised:
                error = raised
            with self._changed:
                self._waiting[:0] = [strand for strand in strands if self._settle(strand, error)]
                self._waiting = [strand for strand in self._waiting if not strand.job.done.done()]
                self._changed.notify_all()

    def _settle(self, strand: _Strand, error: BaseException | None) -> bool:
        """Whether a strand must run again. Wakes the caller whose job has ended."""
        job = strand.job
        if job.done.done():
            return False
        if error is None and strand.calls_left():
            return True
        job.unfinished -= strand.width
        if error is not None or not job.unfinished:
            self._jobs -= 1
            job.done.set_exception(error) if error else job.done.set_result(None)
        return False

    def _next_tile(self) -> list[_Strand]:
        """The oldest strand, and as many of its kind as fit. Nothing, once closed."""
        with self._changed:
            while not self._closed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
                self._changed.wait_for(self._is_worth_launching, _GATHERING_SECONDS)
                if self._waiting:  # or another device has taken them
                    break
            return self._take()

    def _is_worth_launching(self) -> bool:
        if self._closed or not self._waiting or self._jobs >= self._expected:
            return True
        kind, lanes = self._waiting[0].kind, self._waiting[0].job.leg.shape.lanes
        return sum(strand.width for strand in self._waiting if strand.kind == kind) >= lanes

    def _take(self) -> list[_Strand]:
        if not self._waiting:
            return []
        kind, room = self._waiting[0].kind, self._waiting[0].job.leg.shape.lanes
        taken, left = [], []
        for strand in self._waiting:
            fitting = min(room, strand.width) if strand.kind == kind else 0
            room, cut = room - fitting, strand.start + fitting
            taken += [strand._replace(stop=cut)] * bool(fitting)
            left += [strand._replace(start=cut)] * (cut < strand.stop)
        self._waiting = left
        return taken

    def _run_tile(self, strands: list[_Strand], device: Any) -> None:
        """Run until the shortest strands have finished, so that others can take their lanes."""
        leg = strands[0].job.leg
        program, shape, numbers = leg.lanes.program, leg.shape, leg.lanes.numbers
        needs = [strand.calls_left() for strand in strands]
        calls = max(need for need in needs if need <= min(needs) * (1 + _IDLE_SHARE))
        tile = _fill(strands, shape.lanes)
        while True:
            shape = replace(shape, open_loops=program in self._need_open_loops)
            flight = self._fly(program, shape, numbers, device, tile, calls)
            if not flight.spoilt:
                break
            self._need_open_loops.add(program)
        blocks = sum(_harvest(strands, flight))
        with self._changed:
            self.usage.blocks += calls * shape.blocks
            self.usage.launched += calls * shape.blocks * shape.lanes
            self.usage.filled += calls * shape.blocks * sum(strand.width for strand in strands)
            self.usage.real += blocks

    def _fly(
        self,
        program: Program,
        shape: Shape,
        numbers: Numbers,
        device: Any,
        tile: "_Tile",
        calls: int,
    ) -> call.Flight:
        """Calls are queued without waiting, but for a look at the clock a few times a second."""
        executables = compiled(program, shape, numbers, device)
        with jax.enable_x64(True):
            orders = jax.device_put(tile.orders, device)
            flight, group = executables.begin(orders, tile.position, tile.carry), 1
            while calls > 0 and not flight.spoilt:
                self._check()
                began = time.perf_counter()
                for _ in range(min(group, calls)):
                    flight = executables.advance(orders, flight)
                flight.position.block_until_ready()
                calls -= group
                group *= 1 + (time.perf_counter() - began < CALL_SECONDS / 2)
            return jax.tree.map(np.asarray, flight)


class _Tile(NamedTuple):
    orders: call.Orders
    position: np.ndarray
    carry: Carry


def _fill(strands: list[_Strand], lanes: int) -> _Tile:
    """The strands side by side. The last lane is repeated to the tile's end."""

    def join(*parts: np.ndarray) -> np.ndarray:
        spare = lanes - sum(part.shape[-1] for part in parts)
        return np.concatenate([*parts, parts[-1][..., -1:].repeat(spare, -1)], -1)

    tiles = [_Tile(s.orders(), s.of(s.job.position), s.of(s.job.gathered.carry)) for s in strands]
    tables = strands[0].job.leg.lanes.numbers.tables  # the numbers are a tile's first leaves
    leaves = [
        parts[0] if i < len(tables) and tables[i] else join(*parts)
        for i, parts in enumerate(zip(*map(jax.tree.leaves, tiles), strict=True))
    ]
    return jax.tree.unflatten(jax.tree.structure(tiles[0]), leaves)


def _harvest(strands: list[_Strand], flight: call.Flight) -> list[int]:
    """Give each strand's job what its lanes have gathered. Returns the lane-blocks of each."""
    start, blocks = 0, []
    for strand in strands:
        job, place = strand.job, strand._replace(start=start, stop=start + strand.width)
        position, found = place.of((flight.position, flight.gathered))
        blocks.append(int((position - strand.of(job.position)).sum()))
        jax.tree.map(
            np.copyto, strand.of((job.position, job.gathered.carry)), (position, found.carry)
        )
        jax.tree.map(lambda a, b: np.add(a, b, out=a), strand.of(job.gathered[1:]), found[1:])
        job.report(blocks[-1] * BLOCK)
        start += strand.width
    return blocks
