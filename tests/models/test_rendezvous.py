import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcq
from mcq.distributions import Deterministic, Erlang, Exponential, Pareto, Uniform
from mcq.schema.settings import Settings
from tests.support import assert_agrees, plain

ZERO = Deterministic(mean=0)
VACATIONS = {
    "none": None,
    "exponential": Exponential(mean=0.7),
    "constant": Deterministic(mean=0.7),
    "general": Erlang(k=2, mean=0.4),
}


def station(rate=0.6, **changes):
    given = {
        "arrival": Exponential(rate=rate),
        "phase1": Exponential(mean=0.6),
        "phase2": Exponential(mean=0.8),
        "phase2_probability": 0.5,
    }
    return mcq.Rendezvous(**given | changes)


@pytest.mark.parametrize("name", VACATIONS)
def test_the_kernel_equals_a_loop_on_absolute_times(name):
    run = mcq.trace(station(vacation=VACATIONS[name]), 600).isel(replication=0)
    draws = {key[5:]: run[key].values for key in run.data_vars if key.startswith("draw_")}
    now = free = left = 0.0
    waiting, expected = False, []
    for step, gap in enumerate(draws["arrival"]):
        now += 0 if waiting else gap
        if free < now and name == "none":
            free = now
        elif free < now and name == "exponential":  # what is left of a vacation is a whole one
            free = now + draws["vacation"][step]
        elif free < now:
            free += draws["vacation"][step]
            while name == "constant" and free < now:
                free += draws["vacation"][step]
        if waiting := free < now:
            expected.append((0, 0, 0, 0))
            continue
        leave = free + draws["phase1"][step]
        expected.append((1, free - now, leave - now, leave - left))
        free, left = leave + draws["phase2"][step], leave
    found = np.transpose([run[key] for key in ("admitted", "wait", "response", "gap")])
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert (found[:, 0].min() == 0) == (name == "general")
    assert 0.4 < (draws["phase2"] == 0).mean() < 0.6


@pytest.mark.parametrize("name", ["none", "general"])
def test_poisson_arrivals_agree_with_theory(name):
    means = ["wait", "response", "number", "utilization", "throughput", "departure_scv"]
    laws = ["number_pmf_by_phase", "response_tail", "departure_histogram"]
    model = station(vacation=VACATIONS[name])
    result = plain(model, metrics=means + laws, levels=5, bins=8, thresholds=[0.5, 3])
    for metric in means + laws:
        assert_agrees(result, metric, precision=0.02, floor=0.1)


def test_renewal_arrivals_at_an_exponential_whole_service_are_solved_exactly():
    model = station(
        arrival=Uniform(low=0.5, high=2.5),
        phase2=Exponential(mean=1),
        phase2_probability=0.4,
        vacation=Exponential(mean=2),
    )
    assert_agrees(plain(model, metrics=["response"]), "response")


def test_the_idle_period_identity_is_used_in_heavy_traffic():
    result = mcq.simulate(station(0.95), metrics=["response"], length=4096, replications=256)
    assert "identity" in result["response_estimator"].item()
    assert_agrees(result, "response", precision=0.001)


@pytest.mark.parametrize("unit", [1e-9, 0.1, 1e9])
def test_an_arrival_at_the_end_of_a_vacation_does_not_wait(unit):
    model = mcq.Rendezvous(
        arrival=Deterministic(mean=9 * unit),
        phase1=Deterministic(mean=unit),
        phase2=Deterministic(mean=2 * unit),
        vacation=Deterministic(mean=3 * unit),
    )
    assert mcq.trace(model, 200)["wait"].max() < 1e-9 * unit


def test_phases_in_time_from_a_full_start():
    model = station(
        arrival=Deterministic(mean=100),
        phase1=Deterministic(mean=1),
        phase2=Deterministic(mean=2),
        phase2_probability=1,
    )
    result = mcq.simulate(
        model,
        times=[0.5, 2, 3.5, 5, 7],
        initial=2,
        levels=3,
        metrics=["number_pmf_by_phase"],
        replications=2,
    )
    certain = np.argwhere(
        result["number_pmf_by_phase"].transpose("time", "phase", "level").values == 1
    )
    assert certain[:, 1:].tolist() == [[1, 2], [2, 1], [1, 1], [2, 0], [0, 0]]


@given(st.floats(0.05, 0.95), st.floats(0, 0.99))
def test_tied_phases_make_an_exponential_service(load, alpha):
    model = station(
        load,
        phase1=Exponential(mean=1 - alpha),
        phase2=Exponential(mean=1),
        phase2_probability=alpha,
    )
    assert model.service.memoryless
    (found,) = (
        t.value
        for t in model.theory(Settings(), frozenset({"wait"}))
        if t.metric == "wait" and t.method != "M/M/1"
    )
    assert found == pytest.approx(load / (1 - load))


def test_both_phases_count_towards_the_load():
    assert station(0.99).instability() is None
    assert "1.01" in station(1.01).instability()
    assert "no mean" in station(vacation=Pareto(shape=1, scale=1)).instability()
    assert station(phase2=Pareto(shape=1, scale=1), phase2_probability=0).instability() is None
    assert station(vacation=Pareto(shape=1.5, mean=1)).heavy_tails(["wait"]) == {"wait": "mean"}


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"phase2_probability": 1.2}, "phase2_probability"),
        ({"phase2_probability": -0.1}, "phase2_probability"),
        ({"phase2_probability": math.nan}, "phase2_probability"),
        ({"phase1": ZERO, "phase2": ZERO}, "phase1"),
        ({"phase1": ZERO, "phase2_probability": 0}, "phase1"),
        ({"vacation": ZERO}, "vacation"),
        ({"vacation": Erlang(k=2, mean=1e-9)}, "vacation"),
        ({"servers": 2}, "servers"),
    ],
)
def test_bad_input(changes, field):
    with pytest.raises(mcq.InputError) as caught:
        station(**changes)
    assert caught.value.field == field


def test_it_cannot_run_without_arrivals():
    with pytest.raises(mcq.InputError, match=r"model\.arrival"):
        mcq.simulate(station(arrival=None))
