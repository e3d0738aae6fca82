"""Turns batches into a cluster's tasks.

A short batch is one task. A long one is solved by a thread of the client, whose legs are the
tasks, so that it can use all workers and be saved as it goes.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any, Self

from mcq.engine.lanes import Report
from mcq.solver.cohort import Batch
from mcq.solver.journal import Entry, Journal
from mcq.solver.rows import Rows
from mcq.sweep import worker
from mcq.sweep.connection import import_distributed
from mcq.sweep.executor import TICK_SECONDS, Solver
from mcq.sweep.gpus import batches_for_gpus
from mcq.sweep.remote import RemoteMachine

_IN_FLIGHT_PER_THREAD = 3
_LONG_WORK = 1 << 31  # steps of M/M/1: a few seconds on one core
_GPU_IN_CORES = 64  # an estimate
_MOST_LONG_BATCHES = 128  # at once; each takes a thread of the client


class _Tasks:
    """The dask tasks of one sweep. Any thread may submit one; one thread collects them all."""

    def __init__(self, client: Any, order: worker.Order) -> None:
        self._client, self._order = client, order
        self._running: dict[Any, Future[Any]] = {}  # by dask's future
        # Results are fetched in the background: fetching one whose worker has died would block.
        self._ended = import_distributed().as_completed(
            loop=client.loop, with_results=True, raise_errors=False
        )

    def submit(self, job: Callable[..., Any], argument: bytes) -> Future[Any]:
        task = self._client.submit(worker.work, job, argument, self._order, pure=False)
        future = self._running[task] = Future()
        self._ended.add(task)
        return future

    def ended(self) -> Iterator[tuple[Future[Any], Any]]:
        """Waits a moment for tasks to end. Yields each with its outcome or its error."""
        with self._ended.thread_condition:
            if not self._ended.has_ready():
                self._ended.thread_condition.wait(TICK_SECONDS)
        for task, outcome in self._ended.next_batch(block=False):
            yield self._running.pop(task), outcome

    def cancel(self) -> None:
        """The workers see that their tasks are cancelled, and stop."""
        if self._running and self._client.status == "running":
            with suppress(OSError):
                self._client.cancel(list(self._running))


class Dispatch:
    """Sends each batch its way. `unfinished` counts the points whose rows are yet to come."""

    def __init__(
        self,
        client: Any,
        order: worker.Order,
        batches: Sequence[Batch],
        report: Report,
        journal: Journal | None,
    ) -> None:
        self.tasks = _Tasks(client, order)
        self.unfinished = sum(len(batch.points) for batch in batches)
        self._waiting, self._in_flight = list(reversed(batches)), 0
        self._finished: SimpleQueue[Future[Rows]] = SimpleQueue()
        self._report, self._journal = report, journal
        self._saved = journal.fingerprints() if journal else set()
        self._machine = RemoteMachine(self.tasks.submit)
        self._solver = Solver(self._machine, report)
        self._pool = ThreadPoolExecutor(_MOST_LONG_BATCHES, "mcq-batch")
        self._greeting: Future[bool] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._machine:
            self._machine.stop()
            self._pool.shutdown(cancel_futures=True)
            self.tasks.cancel()

    def fill(self, threads: int) -> None:
        """Start enough batches to keep so many of the workers' threads busy."""
        self._machine.threads = threads
        if self._greeting is None:  # this task also makes an adaptive cluster start a worker
            self._greeting = self.tasks.submit(worker.is_on_cpu, worker.packed(None))
            self._greeting.add_done_callback(self._greeted)
        while (
            self._greeting.done()
            and self._waiting
            and self._in_flight < _IN_FLIGHT_PER_THREAD * threads
        ):
            self._start(self._waiting.pop())
            self._in_flight += 1

    def finished(self) -> Iterator[Rows]:
        """The rows of the batches that have ended since the last call."""
        while not self._finished.empty():
            rows = self._finished.get().result()
            self._in_flight, self.unfinished = (
                self._in_flight - 1,
                self.unfinished - len(rows.index),
            )
            yield rows

    def _greeted(self, on_cpu: Future[bool]) -> None:
        self._machine.wide = not on_cpu.result()
        if self._machine.wide:
            self._waiting = batches_for_gpus(self._waiting[::-1], sharing_tiles=False)[::-1]

    def _start(self, batch: Batch) -> None:
        long = _LONG_WORK * (_GPU_IN_CORES if self._machine.wide else 1)
        if batch.work > long or any(p.fingerprint in self._saved for p in batch.points):
            self._solve_here(batch, self._journal)
        else:
            task = self.tasks.submit(worker.solve_batch, worker.pack(batch))
            task.add_done_callback(partial(self._returned, batch))

    def _returned(self, batch: Batch, task: Future[Any]) -> None:
        if isinstance(task.result(), worker.HandedBack):
            self._solve_here(batch, self._journal or Journal(), task.result().entries)
        else:
            self._report(batch.work)
            self._finished.put(task)

    def _solve_here(
        self, batch: Batch, journal: Journal | None, entries: Sequence[Entry] = ()
    ) -> None:
        def work() -> Rows:
            if journal:
                for entry in entries:
                    journal.record(entry)
            return self._solver(batch, journal)

        self._pool.submit(work).add_done_callback(self._finished.put)
