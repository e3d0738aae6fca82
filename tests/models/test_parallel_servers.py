"""Parallel servers, against a loop on a plain clock and against their chain."""

import math

import numpy as np
import pytest

import mcq
from mcq.distributions import Deterministic, Erlang, Exponential, LogNormal, Pareto
from mcq.schema.settings import Settings
from tests.support import assert_agrees, plain

LAWS = [LogNormal(mean=3, scv=2), Exponential(mean=1), Erlang(k=2, mean=2)]
CLOCKS = [Deterministic(mean=mean) for mean in (3, 1.5, 2)]


def poisson(rate, policy, capacity=None, speeds=(1, 2.5, 0.5), unit=1.0):
    return mcq.ParallelServers(
        arrival=Exponential(rate=rate / unit),
        services=[Exponential(rate=speed / unit) for speed in speeds],
        policy=policy,
        capacity=capacity,
    )


def by_clock(model, seen, initial):
    """Each admitted customer's step, server, wait and departure time."""
    now, free, found = 0.0, [0.0] * len(model.services), []
    for step, services in enumerate(seen["draw_services"].values):
        now += seen["draw_arrival"].values[step] * (step >= initial)
        if sum(leaves > now for *_, leaves in found) >= (model.capacity or math.inf):
            continue
        start = max(now, min(free))
        order = {"fastest": [law.mean for law in model.services], "longest_idle": free}
        keys = seen["draw_choice"].values[step] if model.policy == "random" else order[model.policy]
        server = min((i for i, time in enumerate(free) if time <= start), key=keys.__getitem__)
        free[server] = start + services[server]
        found.append((step, server, start - now, free[server]))
    return map(np.array, zip(*found, strict=True))


@pytest.mark.parametrize(
    ("arrival", "services", "policy", "capacity", "initial"),
    [
        (Exponential(mean=0.7), LAWS, "random", 5, 4),
        (Exponential(mean=0.7), LAWS, "fastest", 3, 0),
        (Exponential(mean=0.13), LAWS * 6, "longest_idle", None, 20),
        (Deterministic(mean=0.5), CLOCKS, "fastest", 4, 0),
        (Deterministic(mean=1), CLOCKS, "longest_idle", None, 0),
    ],
)
def test_the_kernel_matches_a_plain_loop(arrival, services, policy, capacity, initial):
    model = mcq.ParallelServers(
        arrival=arrival, services=services, policy=policy, capacity=capacity
    )
    seen = mcq.trace(model, 300, metrics=["departure_scv"], initial=initial or None)
    seen = seen.isel(replication=0)
    steps, servers, waits, leaves = by_clock(model, seen, initial)
    np.testing.assert_array_equal(np.nonzero(seen["chosen"].values), [steps, servers])
    np.testing.assert_array_equal(np.flatnonzero(seen["admitted"]), steps)
    np.testing.assert_allclose(seen["wait"][steps], waits, atol=1e-9)
    np.testing.assert_allclose((seen["time"].cumsum() + seen["response"])[steps], leaves)
    settled = seen["gap"].values[steps].cumsum()[len(services) - 1 :]
    np.testing.assert_allclose(settled, np.sort(leaves)[: len(settled)])


@pytest.mark.parametrize(
    ("policy", "capacity", "dtype"),
    [("random", 5, "float64"), ("longest_idle", None, "float32")],
)
def test_it_agrees_with_the_chain_in_any_unit(policy, capacity, dtype):
    metrics = [*mcq.ParallelServers.default_metrics, "share"]
    result = plain(
        lambda unit: poisson(2.4, policy, capacity, unit=unit),
        {"unit": [1e-9, 1e9]},
        metrics=metrics,
        replications=128,
        length=4096,
        dtype=dtype,
    )
    for metric in metrics:
        assert_agrees(result, metric, precision=0.02)


def test_it_follows_the_chain_in_time_with_the_policy_as_an_axis():
    table = {**poisson(5, "random").model_dump(), "policy": "rule"}
    result = plain(
        table,
        {"rule": ["longest_idle", "fastest"]},
        times=[0, 0.3, 4],
        initial=1,
        metrics=["number"],
        replications=8192,
    )
    assert_agrees(result, "number")
    slow, fast = result["number_exact"].sel(time=0.3)
    assert fast < slow


def test_a_chain_past_its_limit_leaves_a_note():
    speeds, wanted = range(1, 14), frozenset({"wait"})
    (note,) = poisson(1, "fastest", speeds=speeds).theory(Settings(), wanted)
    assert "4,096 states" in note
    model = poisson(1, "longest_idle", speeds=speeds)
    assert all(found.is_exact for found in model.theory(Settings(), wanted))
    assert "skipped" in next(iter(model.transient_theory(Settings(times=[1]), wanted)))


def test_equal_servers_have_the_theory_of_a_queue():
    station = {"arrival": Exponential(rate=1), "capacity": 3}
    wanted = frozenset({"loss", "utilization"})
    (found,) = mcq.ParallelServers(services=[LAWS[2]] * 3, **station).theory(Settings(), wanted)
    assert (found.metric, found.value) == ("loss", pytest.approx(4 / 19))  # Erlang's B(3, 2)


def test_stability_counts_every_server():
    assert poisson(3.99, "random").instability() is None
    assert "`capacity`" in poisson(4, "random").instability()
    assert poisson(40, "random", 3).instability() is None


@pytest.mark.parametrize(("rate", "what"), [(0.5, "variance"), (1.5, "mean")])
def test_a_heavy_tail_makes_the_wait_infinite_only_if_the_others_cannot_cope(rate, what):
    services = [Pareto(mean=1, shape=1.8), Exponential(mean=1)]
    model = mcq.ParallelServers(arrival=Exponential(rate=rate), services=services)
    assert model.heavy_tails(["wait"]) == {"wait": what}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"services": LAWS[0]}, "services.*list"),
        ({"services": []}, "services.*at least 1"),
        ({"services": LAWS * 100}, "services.*at most 256"),
        ({"policy": "slowest"}, "policy.*slowest.*longest_idle"),
        ({"capacity": 2}, r"capacity.*servers \(3\)"),
        ({"capacity": 10**6}, "capacity.*20000"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(mcq.InputError, match=message):
        mcq.ParallelServers(**{"arrival": LAWS[1], "services": LAWS, **change})
