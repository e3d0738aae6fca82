import math
from dataclasses import dataclass

import jax.numpy as jnp
import pytest
from scipy import stats

import mcq
from benchmarks import coverage
from benchmarks.coverage_cases import ORDINARY
from mcq.distributions import Deterministic, Erlang, Exponential, LogNormal
from mcq.kernels import Positive
from mcq.metrics import Ratio
from mcq.schema.settings import Settings
from mcq.solver.plan import plan
from mcq.solver.structure import Structures
from tests.support import assert_agrees, plain


def mm(rho, **more):
    return mcq.Queue(arrival=Exponential(rate=rho), service=Exponential(mean=1), **more)


@pytest.mark.parametrize("reduce", [True, False])
@pytest.mark.parametrize("case", [0, 3, 5, 6], ids=lambda i: ORDINARY[i].name)
@pytest.mark.slow
def test_intervals_cover_the_truth(case, reduce):
    runs = 400
    covered, flagged, _ = coverage.experiments(
        ORDINARY[case], runs, replications=64, length=8192, variance_reduction=reduce
    )
    low, high = stats.binom.interval(1 - 1e-4, runs, 0.95)
    assert low <= covered * runs <= high
    assert flagged <= 0.01


def test_without_a_warmup_they_do_not_and_it_is_flagged():
    covered, flagged, _ = coverage.experiments(ORDINARY[1], 20, **coverage.MODES["no warm-up"])
    assert covered < 0.2
    assert flagged == 1


def test_a_run_that_drifts_keeps_its_values_and_says_what_to_change():
    with pytest.warns(mcq.McqWarning, match="raise `warmup` from 100"):
        result = plain(mm(0.99), metrics="wait", warmup=100, length=2000)
    assert result["status"] == "not_converged"
    assert (result["warmup"], result["length"]) == (100, 2000)
    assert 10 < result["wait"] < 50


@pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")
@pytest.mark.parametrize(("warmup", "length"), [(0, 5), (7, 100), (45, 64), (64, 333)])
def test_the_plain_estimate_is_the_average_over_exactly_the_window(warmup, length):
    result = plain(mm(0.9), metrics="wait", warmup=warmup, length=length, replications=5, seed=4)
    waits = (
        mcq.trace(mm(0.9), 400, replications=5, seed=4)["wait"]
        .values[:, warmup : warmup + length]
        .mean(1)
    )
    assert result["wait"].item() == pytest.approx(waits.mean(), rel=1e-7)
    half = stats.t.ppf(0.975, 4) * stats.sem(waits)
    assert result["wait_high"].item() == pytest.approx(waits.mean() + half, rel=1e-6)
    assert result["wait_estimator"] == "plain"


@dataclass(frozen=True)
class Smoothing:
    def init(self, params, draws):
        return jnp.zeros_like(draws["noise"])

    def step(self, params, level, draws):
        level = level + (draws["noise"] - level) / params["memory"]
        return level, {"level": level}


class Sluggish(mcq.Model):
    """Tells the engine nothing of its relaxation time. Its steady mean is 1."""

    memory: Positive

    def inputs(self):
        return {"noise": Exponential(mean=1)}

    def kernel(self, setup):
        return Smoothing()

    def params(self, setup):
        return {"memory": self.memory}

    def metrics(self, settings):
        return {"level": Ratio("level")}


def test_the_data_alone_find_the_warmup():
    result = plain(Sluggish, {"memory": [2, 300, 5000]}, replications=128)
    assert_agrees(result, "level", 1.0, precision=0.001)
    assert (result["warmup"] > 12 * result["memory"]).all()
    assert result["warmup"][0] < 1000


def test_runs_get_fewer_and_longer_near_saturation():
    point = Structures(Settings()).point
    light, heavy, heavier = (plan(point(mm(rho))) for rho in (0.5, 0.99, 0.999))
    assert light.replications > heavy.replications
    assert light.warmup * 100 < heavy.warmup < heavier.warmup / 50
    assert light.steps * 5 < heavy.steps
    assert not heavier.capped
    assert plan(point(mm(0.999999))).capped


def test_the_identity_is_used_where_it_helps():
    def model(rho):
        return mcq.Queue(arrival=Erlang(k=2, rate=rho), service=LogNormal(mean=1, scv=2))

    reduced, straight = (
        mcq.run_sweep(model, {"rho": [0.05, 0.9]}, metrics="wait", variance_reduction=on)
        for on in (True, False)
    )
    assert ["identity" in name for name in reduced["wait_estimator"].values] == [False, True]
    assert (reduced["wait_se"] <= straight["wait_se"]).all()
    assert (straight["wait_se"] / reduced["wait_se"])[1] ** 2 > 500
    assert_agrees(straight, "wait", reduced["wait"], truth_se=reduced["wait_se"].values)


def test_flows_are_never_read_off_the_input_means():
    result = mcq.simulate(mm(0.5), metrics=["throughput", "utilization"])
    assert result["throughput_estimator"] == result["utilization_estimator"] == "plain"
    assert result["throughput_se"] > 1e-5


def test_precision_is_reached_point_by_point():
    result = plain(mm, {"rho": [0.3, 0.8]}, metrics="wait", precision=0.002)
    assert ((result["wait_high"] - result["wait"]) / result["wait"] <= 0.002).all()
    assert result["length"][0] < result["length"][1]
    assert_agrees(result, "wait")


def test_a_budget_that_runs_out_says_so():
    with pytest.warns(mcq.McqWarning, match="not reached on wait.*raise `budget`"):
        result = plain(mm(0.8), metrics="wait", precision=1e-5, budget=30_000_000)
    assert result["status"] == "not_converged"
    assert 29e6 < result["length"] * result["replications"] <= 30e6


def test_a_loss_never_seen_has_an_upper_bound_and_is_not_waited_for():
    result = plain(mm(0.05, capacity=10), metrics="loss", precision=0.01)
    assert result["loss"] == 0
    assert result["loss_exact"] < result["loss_high"] < 1e-5


def test_a_loss_too_rare_for_the_precision_stops_early():
    with pytest.warns(mcq.McqWarning, match="not reached on loss"):
        result = plain(mm(0.3, capacity=10), metrics="loss", precision=0.001)
    assert result["length"] * result["replications"] < 1e8
    assert result["loss_low"] < result["loss"] < result["loss_high"]


def test_a_quantile_on_an_atom_is_inside_its_interval():
    model = mcq.Queue(arrival=Exponential(rate=0.2), service=Deterministic(mean=1))
    result = mcq.simulate(
        model, metrics=["wait_quantile", "response_quantile"], quantiles=0.5, length=4096
    )
    assert result["wait_quantile"] == result["wait_quantile_high"] == 0
    assert 0.95 < result["response_quantile_low"] <= 1 <= result["response_quantile_high"] < 1.05


def test_paired_differences_are_narrow_and_right():
    result = plain(mm, {"rho": [0.8, 0.801]}, metrics="wait", keep_replications=True)
    change = mcq.difference(result, "wait", {"rho": 0.8})
    assert change["wait_se"][1] < 0.05 * result["wait_se"][1]
    assert_agrees(change.isel(rho=[1]), "wait")
    apart = plain(
        mm,
        {"rho": [0.8, 0.801]},
        metrics="wait",
        keep_replications=True,
        common_random_numbers=False,
    )
    unpaired = mcq.difference(apart, "wait", {"rho": 0.8})["wait_se"][1].item()
    assert unpaired == pytest.approx(math.hypot(*apart["wait_se"].values), rel=0.1)
    with pytest.raises(mcq.InputError, match="keep_replications"):
        mcq.difference(result.drop_vars("wait_replications"), "wait", {"rho": 0.8})


def test_a_wrong_rate_fails_the_statistical_test():
    result = plain(mm(0.8 * 1.02), metrics="wait")
    with pytest.raises(AssertionError):
        assert_agrees(result, "wait", 4.0)
