import csv
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mcq
from mcq.distributions import Erlang, Exponential
from mcq.io.tables import csv_text, to_digits
from mcq.models.registry import built_in
from tests.support import command, process

ROOT = Path(__file__).parents[2]
SMALL = """
[model]
kind = "queue"
arrival = { dist = "exponential", rate = "rho" }
service = { dist = "exponential", mean = "size" }
[grid]
rho = [0.2, 0.6, 0.9, 1.5]
size = [0.9, 1.0]
[run]
metrics = ["wait"]
replications = 128
length = 16384
keep_replications = true
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    (folder / "small.toml").write_text(SMALL)
    done = command(
        "run", folder / "small.toml", "-o", folder / "out.nc", "--plot", folder / "out.png"
    )
    assert done.status == 0
    assert "warning: unstable: at rho = 1.5" in done.err
    assert done.out == command("show", folder / "out.nc").out
    return folder


def test_a_sweep_may_redraw_its_own_figure(folder):
    assert (
        command(
            "run", folder / "small.toml", "-o", folder / "out.nc", "--plot", folder / "out.png"
        ).status
        == 0
    )


def test_csv_has_every_digit_and_is_not_replaced(folder):
    arguments = ("show", folder / "out.nc", "--csv", folder / "out.csv")
    assert command(*arguments).status == 0
    stored = pd.read_csv(folder / "out.csv", float_precision="round_trip")
    np.testing.assert_array_equal(
        stored["simulated"], mcq.load(folder / "out.nc")["wait"].values.ravel()
    )
    assert command(*arguments).status == 2
    assert command("show", folder / "out.nc", "--csv", folder / "out.nc", "--force").status == 2


def test_show_selects_and_subtracts(folder):
    lines = command(
        "show", folder / "out.nc", "--at", "rho=0.6", "--minus", "size=1", "--csv", "-"
    ).out
    rows = list(csv.DictReader(lines.splitlines()))
    assert [float(row["exact"]) for row in rows] == pytest.approx([0.54 * 0.9 / 0.46 - 1.5, 0])
    assert command("show", folder / "out.nc", "--at", "rho=0.2,0.9").out.count(" ok") == 4
    assert "choose from 0.2, 0.6" in command("show", folder / "out.nc", "--at", "rho=0.7").err


@pytest.mark.parametrize(
    ("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_figure_formats(folder, suffix, start):
    assert command("plot", folder / "out.nc", "-o", folder / f"figure.{suffix}").status == 0
    assert (folder / f"figure.{suffix}").read_bytes().startswith(start)


def test_curves_are_the_theory_itself_between_the_points(folder):
    ax = mcq.plot.curves(mcq.load(folder / "out.nc").sel(size=1.0), "wait", x="rho")
    (x, y) = max((line.get_data() for line in ax.lines), key=lambda data: len(data[0]))
    assert len(x) > 100
    np.testing.assert_allclose(y, x / (1 - x))
    assert (ax.get_xlabel(), ax.get_yscale()) == ("ρ", "log")


def test_users_words_stay_text(tmp_path):
    def model(rho, name):
        return mcq.Queue(arrival=Exponential(rate=rho), service=Exponential(mean=1))

    words = ["=1+1", r"$\bad{$", "_hidden"]
    result = mcq.run_sweep(
        model, {"rho": [0.2, 0.4], "name": words}, metrics="wait", replications=128, length=2048
    )
    assert "'=1+1" in csv_text(mcq.compare(result))
    drawing = mcq.plot.figure(result)
    mcq.plot.save(drawing, tmp_path / "words.png")
    assert "name = _hidden" in [text.get_text() for text in drawing.legends[0].texts]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (8.99712, 0.04, "9.00"),
        (8.99712, 0.0012, "8.9971"),
        (123456.7, 800, "123500"),
        (1.23456e-9, 5e-12, "1.235e-09"),
        (2.5, 0, "2.5"),
        (-1e-5, 0.04, "0.00"),
    ],
)
def test_tables_give_only_supported_digits(value, error, text):
    assert to_digits(value, error) == text


def test_a_dry_run_writes_nothing(folder, tmp_path):
    done = command("run", folder / "small.toml", "-o", tmp_path / "out.nc", "--dry-run")
    assert [line.split()[:2] for line in done.out.splitlines()] == [
        ["points", "8"],
        ["unstable", "2"],
        ["stored", "0"],
        ["compiles", "1"],
        ["time", "about"],
        ["memory", "about"],
    ]
    assert not list(tmp_path.iterdir())


def test_the_catalogue():
    listed = command("models").out
    assert all(f"{kind}: " in listed for kind in built_in())
    assert "departure_scv *" in command("models", "queue").out
    assert "cpu:0" in command("devices").out
    assert "Did you mean 'queue'" in command("init", "que").err


def test_help_loads_no_large_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mcq", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"jax", "numpy", "pandas", "xarray", "matplotlib", "pydantic"}


def test_an_unwritable_compile_cache_is_no_error(folder):
    done = process(
        "run",
        folder / "small.toml",
        env={**os.environ, "MCQ_CACHE_DIR": str(folder / "small.toml" / "cache")},
    )
    assert done.returncode == 0
    assert "cache" not in done.stderr


@pytest.mark.slow
def test_the_wheel_runs_a_sweep_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "mcq", source / "mcq", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    quiet = {"check": True, "capture_output": True, "text": True, "cwd": tmp_path}
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", source], **quiet)
    (wheel,) = (source / "dist").glob("mcq_sim-*.whl")
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--no-index",
            "--no-deps",
            "--target",
            site,
            wheel,
        ],
        **quiet,
    )
    # With -S the checkout's own installation is out of reach; the libraries come by their folder.
    paths = os.pathsep.join(
        [str(site), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")]
    )
    quiet["env"] = {**os.environ, "PYTHONPATH": paths, "MCQ_CACHE_DIR": str(tmp_path / "cache")}
    installed = [sys.executable, "-S", site / "bin" / "mcq"]
    (tmp_path / "queue.toml").write_text(
        subprocess.run([*installed, "init", "queue"], **quiet).stdout
    )
    done = subprocess.run([*installed, "run", "queue.toml", "-o", "queue.nc"], **quiet)
    assert done.stdout.count(" ok") == 36
    assert any((tmp_path / "cache").iterdir())
    assert "all pass" in subprocess.run([*installed, "validate", "M/M/c/K"], **quiet).stdout


def test_an_axis_of_counts_gets_the_theory_at_every_count():
    def model(k):
        return mcq.Queue(arrival=Exponential(rate=0.5), service=Erlang(mean=1, k=k))

    ax = mcq.plot.curves(mcq.run_sweep(model, {"k": [1, 6]}, metrics="wait", length=2048))
    (x, y) = max((line.get_data() for line in ax.lines), key=lambda data: len(data[0]))
    assert list(x) == [1, 2, 3, 4, 5, 6]
    np.testing.assert_allclose(y, (1 + 1 / x) / 2)
