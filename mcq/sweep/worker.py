"""What a dask worker does with a batch or a leg, and what it must have in common with the client."""

import pickle
import platform
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, lru_cache
from importlib import import_module
from typing import Any, NamedTuple

from mcq.engine import devices
from mcq.engine.driver import Advanced
from mcq.engine.lanes import Leg
from mcq.engine.tiles import Machine
from mcq.errors import RunError
from mcq.models.base import Model
from mcq.schema.settings import Settings
from mcq.solver.cohort import Batch
from mcq.solver.journal import Entry, Journal
from mcq.solver.rows import Rows
from mcq.solver.solve import solve
from mcq.solver.structure import Structures
from mcq.sweep.executor import TICK_SECONDS, Local

Versions = Mapping[str, str | None]  # None for a package that is missing

_BATCH_SECONDS = 4  # after which a worker hands a batch back, at the end of a leg
_PACKAGES = ("mcq", "jax", "jaxlib", "numpy", "scipy")
# How many leading parts of a version must agree. Pickles do not pass between minor releases of
# Python, and a minor release of JAX may change what a batch holds.
_PARTS_THAT_AGREE = {"python": 2, "mcq": None, "jax": 2}


class Order(NamedTuple):
    """What is the same for all tasks of one sweep."""

    run: str  # tells it from other sweeps
    device: str
    clients_versions: Versions


class Outcome(NamedTuple):
    result: Any
    device: str
    versions: Versions


class HandedBack(NamedTuple):
    """A batch that proved long, with the stretches done so far."""

    entries: list[Entry]


@cache
def own_versions() -> Versions:
    packages = {name: import_module(name).__version__ for name in _PACKAGES}
    return packages | {"python": platform.python_version()}


def check_versions(who: str, theirs: Versions, clients: Versions) -> None:
    """Refuse a worker or scheduler that cannot work with the client."""
    for name, parts in _PARTS_THAT_AGREE.items():
        found, wanted = theirs.get(name), str(clients[name])
        if found is None or found.split(".")[:parts] != wanted.split(".")[:parts]:
            has = (
                f"has {name} {'.'.join(found.split('.')[:3])}" if found else f"cannot import {name}"
            )
            raise RunError(
                f"{who} {has}, and the client has {name} {wanted}; start it from the same "
                "environment as the client."
            )


def pack(batch: Batch) -> bytes:
    """A batch as opaque bytes, which dask need not search. The worker prepares its points anew."""
    models = [point.model for point in batch.points]
    return packed((replace(batch, points=()), models, batch.structure.settings))


def packed(value: Any) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(value)


def work(job: Callable[[Machine, Any], Any], argument: bytes, order: Order) -> Outcome:
    """The task that a worker runs: `solve_batch`, `run_leg` or `is_on_cpu`."""
    from distributed import get_worker

    worker = get_worker()
    who = f"the worker at {worker.address}"
    check_versions(who, own_versions(), order.clients_versions)
    try:
        unpacked = pickle.loads(argument)
    except (ImportError, AttributeError) as error:
        raise RunError(
            f"{who} cannot load the model ({error}); install that module on every worker, or "
            "give it as --plugin FILE.py, which is sent to them."
        ) from None
    with (
        _MACHINES.lend(order.run, order.device, worker.state.nthreads) as machine,
        _stopping_if_abandoned(worker, machine),
    ):
        return Outcome(job(machine, unpacked), Local(machine).device, own_versions())


def solve_batch(
    machine: Machine, unpacked: tuple[Batch, list[Model], Settings]
) -> Rows | HandedBack:
    batch, models, settings = unpacked
    batch = replace(batch, points=[_structures(settings).point(model) for model in models])
    journal = _ShortLived()
    try:
        return solve(batch, machine, journal=journal)
    except _TooLong:
        return HandedBack(journal.entries())


def run_leg(machine: Machine, leg: Leg) -> Advanced:
    return machine.run(leg, lambda lane_steps: None)


def is_on_cpu(machine: Machine, _: None) -> bool:
    return machine.on_cpu


@lru_cache(maxsize=16)
def _structures(settings: Settings) -> Structures:
    return Structures(settings)


class _TooLong(Exception):
    pass


class _ShortLived(Journal):
    """Ends its batch once that has taken long. Only the client can save it, and spread it."""

    def __init__(self) -> None:
        super().__init__()
        self._deadline = time.monotonic() + _BATCH_SECONDS

    def record(self, entry: Entry) -> None:
        super().record(entry)
        if time.monotonic() > self._deadline:
            raise _TooLong


class _Machines:
    """A machine for each sweep, so that its tasks share threads and it can be stopped alone."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_run: dict[str, Machine] = {}
        self._tasks: Counter[str] = Counter()

    @contextmanager
    def lend(self, run: str, device: str, threads: int) -> Iterator[Machine]:
        with self._lock:
            for idle in [name for name in self._by_run if name != run and not self._tasks[name]]:
                self._by_run.pop(idle).__exit__()
                del self._tasks[idle]
            if run not in self._by_run:
                on_cpu = devices.find(device)[0].platform == "cpu"
                self._by_run[run] = Machine(device, threads if on_cpu else None)
            self._tasks[run] += 1
        try:
            yield self._by_run[run]
        finally:
            with self._lock:
                self._tasks[run] -= 1


_MACHINES = _Machines()


@contextmanager
def _stopping_if_abandoned(worker: Any, machine: Machine) -> Iterator[None]:
    """Dask cannot interrupt a task. It only marks it, when the client lets go of it or dies."""
    task, ended = worker.state.tasks.get(worker.get_current_task()), threading.Event()

    def watch() -> None:
        while not ended.wait(TICK_SECONDS):
            if task is None or task.state in ("cancelled", "released", "forgotten"):
                machine.stop()
                return

    threading.Thread(target=watch, name="mcq-watch", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
