import errno
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mcq
from mcq.distributions import Exponential
from mcq.results import parts
from mcq.sweep import executor, output
from tests.support import command

STORED = Path(__file__).parent / "stored"


def assert_same(a, b):
    xr.testing.assert_allclose(a, b, rtol=1e-9)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.nc"


@pytest.fixture
def interrupt(monkeypatch):
    """Runs a config until two batches are done, with a checkpoint after each."""

    def run(path, out, **options):
        real = executor.Local.run

        def stopping(self, batches, report, journal):
            yield from real(self, batches[:2], report, journal)
            raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(executor.Local, "run", stopping)
            patch.setattr(output, "CHECKPOINT_SECONDS", -1)
            patch.setattr("mcq.sweep.schedule._BATCH_POINTS", 2)
            with pytest.raises(KeyboardInterrupt):
                mcq.run_config(path, output=out, **options)

    return run


EIGHT = [0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45]


def test_plain_xarray_reads_the_file(config, out):
    with pytest.warns(mcq.McqWarning, match="unstable: at rho = 1.2"):
        result = mcq.run_config(config(rho=[0.5, 1.2]), output=out)
    with xr.open_dataset(out) as opened:
        xr.testing.assert_identical(opened, result)
    assert result["status"].values.tolist() == ["ok", "unstable"]
    assert np.isnan(result["wait"][1])
    assert json.loads(result.attrs["definition"])["model"]["arrival"]["rate"] == "rho"
    assert {"format_version", "seed", "versions", "device"} <= set(result.attrs)
    assert sorted(path.name for path in out.parent.iterdir()) == ["out.nc", "sweep.toml"]


def test_a_finished_run_is_not_touched_by_the_same_command(config, out):
    first = command("run", config(), "-o", out)
    stamp = out.stat().st_mtime_ns
    again = command("run", config(), "-o", out)
    assert (again.status, again.out, out.stat().st_mtime_ns) == (0, first.out, stamp)


def test_more_values_compute_only_the_new_points(config, out):
    mcq.run_config(config(), output=out)
    wider = mcq.run_config(config(rho=[0.7, 0.6, 0.5, 0.3]), output=out)
    assert wider.attrs["computed_points"] == 2
    assert_same(mcq.load(out), mcq.run_config(config(rho=[0.7, 0.6, 0.5, 0.3])))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 2}, "run.seed was 1 and is now 2"),
        ({"length": 4096}, "run.length was 2048 and is now 4096"),
        ({"mean": 1.1}, "model.service.mean was 1 and is now 1.1"),
        ({"rho": [0.3]}, "would discard, such as rho = 0.6"),
    ],
)
def test_another_sweep_is_refused_unless_forced(config, out, change, words):
    command("run", config(), "-o", out)
    before = out.read_bytes()
    refused = command("run", config(**change), "-o", out)
    assert (refused.status, out.read_bytes()) == (2, before)
    assert words in refused.err
    assert command("run", config(**change), "-o", out, "--force").status == 0
    assert_same(mcq.load(out), mcq.run_config(config(**change)))


def test_a_python_function_resumes_and_is_compared_by_its_models(out):
    def run(mean, loads):
        def model(rho):
            return mcq.Queue(arrival=Exponential(rate=rho), service=Exponential(mean=mean))

        return mcq.run_sweep(
            model, {"rho": loads}, output=out, metrics="wait", replications=128, length=2048
        )

    run(1, [0.3])
    wider = run(1, [0.3, 0.4])
    assert wider.attrs["computed_points"] == 1
    assert json.loads(wider["model"].values[1])["arrival"]["mean"] == 2.5
    with pytest.raises(mcq.InputError, match=r"model.service.mean was 1.0 and is now 2.0"):
        run(2, [0.3, 0.4])


def test_someone_elses_file_is_left_alone(config, out):
    out.write_text("my notes")
    refused = command("run", config(), "-o", out)
    assert (refused.status, out.read_text()) == (2, "my notes")
    assert "--force" in refused.err


def test_a_partial_result_shows_plots_and_resumes(config, out, interrupt):
    interrupt(config(rho=EIGHT), out)
    assert (mcq.load(out)["status"] == "pending").sum() == 4
    shown = command("show", out)
    assert (shown.status, shown.out.count("pending")) == (0, 4)
    assert command("plot", out, "-o", out.with_suffix(".png")).status == 0
    resumed = mcq.run_config(config(rho=EIGHT), output=out)
    assert resumed.attrs["computed_points"] == 4
    assert_same(resumed, mcq.run_config(config(rho=EIGHT)))
    assert not parts.folder_of(out).exists()


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:900] + bytes(8) + b[908:], lambda b: b""]
)
def test_a_damaged_part_is_computed_again(config, out, interrupt, damage):
    interrupt(config(rho=EIGHT), out)
    victim = sorted(parts.folder_of(out).iterdir())[0]
    victim.write_bytes(damage(victim.read_bytes()))
    with pytest.warns(mcq.McqWarning, match="is damaged"):
        resumed = mcq.run_config(config(rho=EIGHT), output=out)
    assert resumed.attrs["computed_points"] == 6
    assert_same(resumed, mcq.run_config(config(rho=EIGHT)))


def test_a_forced_run_keeps_the_old_file_until_it_ends_and_resumes(config, out, interrupt):
    mcq.run_config(config(), output=out)
    before = out.read_bytes()
    interrupt(config(rho=EIGHT, seed=5), out, force=True)
    assert out.read_bytes() == before
    assert (
        mcq.run_config(config(rho=EIGHT, seed=5), output=out, force=True).attrs["computed_points"]
        == 4
    )


def test_a_full_disk_loses_nothing(config, out, monkeypatch):
    mcq.run_config(config(), output=out)
    before, real = out.read_bytes(), Path.write_bytes

    def full(path, content):
        if path.parent == out.parent:
            real(path, content[:100])
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        failed = command("run", config(rho=[0.3, 0.6, 0.7]), "-o", out)
    assert (failed.status, out.read_bytes()) == (1, before)
    assert "No space left" in failed.err
    assert mcq.run_config(config(rho=[0.3, 0.6, 0.7]), output=out).attrs["computed_points"] == 0


@pytest.mark.parametrize("kill", [signal.SIGKILL, signal.SIGINT], ids=["SIGKILL", "Ctrl-C"])
@pytest.mark.slow
def test_a_killed_run_resumes_and_excludes_others_only_while_it_lives(config, out, kill):
    path = config(rho="{ start = 0.1, stop = 0.5, num = 96 }", length=200_000)
    # Checkpoints are made frequent, and batches slow, so that the kill lands mid-run on any machine.
    script = (
        "import time, signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from mcq.sweep import executor, output; from mcq.cli import main\n"
        "output.CHECKPOINT_SECONDS = 0; real = executor.solve\n"
        "executor.solve = lambda batch, *rest: (time.sleep(batch.index[0] / 16), real(batch, *rest))[1]\n"
        "main()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, "run", path, "-o", out], stderr=subprocess.PIPE, text=True
    ) as running:
        deadline = time.monotonic() + 200
        while not list(parts.folder_of(out).glob("part-*")) and time.monotonic() < deadline:
            assert running.poll() is None
            time.sleep(0.02)
        running.send_signal(signal.SIGSTOP)
        rival = command("run", path, "-o", out)
        running.send_signal(kill)
        running.send_signal(signal.SIGCONT)
        assert "Traceback" not in running.stderr.read()
    assert (rival.status, running.returncode) == (2, -9 if kill == signal.SIGKILL else 130)
    assert "another run" in rival.err
    resumed = mcq.run_config(path, output=out)
    assert 0 < resumed.attrs["computed_points"] < 96
    assert_same(resumed, mcq.run_config(path))


def test_a_newer_format_is_refused_by_name(config, out):
    result = mcq.run_config(config())
    result.assign_attrs(format_version=99).to_netcdf(out)
    for arguments in (("show", out), ("run", config(), "-o", out)):
        refused = command(*arguments)
        assert refused.status == 2
        assert "format version 99" in refused.err


@pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")
def test_format_version_1_opens_whole_and_extends(tmp_path):
    result = mcq.load(STORED / "format-1.nc")
    with xr.open_dataset(STORED / "format-1.nc") as raw:
        xr.testing.assert_identical(result, raw)
    assert result["wait_quantile"].dims == ("rho", "law", "quantile")
    assert result["wait_exact"].sel(rho=0.5).values.tolist() == [1.0, 0.5]
    assert result["status"].values[:, 0].tolist() == ["ok", "ok", "unstable"]
    assert command("plot", STORED / "format-1.nc", "-o", tmp_path / "old.svg").status == 0
    # The same streams and fingerprints, or old sweeps could not be extended.
    (tmp_path / "old.nc").write_bytes((STORED / "format-1.nc").read_bytes())
    wider = tmp_path / "wider.toml"
    wider.write_text((STORED / "format-1.toml").read_text().replace("[0.5, ", "[0.4, 0.5, "))
    extended = mcq.run_config(wider, output=tmp_path / "old.nc")
    assert extended.attrs["computed_points"] == 2
    np.testing.assert_allclose(mcq.run_config(wider)["wait"], extended["wait"], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")
def test_format_version_2_opens_whole_and_extends(tmp_path):
    result = mcq.load(STORED / "format-2.nc")
    with xr.open_dataset(STORED / "format-2.nc") as raw:
        xr.testing.assert_identical(result, raw)
    assert result.attrs["format_version"] == 2 and {"wait_direct", "wait_formula"} <= set(result)
    assert result["status"].values[:, -1].tolist() == ["unstable", "skipped"]
    (tmp_path / "old.nc").write_bytes((STORED / "format-2.nc").read_bytes())
    wider = tmp_path / "wider.toml"
    wider.write_text((STORED / "format-2.toml").read_text().replace("[0.5, ", "[0.4, 0.5, "))
    extended = mcq.run_config(wider, output=tmp_path / "old.nc")
    assert extended.attrs["computed_points"] == 2
    xr.testing.assert_equal(extended["wait"].sel(rho=result["rho"]), result["wait"])
