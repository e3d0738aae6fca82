import json
import os
import signal
import socket
import sys
import threading
import time
import types

import pytest
import xarray as xr

import mcq
from mcq.results import parts
from mcq.results.stretches import StoredJournal
from mcq.solver import journal
from mcq.sweep import connection, dispatch, runner, worker
from mcq.sweep.config import read_config
from mcq.sweep.progress import Progress
from tests.support import command, process

pytest.importorskip("distributed")

ENDLESS = {"rho": [0.5], "length": 10**12}


@pytest.fixture(scope="module")
def client():
    with connection.connect("local") as client:
        yield client


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def executing(client):
    return sum(client.run(lambda dask_worker: len(dask_worker.active_keys)).values())


@pytest.mark.slow
def test_a_local_cluster_gives_the_same_numbers_even_if_a_worker_is_killed(
    config, tmp_path, client
):
    path = config(rho="{ start = 0.1, stop = 0.5, num = 200 }", length=100_000)
    expected, killed = mcq.run_config(path), []
    client.cluster.scale(2)
    client.wait_for_workers(2)
    pids = client.run(os.getpid)

    def kill_a_busy_worker():
        deadline = time.monotonic() + 120
        while not killed and time.monotonic() < deadline:
            busy = [name for name, tasks in client.processing().items() if tasks]
            if busy:
                os.kill(pids[busy[0]], signal.SIGKILL)
                killed.append(busy[0])
            time.sleep(0.02)

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    result = mcq.run_config(path, client=client, output=tmp_path / "out.nc")
    killer.join()
    assert killed
    assert result.attrs["device"] == "cpu (cluster)"
    xr.testing.assert_allclose(result, expected, rtol=1e-9)

    by_address = command("run", config(), "--cluster", client.scheduler.address)
    assert (by_address.status, by_address.out) == (0, command("run", config()).out)


@pytest.mark.parametrize("foreseen", [True, False])
@pytest.mark.slow
def test_a_long_point_is_spread_over_the_workers_and_saved_by_the_client(
    foreseen, config, client, tmp_path, monkeypatch
):
    def impatient(seconds):
        worker._BATCH_SECONDS = journal.UNSAVED_SECONDS = seconds

    def noting(self, job, argument):
        jobs.append(job.__name__)
        return submit(self, job, argument)

    path, jobs, submit = config(rho=[0.6], length=50_000), [], dispatch._Tasks.submit
    client.cluster.scale(2)
    client.wait_for_workers(2)
    monkeypatch.setattr(dispatch._Tasks, "submit", noting)
    monkeypatch.setattr(dispatch, "_LONG_WORK", 0 if foreseen else 1 << 40)
    monkeypatch.setattr(journal, "UNSAVED_SECONDS", 0)
    monkeypatch.setattr(parts, "remove_all", lambda output: None)
    monkeypatch.setattr(StoredJournal, "forget", lambda self, finished: None)
    client.run(impatient, 0)
    try:
        result = mcq.run_config(path, client=client, output=tmp_path / "out.nc")
    finally:
        client.run(impatient, 4)
    assert len(StoredJournal(tmp_path / "out.nc").entries()) == 2  # the warm-up, and the rest
    assert jobs.count("solve_batch") == (not foreseen)
    assert jobs.count("run_leg") == (4 if foreseen else 2)
    xr.testing.assert_allclose(result, mcq.run_config(path), rtol=1e-9)


@pytest.mark.parametrize("long_work", [0, 1 << 40])
def test_batches_and_legs_shaped_for_gpus_run_on_workers(long_work, config, client, monkeypatch):
    def greeted_by_a_gpu(self, _):
        real(self, types.SimpleNamespace(result=lambda: False))

    path, real = config(), dispatch.Dispatch._greeted
    monkeypatch.setattr(dispatch.Dispatch, "_greeted", greeted_by_a_gpu)
    monkeypatch.setattr(dispatch, "_LONG_WORK", long_work)
    xr.testing.assert_allclose(mcq.run_config(path, client=client), mcq.run_config(path), rtol=1e-5)


def test_an_unreachable_scheduler_is_a_clear_error(config, tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.5)
    with socket.socket() as own:  # a port that is ours, and on which nothing listens
        own.bind(("127.0.0.1", 0))
        done = command(
            "run",
            config(),
            "-o",
            tmp_path / "out.nc",
            "--cluster",
            f"tcp://127.0.0.1:{own.getsockname()[1]}",
        )
    assert done.status == 2
    assert "no scheduler answers" in done.err
    assert not (tmp_path / "out.nc").exists()


def test_a_malformed_address_is_refused_before_connecting(config):
    done = process("run", config(), "--cluster", "nonsense://x")
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1


def test_workers_stop_when_the_run_is_interrupted(config, client):
    class Interrupting(Progress):
        def tick(self):
            if executing(client):
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        runner.run(read_config(config(**ENDLESS)), client=client, progress=Interrupting())
    wait_until(lambda: not executing(client), 60)  # the task would take weeks
    assert (mcq.run_config(config(), client=client)["status"] == "ok").all()


def test_the_result_records_the_workers_versions(config, client, monkeypatch):
    real = dict(worker.own_versions())
    monkeypatch.setattr(worker, "own_versions", lambda: real | {"jaxlib": "0.0.1"})
    attrs = mcq.run_config(config(), client=client).attrs
    assert json.loads(attrs["versions"]) == real
    assert json.loads(attrs["client_versions"])["jaxlib"] == "0.0.1"


@pytest.mark.parametrize("name", ["python", "jax", "mcq"])
def test_a_worker_with_another_version_is_named(config, client, monkeypatch, name):
    real = dict(worker.own_versions())
    monkeypatch.setattr(worker, "own_versions", lambda: real | {name: "9.9.9"})
    with pytest.raises(mcq.RunError, match=f"worker at tcp.* has {name} {real[name]}.* 9.9.9"):
        mcq.run_config(config(), client=client)


def test_a_module_that_the_workers_lack_is_named(client, monkeypatch):
    module = types.ModuleType("only_on_the_client")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec("import mcq\nclass Mine(mcq.distributions.Exponential): pass", module.__dict__)
    model = mcq.Queue(arrival=module.Mine(mean=2), service=module.Mine(mean=1))
    with pytest.raises(mcq.RunError, match="No module named 'only_on_the_client'"):
        mcq.simulate(model, client=client)


def test_without_workers_the_run_says_so_and_gives_up_with_its_points_kept(
    config, client, tmp_path, monkeypatch
):
    class Dismissing(Progress):
        def advance(self, work):
            client.cluster.scale(0)
            wait_until(lambda: not client.nthreads())

    monkeypatch.setenv("MCQ_WORKER_WAIT", "1")
    monkeypatch.setattr("mcq.sweep.schedule._BATCH_POINTS", 2)
    sweep = read_config(config(rho="{ start = 0.1, stop = 0.5, num = 40 }"))
    with (
        pytest.warns(mcq.McqWarning, match="last worker has gone; waiting up to 1 s"),
        pytest.raises(mcq.RunError, match="no worker for 1 s"),
    ):
        runner.run(sweep, tmp_path / "out.nc", client=client, progress=Dismissing())
    assert set(mcq.load(tmp_path / "out.nc")["status"].values) == {"ok", "pending"}


def test_tls_without_certificates_is_a_clear_error(config):
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        done = command("run", config(), "--cluster", f"tls://127.0.0.1:{own.getsockname()[1]}")
    assert done.status == 2
    assert "TLS needs certificates" in done.err


def test_each_local_worker_is_shown_one_gpu(monkeypatch):
    gpu = types.SimpleNamespace(platform="gpu")
    monkeypatch.setattr("mcq.engine.devices.find", lambda device: [gpu] * 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    with connection.connect("local", "gpu") as client:
        shown = client.run(os.getenv, "CUDA_VISIBLE_DEVICES")
    assert sorted(shown.values()) == ["3", "5"]
