"""Splitting, twisting and Asmussen and Kroese's estimator, against theory and a plain loop."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mcq
from mcq.analytic import far_tails, hitting, queues
from mcq.arrivals import MAP, MMPP, Batch
from mcq.distributions import (
    Deterministic,
    Discrete,
    Erlang,
    Exponential,
    Geometric,
    Hyperexponential,
    LogNormal,
    Mixture,
    Normal,
    Pareto,
    PhaseType,
    Sum,
    Triangular,
    Weibull,
    twisting,
)
from mcq.engine import devices
from mcq.engine.population import shares
from mcq.kernels import Uniforms
from mcq.metrics import Ratio
from mcq.models.parts.events import EventByEvent, Stop
from tests.support import assert_agrees, limit

UNIT, ONE = Exponential(mean=1), Deterministic(mean=1)
ROUGHLY = {"precision": 0.2, "budget": 1 << 29, "replications": 32}


def queue(rate, service=UNIT, **more):
    return mcq.Queue(arrival=Exponential(rate=rate), service=service, **more)


def line(arrival, *rates, **last):
    stations = [{"service": Exponential(rate=rate)} for rate in rates]
    return mcq.Tandem(
        arrival=Exponential(rate=arrival), stations=[*stations[:-1], stations[-1] | last]
    )


def test_the_event_kernel_follows_a_plain_loop():
    gaps, services = Discrete(values=[1, 2, 3]), Discrete(values=[2, 3, 7])
    model = EventByEvent.model_construct(stops=(Stop(gaps, services, 2, 4),), routing=[[0.0]])
    seen = mcq.trace(model, 300).isel(replication=0).squeeze()
    number, left, arrival = 0, [], math.inf
    for step in map(seen.isel, ({"step": i} for i in range(300))):
        assert step["number"] == number
        left += [step["draw_service0"].item()] * (len(left) < min(number, 2))
        arrival = step["draw_arrival0"].item() if arrival == math.inf else arrival
        time = min([*left, arrival])
        assert step["time"] == time
        left, arrival = [each - time for each in left], arrival - time
        if 0 in left:
            left.remove(0)
            number -= 1
        else:
            assert step["lost"] == (number == 4)
            number, arrival = min(number + 1, 4), math.inf
    assert seen["lost"].any()


@given(st.integers(2, 3000), st.floats(0, 60))
def test_the_ranks_share_all_the_weight(size, depth):
    assert (shares(size, depth) >= 0).all() and shares(size, depth).sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("model", "metric"),
    [
        (queue(0.5, ONE, capacity=22), "loss"),
        (queue(2, Erlang(k=2, mean=1), servers=4, capacity=30), "loss"),
        (
            mcq.Queue(
                arrival=MMPP(rates=[0.8, 0.1], switching=[[0, 1], [0.5, 0]]),
                service=UNIT,
                capacity=30,
            ),
            "loss",
        ),
        (mcq.Slotted(arrival_probability=0.2, service_probability=0.5, capacity=18), "loss"),
        (mcq.Contention(queues=4, capacity=8, arrival_probability=0.09), "loss"),
        (queue(8, servers=30), "wait"),
    ],
    ids=["M/D/1/K", "M/E2/4/K", "mmpp", "slotted", "contention", "rare waiting"],
)
@pytest.mark.slow
def test_splitting_agrees_with_the_exact_chain(model, metric):
    result = mcq.simulate(model, metrics=[metric], **ROUGHLY)
    assert result[f"{metric}_estimator"] == "splitting" and result[f"{metric}_exact"] < 1e-8
    assert_agrees(result, metric, precision=0.1)


@pytest.mark.slow
def test_batches_and_a_bottleneck_upstream_are_allowed_for():
    # A batch of geometric size is a phase of the arrivals that lasts no time.
    limit_of_bursts = MAP(d0=[[-0.2, 0], [0, -1e7]], d1=[[0.12, 0.08], [6e6, 4e6]])
    truth = mcq.theory(
        mcq.Queue(arrival=limit_of_bursts, service=UNIT, capacity=40), metrics="loss"
    )
    arrival = Batch(gap=Exponential(rate=0.2), size=Geometric(p=0.6, start=1))
    result = mcq.simulate(
        mcq.Queue(arrival=arrival, service=UNIT, capacity=40), metrics="loss", **ROUGHLY
    )
    assert_agrees(result, "loss", truth["exact"].item(), precision=0.1)
    result = mcq.simulate(line(0.5, 0.8, 2, capacity=11), metrics="loss", precision=0.2)
    assert result["loss"][0] == 0
    assert_agrees(result.isel(station=1), "loss", precision=0.1)


def test_far_levels_get_their_own_estimates_whatever_the_threads(monkeypatch):
    model = mcq.BirthDeath(births=[0.2] * 20, deaths=[1] * 20)
    result = mcq.simulate(model, metrics="number_pmf", **ROUGHLY)
    assert (
        "splitting" in result["number_pmf_estimator"].item()
        and result["number_pmf_exact"][-1] < 1e-13
    )
    assert_agrees(result, "number_pmf", precision=0.1)
    monkeypatch.setattr(devices, "cores", lambda: 1)
    again = mcq.simulate(model, metrics="number_pmf", **ROUGHLY)
    np.testing.assert_allclose(again["number_pmf"], result["number_pmf"], rtol=1e-9)


@pytest.mark.slow
def test_hitting_agrees_with_values_that_were_computed_independently():
    run = {"metrics": "hitting_probability", **ROUGHLY}
    for model, reach, truth in [
        (line(0.05, 0.1, 0.85), 15, 3.458764e-5),
        (line(0.1, 0.45, 0.45), 25, 4.042996e-15),
    ]:
        result = mcq.simulate(model, reach=reach, **run)
        assert result["hitting_probability_exact"].item() == pytest.approx(truth, rel=1e-6, abs=0)
        assert_agrees(result, "hitting_probability", precision=0.1)
    # An overloaded queue has no steady state, but it has excursions: the gambler's ruin.
    result = mcq.simulate(queue(2), reach=[2, 6], variance_reduction=False, **run)
    assert result["hitting_probability_estimator"] == "plain"
    assert_agrees(result, "hitting_probability", [2 / 3, 32 / 63])
    assert hitting.of_birth_death([2] * 6, [1] * 6, [2, 6, 7]) == pytest.approx([2 / 3, 32 / 63, 0])


@dataclass(frozen=True)
class Ladder:
    def init(self, params, draws):
        return 0

    def step(self, params, height, draws):
        up = draws["coin"] < 0.2
        after = jnp.clip(height + 2 * up - 1, 0, 15)
        return after, {"level": after, "fell_off": up & (height == 15)}


class Climber(mcq.Model):
    def inputs(self):
        return {"coin": Uniforms()}

    def kernel(self, setup):
        return Ladder()

    def metrics(self, settings):
        return {"falls": Ratio("fell_off", rare=True, bounds=(0, 1))}


def test_a_kernel_of_ones_own_only_needs_to_observe_a_level():
    result = mcq.simulate(Climber(), reach=[12], **ROUGHLY)
    assert_agrees(result, "falls", 0.2 * 0.75 * 0.25**15, precision=0.1)
    assert_agrees(result, "hitting_probability", [3 / (4**12 - 1)], precision=0.1)


def test_twisting_gives_far_tails_and_quantiles():
    model = mcq.Queue(arrival=Erlang(k=2, rate=0.7), service=Hyperexponential(mean=1, scv=3))
    run = {"thresholds": [120, 190], "quantiles": [1 - 1e-12], "precision": 0.02}
    result = mcq.simulate(model, metrics=["wait_tail", "wait_quantile"], **run)
    assert (
        result["wait_tail_estimator"] == result["wait_quantile_estimator"] == "exponential twisting"
    )
    assert_agrees(result, "wait_tail")
    assert_agrees(result, "wait_quantile")
    np.testing.assert_allclose(result["wait_tail_approx"], result["wait_tail_exact"], rtol=1e-6)
    constant = mcq.simulate(queue(0.5, ONE), metrics="wait_tail", thresholds=[22.5], precision=0.02)
    assert_agrees(constant, "wait_tail")
    np.testing.assert_allclose(constant["wait_tail_approx"], constant["wait_tail_exact"], rtol=1e-6)


@pytest.mark.parametrize(
    ("law", "theta"),
    [
        (LogNormal(mean=2, scv=2), -0.6),
        (Triangular(low=0, mode=1, high=3), 0.8),
        (Normal(mean=1, sd=1), 0.7),
        (PhaseType(initial=[0.3, 0.7], generator=[[-4, 3], [1, -2]]), 0.4),
        (
            Mixture(
                components=[Sum(components=[ONE, UNIT]), Discrete(values=[0, 4])],
                probabilities=[0.6, 0.4],
            ),
            0.3,
        ),
    ],
    ids=lambda value: getattr(value, "dist", ""),
)
def test_twisted_variates_undo_their_weights(law, theta):
    values = twisting.twisted(law, theta)(np.random.default_rng(0), 100_000)
    growth = twisting.growth(law, theta) if theta > 0 else law.laplace(-theta)
    weighted = growth * np.exp(-theta * values - values)
    assert (
        abs(weighted.mean() - law.laplace(1))
        < limit(5) * stats.sem(weighted)
        < 0.03 * law.laplace(1)
    )


@pytest.mark.parametrize(
    "service", [LogNormal(mean=1, scv=1), Weibull(mean=1, shape=0.6)], ids=lambda law: law.dist
)
def test_heavy_tails_agree_with_the_inverted_transform(service):
    result = mcq.simulate(queue(0.5, service), metrics="wait_tail", thresholds=[55], precision=0.01)
    assert result["wait_tail_estimator"] == "Asmussen–Kroese"
    assert_agrees(result, "wait_tail")


def test_a_pareto_tail_nears_its_asymptote_from_above():
    model = queue(0.7, Pareto(mean=1, shape=2.5))
    result = mcq.simulate(model, metrics="wait_tail", thresholds=[4e5], precision=0.02)
    # The next term is the mean of the other terms, 2 E[wait], times the tail's relative slope.
    excess = 2 * queues.mg1(0.7, model.service).wait * 1.5 / 4e5
    assert_agrees(result, "wait_tail", result["wait_tail_approx"] * (1 + excess), precision=1e-5)


def test_the_finite_chain_keeps_its_digits():
    for load, room in [(0.5, 60), (3, 40), (0.9, 1)]:
        truth = queues.mmck(load, 1, 1, room).number_pmf(room + 1)
        np.testing.assert_allclose(far_tails.mg1k_law(load, UNIT, room), truth, rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "run", "note"),
    [
        (
            queue(0.2, LogNormal(mean=1, scv=0.3), capacity=40),
            {},
            "not to be trusted under the heavy tail",
        ),
        (queue(0.1, capacity=40), {}, "below 1e-20"),
        (
            queue(0.05, capacity=12),
            {"budget": 1 << 22},
            "uneven weights|did not settle|not reached",
        ),
    ],
    ids=["heavy", "floor", "budget"],
)
def test_what_cannot_be_trusted_says_so(model, run, note):
    with pytest.warns(mcq.McqWarning, match=note):
        result = mcq.simulate(model, metrics="loss", **{**ROUGHLY, **run})
    assert result["status"] == "not_converged" and result["loss_high"] > 0


def test_without_variance_reduction_it_stays_off():
    result = mcq.simulate(
        queue(0.1, capacity=40), metrics="loss", variance_reduction=False, **ROUGHLY
    )
    assert result["loss_estimator"] == "plain" and result["loss"] == 0


@pytest.mark.parametrize(
    ("model", "run", "message"),
    [
        (queue(0.5), {"reach": 1}, "reach.*1 is not between 2 and 10,000"),
        (queue(0.5), {"reach": [5, 10**6]}, "reach.*between 2 and 10,000"),
        (queue(0.5), {"metrics": "hitting_probability"}, "reach: is missing"),
        (queue(0.5), {"reach": 5, "horizon": 9}, "reach.*does not combine"),
        (queue(0.5, patience=UNIT), {"reach": 5}, "run.reach.*no level"),
    ],
)
def test_bad_excursions_are_refused(model, run, message):
    with pytest.raises(mcq.InputError, match=message):
        mcq.simulate(model, **run)
