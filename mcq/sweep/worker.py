"""What a dask worker does with a batch, and what it must have in common with the client."""

import pickle
import platform
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, lru_cache
from importlib import import_module
from typing import Any, NamedTuple

from mcq.engine import devices
from mcq.engine.tiles import Machine
from mcq.errors import RunError
from mcq.schema.settings import Settings
from mcq.solver.cohort import Batch
from mcq.solver.rows import Rows
from mcq.solver.solve import solve
from mcq.solver.structure import Structures
from mcq.sweep.executor import TICK_SECONDS, Local

Versions = Mapping[str, str | None]  # None for a package that is missing

_PACKAGES = ("mcq", "jax", "jaxlib", "numpy", "scipy")
# How many leading parts of a version must agree. Pickles do not pass between minor releases of
# Python, and a minor release of JAX may change what a batch holds.
_PARTS_THAT_AGREE = {"python": 2, "mcq": None, "jax": 2}


class Outcome(NamedTuple):
    rows: Rows
    device: str
    versions: Versions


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
    import cloudpickle

    models = [point.model for point in batch.points]
    return cloudpickle.dumps((replace(batch, points=()), models, batch.structure.settings))


@lru_cache(maxsize=16)
def _structures(settings: Settings) -> Structures:
    return Structures(settings)


def _unpack(packed: bytes, who: str) -> Batch:
    try:
        batch, models, settings = pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise RunError(
            f"{who} cannot load the model ({error}); install that module on every worker, or "
            "give it as --plugin FILE.py, which is sent to them."
        ) from None
    return replace(batch, points=[_structures(settings).point(model) for model in models])


def work(packed: bytes, device: str, run: str, clients_versions: Versions) -> Outcome:
    """The task that a worker runs. `run` is the same for all batches of one sweep."""
    from distributed import get_worker

    worker = get_worker()
    who = f"the worker at {worker.address}"
    check_versions(who, own_versions(), clients_versions)
    batch = _unpack(packed, who)
    with (
        _MACHINES.lend(run, device, worker.state.nthreads) as machine,
        _stopping_if_abandoned(worker, machine),
    ):
        return Outcome(solve(batch, machine), Local(machine).device, own_versions())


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
