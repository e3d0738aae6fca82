"""Kendall's notation, --set, standard input and mcq theory."""

import csv
import io
import math

import pytest

import mcq
from mcq.analytic import queues
from mcq.distributions import Deterministic, Erlang, Exponential
from mcq.engine.compiler import TALLY
from tests.support import command

CONFIG = """
[model]
kind = "tandem"
arrival = { dist = "exponential", rate = "rho" }
stations = [{ service = { dist = "exponential", mean = 1 } }]
[grid]
rho = [0.5]
[run]
metrics = ["wait"]
"""


def theory(*arguments):
    done = command("theory", *arguments, "--csv", "-")
    assert done.status == 0, done.err
    return list(csv.DictReader(done.out.splitlines()))


def test_notation():
    assert mcq.kendall("e2/D/4/10", load=0.5) == mcq.Queue(
        arrival=Erlang(k=2, rate=2), service=Deterministic(mean=1), servers=4, capacity=10
    )
    assert mcq.kendall("M/M/∞", load=3) == mcq.Queue(
        arrival=Exponential(rate=3), service=Exponential(mean=1), servers=math.inf
    )


def test_a_run_in_one_line(tmp_path):
    short = ("--set", "metrics=wait", "--set", "length=2048", "--set", "run.replications=128")
    assert command("run", "M/M/1", "--load", "0.5", *short, "-o", tmp_path / "out.nc").status == 0
    same = mcq.simulate(mcq.kendall("M/M/1", 0.5), metrics="wait", length=2048, replications=128)
    assert mcq.load(tmp_path / "out.nc")["wait"].item() == same["wait"].item()


def test_theory_simulates_nothing_and_keeps_the_load_when_the_model_is_changed():
    compiles = TALLY.count
    changes = ("--set", "servers=4", "--set", "service.rate=0.5", "--set", "metrics=[wait]")
    stable, unstable = theory("M/M/3", "--load", "0.9,1.1", *changes)
    assert float(stable["exact"]) == pytest.approx(queues.mmc(1.8, 0.5, 4).wait)
    assert (unstable["exact"], unstable["status"]) == ("", "unstable")
    assert TALLY.count == compiles
    assert "No formula is known for" in command("theory", "D/E3/2/5", "--load", "0.9").out


def test_standard_input_and_keys_of_every_kind(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CONFIG.encode("utf-16"))))
    changes = ["rho=[0.1, 0.2]", "stations[0].service.MEAN=2", "formulas.wait.mine=4 * rho"]
    rows = theory("-", *(part for change in changes for part in ("--set", change)))
    assert [float(row["exact"]) for row in rows] == pytest.approx([0.5, 4 / 3])
    assert [float(row["mine"]) for row in rows] == [0.4, 0.8]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("M/M --load 0.5", "cannot read 'M/M': it has 2 parts"),
        ("M/X/1 --load 0.5", "'X' is not a law"),
        ("M/Ek/1 --load 0.5", "'EK' is not a law; write ARRIVALS/SERVICE/SERVERS"),
        ("M/G/1 --load 0.5", "G names no one law"),
        ("M/M/c --load 0.5", "'C' is not a count"),
        ("M/M/0 --load 0.5", "'0' is not a count"),
        ("M/M/3/2 --load 0.5", "model.capacity: 2 is below servers"),
        ("M/M/1", "--load: is missing"),
        ("M/M/1 --load high", "--load: 'high' is not a number"),
        ("M/M/1 --load nan", "load: nan is not a number above 0"),
        ("absent.toml --load 0.5", "--load: is for a queue such as M/M/3"),
        ("configs/absent", "cannot be read"),
        ("M/M/1 --load 0.5 --set seed", "'seed' has no value"),
        ("M/M/1 --load 0.5 --set sevrers=2", "Did you mean 'servers'"),
        ("M/M/1 --load 0.5 --set servers.count=2", "model.servers is 1, not a table"),
        ("M/M/1 --load 0.5 --set load.3=2", "grid.load is a list of 1"),
        ("M/M/1 --load 0.5 --set load=[1", "'[1' is not a value in TOML"),
        ("M/M/1 --load 0.5 --set model=3", "3 is not a table"),
    ],
)
def test_bad_input(arguments, words):
    done = command("run", *arguments.split())
    assert (done.status, done.out) == (2, "")
    assert words in done.err
