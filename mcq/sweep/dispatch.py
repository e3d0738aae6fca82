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
from mcq.sweep.remote import RemoteMachine

_LONG_WORK = 1 << 31  # steps of M/M/1: a few seconds on one core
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
    """Sends each batch its way. Its rows, or its error, come out in `finished`."""

    def __init__(
        self, client: Any, order: worker.Order, report: Report, journal: Journal | None
    ) -> None:
        self.tasks = _Tasks(client, order)
        self.machine = RemoteMachine(self.tasks.submit)
        self.finished: SimpleQueue[Future[Rows]] = SimpleQueue()
        self._report, self._journal = report, journal
        self._saved = journal.fingerprints() if journal else set()
        self._solver = Solver(self.machine, report)
        self._pool = ThreadPoolExecutor(_MOST_LONG_BATCHES, "mcq-batch")
        self._meeting: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self.machine:
            self.machine.stop()
            self._pool.shutdown(cancel_futures=True)
            self.tasks.cancel()

    def start(self, batch: Batch) -> None:
        if batch.work > _LONG_WORK or any(p.fingerprint in self._saved for p in batch.points):
            self._solve_here(batch, self._journal)
        else:
            task = self.tasks.submit(worker.solve_batch, worker.pack(batch))
            task.add_done_callback(partial(self._returned, batch))

    def _returned(self, batch: Batch, task: Future[Any]) -> None:
        if isinstance(task.result(), worker.HandedBack):
            self._solve_here(batch, self._journal or Journal(), task.result().entries)
        else:
            self._report(batch.work)
            self.finished.put(task)

    def _solve_here(
        self, batch: Batch, journal: Journal | None, entries: Sequence[Entry] = ()
    ) -> None:
        meeting = self._meeting = self._meeting or self._pool.submit(self.machine.meet_workers)

        def work() -> Rows:
            if journal:
                for entry in entries:
                    journal.record(entry)
            meeting.result()
            return self._solver(batch, journal)

        self._pool.submit(work).add_done_callback(self.finished.put)
