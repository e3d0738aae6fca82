"""The search for a boundary: its bisection on made-up verdicts, then real queues."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcq
from mcq.analytic import queues
from mcq.distributions import Exponential
from mcq.search.bracket import MOST_TRIALS, Outcome, Search, Verdict
from tests.support import command

CONFIG = """
[model]
kind = "queue"
arrival = { dist = "exponential", rate = "rate" }
service = { dist = "exponential", mean = 1 }
[grid]
limit = [1, 4, 9]
where = "limit < 9"
[find]
vary = "rate"
low = 0.1
high = 2.0
target = "wait <= limit"
"""
TOP_EFFORT = 6


def mm1(rate):
    return mcq.Queue(arrival=Exponential(rate=rate), service=Exponential(mean=1))


def drive(search, outcome_of):
    steps, trials = search.trials(), []
    try:
        trial = next(steps)
        while True:
            trials.append(trial)
            trial = steps.send(outcome_of(trial))
    except StopIteration:
        return trials


def blurred(boundary, direction, blur):
    """Verdicts that cannot see within `blur` of the boundary; each effort halves that."""

    def outcome(trial):
        slack = direction * (trial.value - boundary)
        verdict = Verdict.MEETS if slack > 0 else Verdict.FAILS
        if abs(slack) < blur / 2**trial.effort:
            verdict = Verdict.UNDECIDED
        return Outcome(verdict, slack, exhausted=trial.effort >= TOP_EFFORT)

    return outcome


@given(st.floats(-20, 520), st.sampled_from([1, -1]), st.floats(1e-3, 200), st.booleans())
def test_the_range_always_holds_the_boundary(boundary, direction, blur, whole):
    search = Search(*((1, 500) if whole else (1.0, 500.0)), 0.01)
    trials = drive(search, blurred(boundary, direction, blur))
    low, high = search.boundary_range()
    truth = (math.ceil if direction > 0 else math.floor)(boundary) if whole else boundary
    assert low <= truth <= high
    assert len(trials) < MOST_TRIALS
    assert max(trial.effort for trial in trials) <= TOP_EFFORT
    if search.bracket().resolved:
        assert high - low <= (0 if whole else 0.01 * high)


def test_effort_is_spent_only_beside_the_boundary():
    search = Search(1, 500, 0.01)
    trials = drive(search, blurred(216.1, 1, 3))
    assert search.boundary_range() == (217, 217)
    assert {trial.value for trial in trials if trial.effort > 2} == {216}
    assert all(abs(trial.value - 216) < 4 for trial in trials if trial.effort)


def test_a_wrong_verdict_of_a_run_that_had_not_converged_is_put_right():
    right = blurred(300.5, 1, 0.1)

    def outcome(trial):
        return Outcome(Verdict.MEETS, 1, trusted=False) if trial == (250, 0) else right(trial)

    search = Search(1, 500, 0.01)
    drive(search, outcome)
    assert search.boundary_range() == (301, 301)


@pytest.mark.slow
def test_the_highest_rate_at_each_point(tmp_path):
    config, out = tmp_path / "rate.toml", tmp_path / "out.nc"
    config.write_text(CONFIG)
    done = command("find", config, "-o", out)
    assert done.out.startswith("The highest value of rate at which wait <= limit"), done.err
    result = mcq.load(out)
    assert result["status"].values.tolist() == ["ok", "ok", "skipped"]
    found, truth = result.sel(limit=[1, 4]), np.array([0.5, 0.8])
    assert (found["rate"] == found["rate_low"]).all()
    assert ((found["rate_low"] <= truth) & (truth <= found["rate_high"])).all()
    assert (found["rate_high"] <= 1.01 * found["rate_low"]).all()
    np.testing.assert_allclose(found["wait_exact"], found["rate"] / (1 - found["rate"]))
    alone = mcq.find(mm1, vary="rate", low=0.1, high=2, target="4 >= wait")
    assert alone["rate"] == found["rate"].sel(limit=4)

    ax = mcq.plot.curves(result)
    assert ax.get_title() == "target: wait <= limit"
    np.testing.assert_array_equal(ax.containers[0].lines[0].get_ydata(), found["rate"])
    assert command("show", out).out == done.out
    assert command("show", out, "--csv", "-").out.startswith("limit,rate,rate_low,rate_high,metric")
    again = command("find", config, "-o", out)
    assert (again.out, again.err) == (done.out, "")
    assert "--force" in command("find", config, "-o", out, "--set", "find.high=3").err
    assert "not a sweep" in command("run", "M/M/1", "--load", "0.5", "-o", out).err
    assert "`mcq find`" in command("run", config).err


def test_the_fewest_servers_agree_with_erlang():
    def desk(agents):
        return mcq.Queue(arrival=Exponential(rate=1.5), service=Exponential(mean=1), servers=agents)

    found = mcq.find(desk, vary="agents", low=1, high=3, target="wait <= 0.5")
    assert queues.mmc(1.5, 1, 3).wait < 0.5 < queues.mmc(1.5, 1, 2).wait
    assert [found[name].item() for name in ("agents", "agents_low", "status")] == [3, 3, "ok"]


@pytest.mark.slow
def test_a_loss_that_plain_runs_never_see():
    def link(rate):
        return mcq.Queue(arrival=Exponential(rate=rate), service=Exponential(mean=1), capacity=20)

    found = mcq.find(link, vary="rate", low=0.25, high=0.5, target="loss <= 1e-9", precision=0.1)
    low, high = (queues.mmck(found[end].item(), 1, 1, 20).loss for end in ("rate_low", "rate_high"))
    assert (found["status"], found["loss_estimator"]) == ("ok", "splitting")
    assert low <= 1e-9 <= high < 10 * low


@pytest.mark.parametrize(
    ("target", "answer", "ends"),
    [("wait <= 50", 0.5, (0.5, math.inf)), ("wait <= 0.001", math.nan, (-math.inf, 0.1))],
)
def test_a_target_out_of_range_is_said_to_be(target, answer, ends):
    with pytest.warns(mcq.McqWarning, match="out_of_range: each end"):
        found = mcq.find(mm1, vary="rate", low=0.1, high=0.5, target=target)
    np.testing.assert_equal(found["rate"].item(), answer)
    assert (found["rate_low"], found["rate_high"]) == ends


def test_neighbours_that_cannot_be_told_apart():
    with pytest.warns(mcq.McqWarning, match="cannot tell which tenths from 4 to 5"):
        found = mcq.find(
            lambda tenths: mm1(tenths / 10),
            vary="tenths",
            low=1,
            high=9,
            target="wait <= 1",  # exactly that of the rate 0.5
            budget=10**7,
        )
    assert (found["tenths"], found["status"]) == (4, "undecided")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("wait <= limit", "wait", "find.target: 'wait' is not a comparison; write a metric"),
        ("wait <= limit", "wait == 1", "asks for equality"),
        ("wait <= limit", "2 * wait <= 1", "has no metric by itself"),
        ("wait <= limit", "wait < 1 or loss < 1", "join single comparisons with `and`"),
        ("wait <= limit", "wiat <= limit", "find.target: unknown metric 'wiat'"),
        ("wait <= limit", "wait <= limt", "unknown name 'limt'"),
        ("wait <= limit", "wait_quantile <= limit", "wait_quantile has 3 values, over quantile"),
        ('target = "wait <= limit"', "", "find.target: is missing"),
        ('rate = "rate"', "rate = 0.5", "find.vary: the model does not use 'rate'"),
        ('"rate"', '"limit"', "is set by the grid or the cases too"),
        ('"rate"', '"length"', "the result uses 'length' itself"),
        ("0.1", "3", "find.low: 3 is not below `high`"),
        ("0.1", "-1", "model.arrival.rate: -1.0 is not allowed"),
        ("2.0", "inf", "find.high: inf is not a number up to"),
        ("[find]", "[run]\nlength = 1000\n[find]", "run.length: the search chooses"),
        ("[find]", '[formulas]\nwait = "1"\n[find]', "formulas: do not combine with [find]"),
        ("[find]", "[run]", "find: is missing"),
    ],
)
def test_bad_input(tmp_path, old, new, words):
    (tmp_path / "bad.toml").write_text(CONFIG.replace(old, new))
    done = command("find", tmp_path / "bad.toml", "-o", tmp_path / "out.nc")
    assert (done.status, done.out) == (2, "")
    assert words in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["bad.toml"]
