"""Round robin, against an event-by-event loop and against the exact curve."""

import math
from collections import deque

import jax
import numpy as np
import pytest

import mcq
from mcq.distributions import Deterministic, Erlang, Exponential, LogNormal, Mixture
from mcq.models.base import Setup
from tests.support import assert_agrees, limit, plain


def poisson(rate, unit=1.0):
    return mcq.RoundRobin(
        arrival=Exponential(rate=rate / unit),
        service=Exponential(mean=unit),
        quantum=Exponential(rate=2 / unit),
    )


def by_events(arrivals, sizes, quanta):
    """A pass for each quantum: the waits for a first pass, and each departure's time and job."""
    coming, line, now, waits, departures = deque(enumerate(arrivals)), deque(), 0.0, [], []
    left = list(sizes)

    def admit():
        while coming and coming[0][1] <= now:
            line.append(coming.popleft()[0])

    for quantum in quanta:
        if not line:
            now = max(now, coming[0][1])
            admit()
        job = line.popleft()
        if job == len(waits):
            waits.append(now - arrivals[job])
        now += min(quantum, left[job])
        left[job] -= quantum
        admit()
        if left[job] > 0:
            line.append(job)
        else:
            departures.append((now, job))
    return waits, *map(np.array, zip(*departures, strict=True))


@pytest.mark.parametrize(
    ("arrival", "service", "quantum", "initial"),
    [
        (Erlang(k=2, mean=1.4), LogNormal(mean=1, scv=2), Exponential(mean=0.4), 0),
        (Exponential(mean=1), Exponential(mean=1), Deterministic(mean=0.5), 150),
        (Deterministic(mean=1), Deterministic(mean=1.25), Deterministic(mean=0.25), 2),
        (Exponential(mean=1), Exponential(mean=1), Deterministic(mean=4.5), 300),  # runs of holes
    ],
)
def test_the_kernel_matches_a_plain_loop(arrival, service, quantum, initial):
    model = mcq.RoundRobin(arrival=arrival, service=service, quantum=quantum)
    seen = mcq.trace(model, 1500, metrics=["response_by_size"], initial=initial or None)
    seen = seen.isel(replication=0)
    new, done = seen["arrived"].values, seen["count"].values
    passed = seen["passed"].values
    assert not seen["overflow"].any()
    # Each arrival draws the time to the next one.
    gaps = np.append(seen["time"].values[0], seen["draw_arrival"].values[new][:-1])
    arrivals = np.cumsum(np.where(np.arange(len(gaps)) < initial, 0, gaps))
    sizes = seen["draw_service"].values[new]
    waits, leaves, jobs = by_events(arrivals, sizes, seen["draw_quantum"].values[passed])
    assert passed.all() == (quantum.mean < 1)
    assert len(jobs) > 200
    np.testing.assert_allclose(seen["wait"][new], waits, atol=1e-9)
    np.testing.assert_allclose(seen["gap"][done].cumsum(), leaves)
    np.testing.assert_allclose((seen["time"].cumsum() + seen["stay"])[done], leaves)
    np.testing.assert_allclose(seen["response"][done], leaves - arrivals[jobs], atol=1e-9)
    np.testing.assert_array_equal(seen["size"][done], sizes[jobs])


def test_rounding_adds_no_pass_and_moves_no_job_to_another_bin():
    sizes = [Deterministic(mean=0.3), Deterministic(mean=1)]
    model = mcq.RoundRobin(
        arrival=Deterministic(mean=2),
        service=Mixture(components=sizes, probabilities=[0.5, 0.5]),
        quantum=Deterministic(mean=0.1),
    )
    metrics = ["passes", "response_by_size"]
    result = plain(model, metrics=metrics, sizes=[0.3, 0.5, 1], replications=128, length=2048)
    assert_agrees(result, "passes", 6.5)
    np.testing.assert_allclose(result["response_by_size"], [0.3, math.nan, 1])


def test_it_agrees_with_theory_in_nanoseconds_and_single_precision():
    unit = 1e-9
    metrics = [*mcq.RoundRobin.default_metrics, "response_by_size", "service_by_size"]
    result = plain(
        lambda rate: poisson(rate, unit),
        {"rate": [0.01, 0.6]},
        metrics=metrics,
        sizes=[unit * size for size in (0.5, 2, 6)],
        replications=128,
        length=4096,
        dtype="float32",
    )
    for metric in metrics:
        assert_agrees(result, metric, precision=0.03)


def test_a_planted_job_of_size_20_follows_the_curve_and_not_the_line():
    """Such jobs are too rare to bin. Each lane's 300th arrival is given that size."""
    kernel, lanes = poisson(0.7).kernel(Setup(("response_by_size",), room=4)), 2048
    random, params = np.random.default_rng(0), {"pass": 0.5}
    means = {"arrival": 1 / 0.7, "service": 1, "quantum": 0.5}
    draws = {name: random.exponential(mean, (2500, lanes)) for name, mean in means.items()}

    def step(carried, row):
        state, arrived, response = carried
        row = {**row, "service": jax.numpy.where(arrived == 300, 20, row["service"])}
        state, seen = kernel.step(params, state, row)
        response += seen["response"] * (seen["size"] == 20)
        return (state, arrived + seen["arrived"], response), None

    with jax.enable_x64(True):
        state = kernel.init(params, {"arrival": np.ones(lanes)})
        first = (state, np.zeros(lanes, int), np.zeros(lanes))
        response = np.asarray(jax.lax.scan(step, first, draws)[0][2])
    se = response.std() / math.sqrt(lanes)
    assert response.min() >= 20
    assert se < 1
    assert abs(response.mean() - 62.863) < limit(1) * se < response.mean() - 51.89


def test_a_full_ring_is_reported_and_the_run_repeated_with_more_room():
    model = poisson(3)
    result = plain(model, times=[0, 1, 150], initial=5, metrics=["number"], replications=512)
    assert_agrees(result, "number", precision=0.02)
    assert result["number"][-1] > model.kernel(Setup((), initial=(5,), transient=True)).places


def test_a_quantum_longer_than_any_job_is_first_come_first_served():
    laws = {"arrival": Exponential(rate=0.6), "service": Erlang(k=3, mean=1)}
    model = mcq.RoundRobin(**laws, quantum=Deterministic(mean=1e6))
    result = plain(model, metrics=["wait", "response"], replications=128, length=4096)
    assert_agrees(result, "wait", 1.0)  # Pollaczek and Khinchine
    assert_agrees(result, "response", 2.0)
    assert "response_exact" not in result
    assert "response_approx" not in result


def test_bad_input():
    laws = {"arrival": Exponential(mean=2), "service": Exponential(mean=1)}
    for quantum, message in [(0, "always zero"), (1e-6, "at least 0.0001")]:
        with pytest.raises(mcq.InputError, match=f"quantum.*{message}"):
            mcq.RoundRobin(**laws, quantum=Deterministic(mean=quantum))
    with pytest.raises(mcq.InputError, match=r"quantum.*missing"):
        mcq.RoundRobin(**laws)
    with pytest.raises(mcq.InputError, match="sizes"):
        mcq.simulate(poisson(0.5), sizes=[0, 1])
    with pytest.raises(mcq.InputError, match=r"initial.*at most 8192"):
        mcq.simulate(poisson(0.5), times=[1], initial=10_000)
    assert "load is 1" in poisson(1).instability()
