import os
import signal
import socket
import threading
import time

import pytest
import xarray as xr

import mcq
from mcq.sweep import cluster
from tests.support import command, process

pytest.importorskip("distributed")


def test_a_local_cluster_gives_the_same_numbers_even_if_a_worker_is_killed(config, tmp_path):
    path = config(rho="{ start = 0.1, stop = 0.5, num = 200 }", length=100_000)
    expected, killed = mcq.run_config(path), []
    with cluster.connect("local") as client:
        client.cluster.scale(2)
        client.wait_for_workers(2)
        pids = client.run(os.getpid)

        def kill_a_busy_worker():
            deadline = time.monotonic() + 120
            while not killed and time.monotonic() < deadline:
                busy = [worker for worker, tasks in client.processing().items() if tasks]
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


def test_an_unreachable_scheduler_is_a_clear_error(config, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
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
