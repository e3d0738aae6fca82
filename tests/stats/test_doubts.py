"""A run that has not seen what matters says so. No model here offers an exact value unless the
test is about that value."""

import math
from statistics import NormalDist

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcq
from mcq.distributions import Deterministic, Exponential, Gamma, Hyperexponential, LogNormal, Pareto
from mcq.engine.inputs import Sampler
from mcq.kernels import exact
from mcq.metrics import Ratio
from mcq.stats.estimate import estimate
from mcq.stats.intervals import interval
from tests.support import assert_agrees, command, plain

pytestmark = pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")
UNIT = Exponential(mean=1)
SHORT = {"replications": 128, "length": 8192}


class Unsolved(mcq.Queue):
    def theory(self, settings, wanted):
        return ()


def queue(rate, service=UNIT, kind=Unsolved, **more):
    return kind(arrival=Exponential(rate=rate), service=service, **more)


def rarely_long(rate):
    return Hyperexponential(probabilities=[1e-8, 1 - 1e-8], rates=[1e-4, rate])


def holds(result, metric, truth):
    return ((result[f"{metric}_low"] <= truth) & (truth <= result[f"{metric}_high"])).all()


class BrokenGamma(Gamma):
    """Its moments are those of a gamma law, and its variates are constant."""

    def sampler(self):
        return Sampler(None, (), self.mean)


def test_a_broken_sampler_shows():
    result = mcq.simulate(queue(0.9, BrokenGamma(mean=1, scv=4), mcq.Queue), metrics="wait")
    assert result["wait_exact"] == pytest.approx(22.5)
    assert abs(result["wait"] - 4.5) < 4 * result["wait_se"] < 0.1
    assert mcq.compare(result)["z"].item() < -100
    assert result["status"] == "not_converged"


def test_a_sampler_with_a_wrong_mean_is_not_corrected_away(monkeypatch):
    right = Gamma.sampler
    monkeypatch.setattr(BrokenGamma, "sampler", lambda law: right(law)._replace(scale=1.02))
    result = mcq.simulate(
        queue(0.5, BrokenGamma(mean=1, scv=1), mcq.Queue), metrics="wait", **SHORT
    )
    assert mcq.compare(result)["z"].item() > 6


@pytest.fixture(scope="module")
def by_identity():
    model = {"kind": "queue", "arrival": {"dist": "exponential", "rate": "rho"}, "service": UNIT}
    return mcq.run_sweep(model, {"rho": [0.8, 0.85, 0.9]}, metrics="wait", **SHORT)


def test_errors_come_from_the_direct_estimate(by_identity):
    result = by_identity.assign(wait_approx=("rho", [4.0, 5.0, 9.0]))
    frame = mcq.compare(result)
    assert frame["identity"].all()
    assert (result["wait_se_direct"] > 5 * result["wait_se"]).all()
    z = (result["wait_direct"] - result["wait_exact"]) / result["wait_se_direct"]
    np.testing.assert_allclose(frame["z"], z)
    np.testing.assert_allclose(
        frame["approx_error"], result["wait_approx"] / result["wait_direct"] - 1
    )
    figure = mcq.plot.figure(result)
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), z)
    assert any("identity" in text.get_text() for text in figure.legends[0].get_texts())
    plt.close(figure)
    assert mcq.compare(result.drop_vars(["wait_direct", "wait_se_direct"]))["z"].isna().all()


def test_a_figure_draws_the_stored_theory(by_identity):
    mine = by_identity.assign(wait_approx=("rho", [1.0, 2.0, 3.0]))
    ax = mcq.plot.curves(mine)
    drawn = {(line.get_linestyle(), line.get_marker()): line.get_ydata() for line in ax.lines}
    plt.close(ax.figure)
    assert drawn["None", "x"].tolist() == [1, 2, 3]
    assert len(drawn["-", "None"]) > 100


@pytest.mark.parametrize(
    ("arrival", "truth"), [(Pareto(shape=2.5, rate=0.98), 39.83), (rarely_long(0.9), 9.0)]
)
def test_the_identity_is_not_used_with_long_gaps(arrival, truth):
    result = mcq.simulate(Unsolved(arrival=arrival, service=UNIT), metrics="wait")
    assert "identity" not in result["wait_estimator"].item()
    assert_agrees(result, "wait", truth, precision=0.02)


@pytest.mark.parametrize("reduce", [True, False])
def test_a_tail_that_was_not_drawn_is_reported(reduce):
    result = mcq.simulate(
        queue(0.3, rarely_long(1)),
        metrics=["wait", "wait_tail"],
        thresholds=40,
        variance_reduction=reduce,
        **SHORT,
    )
    assert result["status"] == "not_converged"
    assert "long tail of `service` for wait:" in result["note"].item()
    assert result["wait_high"] > 0.85  # the true wait is 0.8572
    assert result["wait_tail_high"] > 4e-5  # the share of time that the long services hold up


def test_a_mean_that_was_never_positive_has_an_upper_bound():
    result = plain(queue(0.1, servers=8), metrics="wait", **SHORT)
    assert result["wait"] == 0
    assert mcq.analytic.queues.mmc(0.1, 1, 8).wait < result["wait_high"] < 1e-3
    assert result["status"] == "ok"
    asked = plain(queue(0.1, servers=8), metrics="wait", precision=0.05, budget=10**6)
    assert asked["status"] == "not_converged"


def test_a_mean_known_to_be_zero_is_left_alone():
    result = plain(queue(1, kind=mcq.Queue, servers=math.inf), metrics="wait", precision=0.01)
    assert (result["wait_high"], result["status"]) == (0, "ok")


def test_few_events_lengthen_a_run_or_withhold_ok():
    model = queue(0.9, servers=8)  # five customers in a million wait
    fixed = plain(model, metrics="wait", **SHORT)
    assert "independent events" in fixed["note"].item()
    free = plain(model, metrics="wait")
    assert free["length"] > plain(queue(4, servers=8), metrics="wait")["length"]
    assert_agrees(free, "wait", mcq.analytic.queues.mmc(0.9, 1, 8).wait, precision=0.2)


def test_a_quantile_beyond_the_sample_has_no_upper_bound():
    result = plain(queue(0.8), metrics="wait_quantile", quantiles=[0.999999, 0.9999999], **SHORT)
    assert result["status"] == "not_converged"
    assert holds(result, "wait_quantile", np.array([67.96, 79.47]))


def test_the_error_of_bins_is_counted_and_shrinks_on_request():
    model = queue(1, LogNormal(mean=1, scv=0.002), servers=math.inf)
    sigma = math.sqrt(math.log1p(0.002))
    truth = math.exp(sigma * NormalDist().inv_cdf(0.9) - sigma**2 / 2)
    assert holds(
        plain(model, metrics="response_quantile", quantiles=0.9), "response_quantile", truth
    )
    fine = plain(model, metrics="response_quantile", quantiles=0.9, precision=1e-4)
    assert_agrees(fine, "response_quantile", truth, precision=0.52e-4)


def test_a_precision_beyond_the_finest_bins_is_refused_quickly():
    model = queue(1, Deterministic(mean=1.3), servers=math.inf)
    result = plain(
        model, metrics="response_quantile", quantiles=0.5, precision=1e-6, replications=16
    )
    assert "finest bins" in result["note"].item()
    assert holds(result, "response_quantile", 1.3)
    assert result["response_quantile_high"] < 1.302


@given(st.lists(st.floats(0, 1e6) | st.just(0.0), min_size=2, max_size=40), st.booleans())
def test_an_estimate_lies_within_its_bounds_and_its_interval(values, rare):
    metric = Ratio("x", bounds=(0, 1e6), rare=rare)
    sums = dict(zip(metric.gauges, np.array([[values], [[1.0] * len(values)]]), strict=True))
    found = estimate(metric, sums, {})
    low, high = interval(metric, found, np.array([1e3]))
    assert 0 <= low <= found.value <= high <= 1e6


class Misinformed(mcq.Queue):
    def theory(self, settings, wanted):
        yield exact("wait", 1.1, "a mistake")


def test_the_last_guard_flags_and_changes_nothing():
    flagged, blind = (
        plain(queue(0.5, kind=kind), metrics="wait", **SHORT) for kind in (Misinformed, Unsolved)
    )
    assert (flagged["status"], blind["status"]) == ("not_converged", "ok")
    assert "too far from its exact value 1.1" in flagged["note"].item()
    assert all(flagged[name] == blind[name] for name in ("wait", "wait_high", "length"))


CONFIG = """
[model]
kind = "queue"
arrival = { dist = "exponential", rate = "rho" }
service = { dist = "exponential", mean = 1 }
[grid]
rho = [0.5, 0.999999]
[run]
metrics = ["wait"]
"""


def test_a_dry_run_names_hopeless_and_slow_points(tmp_path):
    (tmp_path / "near.toml").write_text(CONFIG)
    said = command("run", tmp_path / "near.toml", "--dry-run").out
    assert "at rho = 0.999999, the point will end not_converged" in said
    assert "rho = 0.5" not in said
    (tmp_path / "long.toml").write_text(CONFIG + "length = 1e12\nwarmup = 0")
    assert (
        "at rho = 0.5, the point alone will take"
        in command("run", tmp_path / "long.toml", "--dry-run").out
    )
