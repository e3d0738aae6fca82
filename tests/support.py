"""Helpers for the tests."""

import contextlib
import io
import signal
import subprocess
import sys
import warnings
from types import SimpleNamespace
from unittest import mock

import numpy as np
from scipy import stats

import mcq
from mcq.cli import main


def limit(comparisons):
    """The |z| that a correct simulator exceeds once in 10,000 tests of so many comparisons."""
    return stats.t.isf(1e-4 / 2 / comparisons, 127)


def assert_agrees(result, metric, truth=None, *, truth_se=0.0, precision=0.01, floor=0.0):
    """The estimate is within a few standard errors of the truth (by default the exact value),
    and those errors are below `precision` of it (or of `floor`, if that is larger)."""
    truth = np.asarray(result[f"{metric}_exact"] if truth is None else truth, float)
    value, se = result[metric].values, result[f"{metric}_se"].values
    assert (result["status"] == "ok").all(), result["note"].values
    assert np.isfinite(truth).all()
    assert (se <= precision * np.maximum(np.abs(truth), floor) + 1e-15).all(), (
        f"{metric}: se {se} for {truth}"
    )
    # A value that was never observed has no standard error, but it has an upper bound.
    spread = np.where(value == 0, result[f"{metric}_high"].values / 2, se)
    allowed = limit(value.size) * np.hypot(spread, truth_se) + 1e-9 * np.abs(truth)
    assert (np.abs(value - truth) <= allowed).all(), f"{metric}: {value} ± {se} against {truth}"


def plain(model, grid=None, **settings):
    """A run without variance reduction, so that no theory reaches its estimates."""
    return mcq.run_sweep(model, grid or {}, **{"variance_reduction": False, **settings})


def command(*arguments):
    """`mcq ...` in this process: its status, out and err."""
    out, err, status = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["mcq", *map(str, arguments)]),
        mock.patch.object(signal, "signal"),
        mock.patch("gc.set_threshold"),
        mock.patch.dict("os.environ", MCQ_CACHE_DIR=""),
        warnings.catch_warnings(),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as leaving:
            status = leaving.code or 0
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


def process(*arguments, **options):
    """`mcq ...` in a process of its own."""
    line = [sys.executable, "-m", "mcq", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=300, **options)
