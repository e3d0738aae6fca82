"""Runs batches on dask.distributed. Only the client writes, so workers need no shared disk."""

import logging
import pickle
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

from mcq._version import __version__
from mcq.engine import devices
from mcq.engine.tiles import Machine
from mcq.errors import InputError, RunError, brief, unknown
from mcq.schema.settings import Settings
from mcq.solver.cohort import Batch
from mcq.solver.rows import Rows
from mcq.solver.solve import solve
from mcq.solver.structure import Structures
from mcq.sweep.executor import TICK_SECONDS, Local

CONNECT_SECONDS = 5
_IN_FLIGHT_PER_THREAD = 3


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "needs dask.distributed; install mcq with its `cluster` extra.", "cluster"
        ) from None
    return distributed


@contextmanager
def connect(cluster: Any) -> Iterator[Any]:
    """A client for `cluster`: a client already, "local", or a scheduler's address."""
    if not isinstance(cluster, str):
        if not hasattr(cluster, "submit"):
            raise InputError(
                f"{brief(cluster)} is not a dask Client or an address; give one.", "client"
            )
        yield cluster
        return
    distributed = _distributed()
    import dask

    if cluster.lower() == "local":
        # JAX's threads do not survive a fork.
        with (
            dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}),
            distributed.LocalCluster(
                n_workers=devices.cores(),
                threads_per_worker=1,
                host="127.0.0.1",
                scheduler_port=0,
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            ) as local,
            distributed.Client(local, set_as_default=False) as client,
        ):
            yield client
        return
    try:
        distributed.comm.get_address_host_port(cluster)  # a Client hangs on to a malformed one
        client = distributed.Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        cause = "no scheduler answers" if isinstance(error, OSError) else "this is no address"
        raise InputError(
            f'{brief(cluster)}: {cause}. Give a running scheduler, as in tcp://HOST:8786, or "local".',
            "cluster",
        ) from None
    with client:
        yield client


@cache
def _machine(device: str, threads: int) -> Machine:
    return Machine(device, threads if devices.find(device)[0].platform == "cpu" else None)


def pack(batch: Batch) -> bytes:
    """A batch as opaque bytes, which dask need not search. The worker prepares its points anew."""
    import cloudpickle

    models = [point.model for point in batch.points]
    return cloudpickle.dumps((replace(batch, points=()), models, batch.structure.settings))


@lru_cache(maxsize=16)
def _structures(settings: Settings) -> Structures:
    return Structures(settings)


def _work(packed: bytes, device: str, version: str) -> tuple[Rows, str]:
    if version != __version__:
        raise RunError(
            f"a worker has mcq {__version__} and the client {version}; install the same."
        )
    batch, models, settings = pickle.loads(packed)
    batch = replace(batch, points=[_structures(settings).point(model) for model in models])
    machine = _machine(device, _distributed().get_worker().state.nthreads)
    return solve(batch, machine), Local(machine).device


class Cluster:
    def __init__(self, client: Any, device: str) -> None:
        if device.lower() not in devices.DEVICES:
            raise InputError(unknown("device", device, devices.DEVICES), "device")
        self._client, self._asked = client, device.lower()
        self.device = f"{self._asked} (cluster)"
        self.least_lanes = 1 << 16 if self._asked == "gpu" else 256

    def run(
        self, batches: Sequence[Batch], report: Callable[[float], None]
    ) -> Generator[Rows | None]:
        distributed = _distributed()
        waiting = list(reversed(batches))
        running: dict[Any, Batch] = {}
        ended = distributed.as_completed(loop=self._client.loop)
        threads, counted = 1, -float("inf")
        try:
            while waiting or running:
                if self._client.status != "running":
                    raise OSError("the scheduler has gone")
                if time.monotonic() - counted > 2:  # workers may come and go
                    threads, counted = (
                        max(sum(self._client.nthreads().values()), 1),
                        time.monotonic(),
                    )
                while waiting and len(running) < _IN_FLIGHT_PER_THREAD * threads:
                    batch = waiting.pop()
                    future = self._client.submit(
                        _work, pack(batch), self._asked, __version__, pure=False
                    )
                    running[future] = batch
                    ended.add(future)
                with ended.thread_condition:
                    if not ended.has_ready():
                        ended.thread_condition.wait(TICK_SECONDS)
                if not ended.has_ready():
                    yield None
                for future in ended.next_batch(block=False):
                    rows, device = future.result()
                    self.device = f"{device} (cluster)"
                    report(running.pop(future).work)
                    yield rows
        except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
            raise RunError(
                f"the cluster failed ({str(error).splitlines()[0][:200] if str(error) else type(error).__name__}). "
                "Finished points are kept; run the same command again."
            ) from None
        finally:
            for future in running:
                future.release()
