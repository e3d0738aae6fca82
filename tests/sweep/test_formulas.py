"""The user's own formulas, and the summary of their errors."""

import math

import numpy as np
import pytest

import mcq
from mcq.distributions import Exponential
from tests.support import command

CONFIG = """
[model]
kind = "queue"
arrival = { dist = "exponential", rate = "rho" }
service = { dist = "exponential", mean = 1 }
[grid]
rho = [0.3, 0.5, 0.7]
[run]
metrics = ["wait"]
replications = 128
length = 16384
[formulas]
wait = { right = "rho / (1 - rho)", "=off" = "1.2 * rho ** 2 / (1 - rho) / 0.7" }
"""


def mm1(rho):
    return mcq.Queue(arrival=Exponential(rate=rho), service=Exponential(mean=1))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formulas")
    (folder / "sweep.toml").write_text(CONFIG)
    mcq.run_config(folder / "sweep.toml", output=folder / "out.nc")
    return folder


def test_errors_are_those_of_the_direct_estimate(folder):
    result = mcq.load(folder / "out.nc")
    rho = result["rho"].values
    np.testing.assert_allclose(result["wait_formula"].sel(formula="right"), rho / (1 - rho))
    rows = mcq.compare(result)
    assert rows["identity"].any()
    direct = np.where(rows["identity"], result["wait_direct"], result["wait"])
    np.testing.assert_allclose(rows["right_error"], rho / (1 - rho) / direct - 1, atol=1e-12)
    assert "'=off,'=off_error" in command("show", folder / "out.nc", "--csv", "-").out


def test_the_summary_finds_the_worst_error_and_tells_wrong_from_right(folder):
    result = mcq.load(folder / "out.nc")
    errors = mcq.formula_errors(result).set_index("formula")
    assert errors["differs"].to_dict() == {"right": False, "=off": True}
    off, truth = errors.loc["=off"], 1.2 * result["rho"].values / 0.7 - 1
    assert off["worst_at"] == "rho = 0.3"
    assert abs(off["worst_error"] - truth[0]) < 2 * off["worst_half_width"] < 0.01
    assert off["mean_error"] == pytest.approx(np.abs(truth).mean(), abs=0.01)
    shown = command("show", folder / "out.nc").out
    assert shown == f"{mcq.summary(result)}\n"
    assert "not exact" in shown
    assert "may be exact" in shown


def test_changing_a_formula_recomputes_nothing(tmp_path):
    def run(formulas):
        settings = {"metrics": "wait", "replications": 128, "length": 2048}
        out = tmp_path / "out.nc"
        mcq.run_sweep(mm1, {"rho": [0.25, 0.5]}, formulas=formulas, output=out, **settings)
        return mcq.load(out)

    first = run(None)
    for factor in (2, 3):
        stored = run({"wait": lambda rho, factor=factor: factor * rho})
        assert stored.attrs["computed_points"] == 0
        assert stored["wait"].equals(first["wait"])
        assert stored["wait_formula"].sel(formula="mine").values.tolist() == [
            factor / 4,
            factor / 2,
        ]
    assert "wait_formula" not in run(None)


def test_a_formula_reads_a_metrics_own_axis_and_the_cases_and_may_have_poles():
    def tail(rho, threshold):
        return rho * math.exp(-(1 - rho) * threshold)

    formulas = {"wait_tail": tail, "wait": {"pole": "1 / (rho - 0.5)"}}
    rows = mcq.theory(
        mm1,
        [{"rho": 0.5}, {"rho": 0.75}],
        formulas=formulas,
        metrics=["wait", "wait_tail"],
        thresholds=[0, 2],
    ).groupby("metric")
    tails = rows.get_group("wait_tail")
    np.testing.assert_allclose(tails["tail"], tails["exact"])
    np.testing.assert_array_equal(rows.get_group("wait")["pole"], [np.nan, 4])


def test_formulas_can_be_added_to_a_selection(folder):
    one = mcq.load(folder / "out.nc").sel(rho=0.5, formula="right")
    rows = mcq.compare(one, formulas={"wait": {"twice": lambda rho: 2 * rho}})
    assert rows[["right", "twice"]].values.tolist() == [[1, 1]]


def test_an_axis_may_have_the_name_of_a_column():
    rows = mcq.theory(
        lambda low: mm1(low), {"low": [0.5]}, metrics="wait", formulas={"wait": "low"}
    )
    assert rows[["grid_low", "exact", "mine"]].values.tolist() == [[0.5, 1, 0.5]]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("wait = {", "wiat = {", "formulas: unknown metric 'wiat'. Did you mean 'wait'"),
        ("wait = {", "number = {", "Only those in `metrics` are measured"),
        ('"rho / (1', '"roh / (1', "formulas.wait.right: in 'roh / (1 - rho)', unknown name 'roh'"),
        ('"rho / (1', '"eval(rho) / (1', "unknown function 'eval'"),
        ('"rho / (1 - rho)"', "[1]", "formulas.wait.right: [1] is not an expression"),
        ("right", "exact", "formulas.wait.exact: the table uses this name itself"),
        ("right", "rho", "the table uses this name itself"),
        ("rho", "formula", "grid.formula: the formulas need this name"),
    ],
)
def test_bad_formulas_are_refused_before_the_run(tmp_path, old, new, words):
    (tmp_path / "bad.toml").write_text(CONFIG.replace(old, new))
    done = command("run", tmp_path / "bad.toml")
    assert (done.status, done.out) == (2, "")
    assert words in done.err
    assert "Running" not in done.err


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda load: load, "unknown name 'load'"),
        (lambda rho: None, "returned None"),
        (abs, "wrap it"),
    ],
)
def test_bad_functions_are_refused(function, words):
    with pytest.raises(mcq.InputError, match=words):
        mcq.run_sweep(mm1, {"rho": [0.5]}, metrics="wait", formulas={"wait": function})
