"""A long point is saved as it goes."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import xarray as xr

import mcq
from mcq.engine import tiles
from mcq.results import parts
from mcq.solver import journal
from mcq.sweep import schedule


class Killed(BaseException):
    pass


@pytest.fixture
def legs(monkeypatch):
    """Makes legs short and saves each. Counts their blocks, and ends the run after `limit`."""

    class Legs:
        blocks, limit = 0, float("inf")

    def run(self, leg, report):
        if Legs.blocks > Legs.limit:
            raise Killed
        Legs.blocks += int(leg.bounds[-1] - leg.bounds[0]) * len(leg.lanes.keys)
        return real(self, leg, report)

    real = tiles.Machine.run
    monkeypatch.setattr(tiles.Machine, "run", run)
    monkeypatch.setattr(tiles, "_FIRST_LEG", 1 << 19)
    monkeypatch.setattr(tiles, "_FASTEST_GROWTH", 1)
    monkeypatch.setattr(journal, "UNSAVED_SECONDS", 0)
    return Legs


def interrupted(path, output, legs):
    """The uninterrupted result and its blocks, after which a run is ended at two thirds."""
    expected = mcq.run_config(path)
    whole, legs.blocks, legs.limit = legs.blocks, 0, legs.blocks * 2 // 3
    with pytest.raises(Killed):
        mcq.run_config(path, output=output)
    legs.blocks, legs.limit = 0, float("inf")
    return expected, whole


@pytest.mark.parametrize("precision", [False, True])
def test_a_run_goes_on_from_its_last_leg(precision, config, legs, tmp_path, capsys):
    path, output = config(rho=[0.6], length=400_000), tmp_path / "out.nc"
    if precision:
        path.write_text(path.read_text().replace("length = 400000", "precision = 0.0003"))
    expected, whole = interrupted(path, output, legs)
    xr.testing.assert_allclose(mcq.run_config(path, output=output), expected, rtol=1e-9)
    assert 0 < legs.blocks < whole / 3
    assert "an earlier run saved part of 1 point." in capsys.readouterr().err
    assert not parts.folder_of(output).exists()


def test_saved_points_may_be_batched_differently(config, legs, tmp_path, monkeypatch):
    output = tmp_path / "out.nc"
    interrupted(config(rho=[0.3, 0.301], length=100_000), output, legs)
    monkeypatch.setattr(schedule, "_BATCH_WORK", 1 << 40)
    path = config(rho=[0.302, 0.301, 0.3], length=100_000)
    found, resumed = mcq.run_config(path, output=output), legs.blocks
    xr.testing.assert_allclose(found, mcq.run_config(path), rtol=1e-9)
    assert resumed < 0.6 * (legs.blocks - resumed)


def test_another_seed_takes_nothing_from_the_saved_run(config, legs, tmp_path):
    output = tmp_path / "out.nc"
    interrupted(config(rho=[0.6], length=100_000), output, legs)
    path = config(rho=[0.6], length=100_000, seed=2)
    xr.testing.assert_allclose(mcq.run_config(path, output=output), mcq.run_config(path), rtol=1e-9)


@pytest.mark.parametrize("damage", [lambda b: b[:100], lambda b: b[:400] + bytes(99) + b[499:]])
def test_a_damaged_stretch_is_run_again(damage, config, legs, tmp_path):
    path, output = config(rho=[0.6], length=100_000), tmp_path / "out.nc"
    expected, _ = interrupted(path, output, legs)
    for file in parts.folder_of(output).iterdir():
        file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(mcq.McqWarning, match="cannot be read; the work that it held is done again"):
        xr.testing.assert_allclose(mcq.run_config(path, output=output), expected, rtol=1e-9)


@pytest.mark.slow
def test_a_killed_command_has_saved_its_point(config, tmp_path):
    output = tmp_path / "out.nc"
    line = [sys.executable, "-m", "mcq", "run", config(rho=[0.6], length=10**12), "-o", output]
    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as command:
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline and not any(Path(f"{output}.parts").glob("stretch-*")):
            time.sleep(0.05)
        command.send_signal(signal.SIGKILL)
    assert mcq.results.stretches.StoredJournal(output).entries()
