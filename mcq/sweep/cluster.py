"""Runs batches on dask.distributed. Only the client writes, so workers need no shared disk."""

import json
import math
import os
import secrets
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from mcq.engine import devices
from mcq.engine.lanes import Report
from mcq.errors import InputError, RunError, brief, warn
from mcq.solver.cohort import Batch
from mcq.solver.journal import Journal
from mcq.solver.rows import Rows
from mcq.sweep import worker
from mcq.sweep.connection import connect, import_distributed
from mcq.sweep.dispatch import Dispatch

WORKER_WAIT_SECONDS = 60  # for a new worker once the last has gone, unless MCQ_WORKER_WAIT is set
_COUNT_SECONDS = 1  # between counts of the workers, which may come and go
_STARTING_SECONDS = 5  # that the first worker may take without comment
_VERSION_OF_MCQ = "__import__('mcq').__version__"  # text, which any Python can be sent
_KEPT = "With an output file, the work so far is kept; run the same command again."


@contextmanager
def executor(cluster: Any, device: str) -> Iterator["Cluster"]:
    """The executor for a client, a scheduler's address, or "local"."""
    kind = devices.kind_of(device)
    with connect(cluster, kind) as client:
        yield Cluster(client, kind)


class Cluster:
    def __init__(self, client: Any, device: str) -> None:
        self._client, self._asked = client, device
        self._versions: list[worker.Versions] = []  # of the workers that have sent rows
        self.device = f"{device} (cluster)"

    def provenance(self) -> dict[str, str]:
        """The result's attributes that say where the numbers so far came from."""
        if not self._versions:
            return {}
        versions = {
            name: ", ".join(sorted({str(found[name]) for found in self._versions}))
            for name in self._versions[0]
        }
        return {
            "device": self.device,
            "versions": json.dumps(versions),
            "client_versions": json.dumps(worker.own_versions()),
        }

    def run(
        self, batches: Sequence[Batch], report: Report, journal: Journal | None
    ) -> Generator[Rows | None]:
        distributed, workforce = import_distributed(), _Workforce(self._client)
        order = worker.Order(secrets.token_hex(8), self._asked, worker.own_versions())
        try:
            with Dispatch(self._client, order, batches, report, journal) as dispatch:
                while dispatch.unfinished:
                    dispatch.fill(max(workforce.threads(), 1))
                    for task, outcome in dispatch.tasks.ended():
                        task.set_result(self._accept(outcome))
                    yield from dispatch.finished()
                    yield None
        except (distributed.CancelledError, OSError) as error:
            raise _cluster_failed(error) from None

    def _accept(self, outcome: Any) -> Any:
        """A task's result. Its error is raised here, in the thread that started the run."""
        if not isinstance(outcome, worker.Outcome):
            raise self._failure(outcome[1] if isinstance(outcome, tuple) else outcome)
        self.device = f"{outcome.device} (cluster)"
        if outcome.versions not in self._versions:
            self._versions.append(outcome.versions)
        return outcome.result

    def _failure(self, error: BaseException) -> BaseException:
        """What to raise for a task's error. A different environment explains most of them."""
        distributed = import_distributed()
        if isinstance(error, InputError | RunError):
            return error
        if self._client.status == "running":
            _check_environments(self._client, scheduler_too=True)
        if isinstance(error, distributed.KilledWorker | distributed.CancelledError | OSError):
            return _cluster_failed(error)
        return error


def _cluster_failed(error: BaseException) -> RunError:
    cause = str(error).splitlines()[0][:200] if str(error) else type(error).__name__
    return RunError(f"the cluster failed ({cause}). {_KEPT}")


def _check_environments(client: Any, scheduler_too: bool = False) -> None:
    """Asks through dask itself, which works where a task of mcq's could not even be loaded."""
    found = client.get_versions(packages=["jax"])
    # dask knows installed packages only, and mcq may be run from its folder.
    own = client.run(eval, _VERSION_OF_MCQ, on_error="return")
    members = {
        f"the worker at {address}": (about, own[address])
        for address, about in found["workers"].items()
        if address in own and not isinstance(own[address], OSError)  # else it has just gone
    }
    if scheduler_too:
        try:
            members["the scheduler"] = (
                found["scheduler"],
                client.run_on_scheduler(eval, _VERSION_OF_MCQ),
            )
        except ImportError:
            members["the scheduler"] = found["scheduler"], None
    for who, (about, version) in members.items():
        versions = about["packages"] | {"mcq": version if isinstance(version, str) else None}
        worker.check_versions(who, versions, worker.own_versions())


class _Workforce:
    """Follows the workers as they come and go, and gives up when they stay away."""

    def __init__(self, client: Any) -> None:
        self._client, self._patience = client, _worker_wait()
        self._threads, self._counted = 0, -math.inf
        self._had_workers = self._said_so = False
        self._last_seen = time.monotonic()

    def threads(self) -> int:
        if self._client.status != "running":
            raise OSError("the scheduler has gone")
        if time.monotonic() - self._counted > _COUNT_SECONDS:
            self._threads = sum(self._client.nthreads().values())
            if self._threads and not self._had_workers:
                _check_environments(self._client)
            self._counted = time.monotonic()
            if self._threads:
                self._had_workers, self._said_so, self._last_seen = True, False, self._counted
            else:
                self._do_without(self._counted - self._last_seen)
        return self._threads

    def _do_without(self, seconds: float) -> None:
        if not self._had_workers:  # they may be in a batch system's queue for hours
            if seconds > _STARTING_SECONDS:
                self._say_once("the cluster has no workers yet; waiting for the first.")
            return
        self._say_once(
            f"the cluster's last worker has gone; waiting up to {self._patience:g} s for another "
            "(MCQ_WORKER_WAIT sets this)."
        )
        if seconds > self._patience:
            raise RunError(f"the cluster has had no worker for {self._patience:g} s. {_KEPT}")

    def _say_once(self, message: str) -> None:
        if not self._said_so:
            self._said_so = True
            warn(message)


def _worker_wait() -> float:
    text = os.environ.get("MCQ_WORKER_WAIT") or str(WORKER_WAIT_SECONDS)
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise InputError(f"{brief(text)} is not a time; give seconds, or inf.", "MCQ_WORKER_WAIT")
