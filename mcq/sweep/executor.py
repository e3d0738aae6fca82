"""Runs batches on this machine."""

import threading
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from queue import Empty, SimpleQueue
from typing import Protocol

from mcq.engine.cores import cores
from mcq.engine.lanes import Report
from mcq.engine.tiles import Machine
from mcq.solver.cohort import Batch
from mcq.solver.journal import Journal
from mcq.solver.rows import Rows
from mcq.solver.solve import solve
from mcq.solver.structure import Structure
from mcq.sweep.gpus import BATCHES_IN_A_TILE, batches_for_gpus
from mcq.sweep.progress import SHARE_UNTIL_FINISHED

TICK_SECONDS = 0.2
_TILES_UNDER_WAY = 4  # for each GPU, so that it has one to run while the host works on others
_MOST_COMPILES_AHEAD = 8  # tracing holds Python's lock, so more would only take memory


class Executor(Protocol):
    device: str  # as the result records it

    def run(
        self, batches: Sequence[Batch], report: Report, journal: Journal | None
    ) -> Generator[Rows | None]:
        """Yield each batch's rows as it ends, and None now and then.

        `report` is told of the work done. `journal` keeps the stretches of long points.
        """


class Solver:
    """Solves batches in the callers' threads, and reports each one's work as it is done."""

    def __init__(self, machine: Machine, report: Report) -> None:
        self._machine, self._report = machine, report
        self._lock = threading.Lock()

    def __call__(self, batch: Batch, journal: Journal | None) -> Rows:
        left = batch.work

        def advance(amount: float, held_back: float) -> None:
            nonlocal left
            with self._lock:
                amount = max(min(amount, left - held_back), 0)
                left -= amount
                self._report(amount)

        def stepped(lane_steps: float) -> None:
            advance(lane_steps * batch.cost, SHARE_UNTIL_FINISHED * batch.work)

        rows = solve(batch, self._machine, stepped, journal)
        advance(left, 0)
        return rows


class Local:
    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        first = machine.devices[0]
        self.device = "cpu" if machine.on_cpu else f"gpu ({first.device_kind})"

    def run(
        self, batches: Sequence[Batch], report: Report, journal: Journal | None
    ) -> Generator[Rows | None]:
        at_once = self._machine.threads + 1
        if self._machine.wide:
            batches = batches_for_gpus(batches, sharing_tiles=True)
            at_once = len(self._machine.devices) * _TILES_UNDER_WAY * BATCHES_IN_A_TILE
        solver, ahead = Solver(self._machine, report), _CompilesAhead(batches, self._machine)

        def work(batch: Batch) -> Rows:
            ahead.reached(batch)
            return solver(batch, journal)

        # Several batches are under way, so that one's statistics overlap another's simulation.
        ended: SimpleQueue[Future[Rows]] = SimpleQueue()
        pool = ThreadPoolExecutor(at_once, "mcq-batch")
        remaining = len(batches)
        self._machine.launcher.expect(min(remaining, at_once))
        try:
            for batch in batches:
                pool.submit(work, batch).add_done_callback(ended.put)
            while remaining:
                try:
                    future = ended.get(timeout=TICK_SECONDS)
                except Empty:
                    yield None
                    continue
                remaining -= 1
                self._machine.launcher.expect(min(remaining, at_once))
                yield future.result()
        finally:
            if remaining:
                self._machine.stop()
            pool.shutdown(cancel_futures=True)
            ahead.close()


class _CompilesAhead:
    """Compiles the next few structures while earlier batches run."""

    def __init__(self, batches: Sequence[Batch], machine: Machine) -> None:
        first: dict[Structure, Batch] = {}
        for batch in batches:
            first.setdefault(batch.structure, batch)
        self._batches, self._machine = list(first.values()), machine
        self._places = {structure: i for i, structure in enumerate(first)}
        self._asked = 0
        self._reach = min(cores(), _MOST_COMPILES_AHEAD)
        self._pool = ThreadPoolExecutor(self._reach, "mcq-compile")
        self._lock = threading.Lock()

    def reached(self, batch: Batch) -> None:
        """An error in a compile is dropped here, and met again by the batch that needs it."""
        following = self._places[batch.structure] + 1
        with self._lock:
            for later in self._batches[max(self._asked, following) : following + self._reach]:
                self._pool.submit(later.compile, self._machine)
            self._asked = max(self._asked, following + self._reach)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
