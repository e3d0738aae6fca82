"""Gets a dask client: the user's own, one for a scheduler's address, or one for local workers."""

import logging
import os
import ssl
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mcq.engine import devices
from mcq.errors import InputError, brief

CONNECT_SECONDS = 5
_CERTIFICATES = (
    "Set DASK_DISTRIBUTED__COMM__TLS__CA_FILE, DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and "
    "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY to the cluster's files, or pass a dask Client."
)


def import_distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "needs dask.distributed; install mcq with its `cluster` extra.", "cluster"
        ) from None
    return distributed


def is_local(cluster: Any) -> bool:
    return isinstance(cluster, str) and cluster.lower() == "local"


@contextmanager
def connect(cluster: Any, device: str = "cpu") -> Iterator[Any]:
    """A client for `cluster`: a client already, "local", or a scheduler's address."""
    if is_local(cluster):
        with _local_client(device) as client:
            yield client
    elif isinstance(cluster, str):
        with _client_at(cluster) as client:
            yield client
    elif hasattr(cluster, "submit"):
        yield cluster
    else:
        raise InputError(
            f"{brief(cluster)} is not a dask Client or an address; give one.", "client"
        )


def worker_environments(device: str) -> list[dict[str, str]]:
    """The environment variables of each local worker: one worker a GPU, or else one a core."""
    found = devices.find(device)
    if found[0].platform == "cpu":
        return [{"JAX_PLATFORMS": "cpu"} for _ in range(devices.cores())]
    # A batch system may already have narrowed the GPUs that this process sees.
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = visible.split(",") if visible else [str(i) for i in range(len(found))]
    # The client has opened the GPUs too, so a worker must not claim most of the memory up front.
    return [
        {"CUDA_VISIBLE_DEVICES": name.strip(), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        for name in names[: len(found)]
    ]


@contextmanager
def _local_client(device: str) -> Iterator[Any]:
    distributed = import_distributed()
    import dask

    environments = worker_environments(device)
    # JAX's threads do not survive a fork.
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}),
        distributed.LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            memory_limit=distributed.system.MEMORY_LIMIT // len(environments),
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # not the usual port
            silence_logs=logging.CRITICAL,
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        for name, environment in enumerate(environments):
            options = local.new_spec["options"] | {"env": environment}
            local.worker_spec[name] = local.new_spec | {"options": options}
        local.scale(len(environments))
        local.sync(_started, local)
        yield client


async def _started(cluster: Any) -> None:
    """Awaiting a cluster starts its workers, and raises what keeps them from starting."""
    await cluster


def _client_at(address: str) -> Any:
    distributed = import_distributed()

    def refusal(problem: str) -> InputError:
        return InputError(f"{brief(address)}: {problem}", "cluster")

    remedy = 'Give a running scheduler, as in tcp://HOST:8786, or "local".'
    try:
        distributed.comm.get_address_host_port(address)  # a Client hangs on to a malformed one
    except (ValueError, RuntimeError):
        raise refusal(f"this is no address. {remedy}") from None
    encrypted = address.lower().startswith(("tls://", "wss://"))
    try:
        security = distributed.Security().get_connection_args("client")
    except (OSError, ValueError) as error:
        raise refusal(f"the TLS certificates cannot be read ({error}). {_CERTIFICATES}") from None
    if encrypted and security["ssl_context"] is None:
        raise refusal(f"TLS needs certificates, and none are set. {_CERTIFICATES}")
    if security["require_encryption"] and "://" in address and not encrypted:
        raise refusal("dask's configuration requires encryption; give a tls:// address.")
    try:
        with warnings.catch_warnings():  # the run names the differences that matter
            warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
            return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        if encrypted and _is_about_certificates(error):
            raise refusal(f"the TLS handshake failed. {_CERTIFICATES}") from None
        raise refusal(f"no scheduler answers. {remedy}") from None


def _is_about_certificates(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, ssl.SSLError):
        error = error.__cause__ or error.__context__
    return error is not None
