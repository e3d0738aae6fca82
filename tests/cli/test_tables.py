"""Tables fit the terminal, and say what an interval is."""

import tomllib
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcq.io.terminal import Table
from mcq.models.registry import built_in
from mcq.results.table import estimate_cells
from tests.support import command

ROOT = Path(__file__).parents[2]


@pytest.fixture
def narrow(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


@pytest.mark.parametrize(
    ("numbers", "cells"),
    [
        ((9.0012, 8.96, 9.04, 0.02), ("9.00", "± 0.04")),
        ((3e-6, 4e-7, 1.2e-5, 2e-6), ("3.0e-06", "4e-07 to 1.2e-05")),
        ((8.1e-5, 7.2e-5, 9e-5, 4e-6), ("8.1e-05", "± 9e-06")),
        ((0, 0, 3.7e-6, 0), ("0", "< 4e-06")),
        ((12.3, 11.1, float("inf"), 0.6), ("12.3", "11.1 to inf")),
        ((2.5, 2.5, 2.5, 0), ("2.5", "± 0")),
    ],
)
def test_intervals(numbers, cells):
    assert estimate_cells(*numbers) == cells


@given(st.lists(st.integers(1, 18), min_size=2, max_size=12), st.integers(40, 100), st.data())
def test_a_table_fits_and_loses_no_cell(widths, columns, data):
    keys = data.draw(st.integers(0, len(widths) - 1))
    rows = [[f"<{r}.{c}>".ljust(w, "x") for c, w in enumerate(widths)] for r in range(3)]
    with mock.patch.dict("os.environ", COLUMNS=str(columns)):
        text = Table([f"h{c}" for c in range(len(widths))], rows, keys=keys).text()
    assert max(map(len, text.splitlines())) <= columns
    assert all(cell in text for row in rows for cell in row)


def test_the_catalogue_fits(narrow):
    for kind in [(), *((kind,) for kind in built_in())]:
        assert max(map(len, command("models", *kind).out.splitlines())) <= 80


def test_a_fit_fits_and_can_still_be_pasted(narrow, tmp_path):
    data = tmp_path / "a-long-name-for-the-measurements.csv"
    data.write_bytes((ROOT / "configs/data/synthetic-desk.csv").read_bytes())
    printed = command("fit", data, "--column", "service").out
    assert [line for line in printed.splitlines() if len(line) > 80 and data.name not in line] == []
    lines = printed.split("from the config):\n")[1].split("\n\n")[0]
    assert tomllib.loads(lines)["service"]["file"] == data.as_posix()


def test_a_wide_result_fits(narrow):
    changes = ["metrics=wait", "length=2048", "replications=128"]
    changes += [f"formulas.wait.attempt_{i}={i} * load" for i in range(5)]
    done = command("run", "M/M/1", "--load", "0.5,1.5", *(p for c in changes for p in ("--set", c)))
    assert max(map(len, done.out.splitlines())) <= 80
    assert all(word in done.out for word in ("attempt_0", "attempt_4", "unstable"))


def test_a_far_quantile_is_not_shown_as_1():
    changes = ["metrics=wait_quantile", "quantiles=[0.5, 0.9999999]", "length=2048"]
    done = command("run", "M/M/1", "--load", "0.5", *(p for c in changes for p in ("--set", c)))
    assert " 0.9999999 " in done.out
