"""The synchronous server, against an event-by-event loop and against its chain."""

import math

import numpy as np
import pytest

import mcq
from mcq.distributions import Deterministic, Erlang, Exponential, LogNormal, Pareto, Uniform
from mcq.models.base import Setup
from mcq.schema.settings import Settings
from tests.support import assert_agrees, plain


def poisson(*rates, capacity=None, unit=1.0):
    arrivals = [Exponential(rate=rate / unit) for rate in rates]
    return mcq.Synchronous(arrivals=arrivals, service=Exponential(mean=unit), capacity=capacity)


def by_events(arrivals, services, capacity):
    """Each service's start and end, and the arrival times of its jobs."""
    events = sorted((time, buffer) for buffer, times in enumerate(arrivals) for time in times)
    held, services, done = [[] for _ in arrivals], list(services), []
    start = end = None
    while services or end is not None:
        if end is not None and (not events or end <= events[0][0]):
            done.append((start, end, [jobs.pop(0) for jobs in held]))
            now, end = end, None
        else:
            now, buffer = events.pop(0)
            if len(held[buffer]) < capacity:
                held[buffer].append(now)
        if end is None and all(held) and services:
            start, end = now, now + services.pop(0)
    return map(np.array, zip(*done, strict=True))


LAWS = [Exponential(mean=1), Erlang(k=2, mean=0.7), Uniform(low=0.5, high=2)]
CLOCKS = [Deterministic(mean=1), Deterministic(mean=0.5)]


@pytest.mark.parametrize(
    ("arrivals", "service", "capacity", "initial"),
    [
        (LAWS, LogNormal(mean=0.8, scv=2), 3, [3, 0, 1]),
        (CLOCKS, Deterministic(mean=2), 1, None),
        ([LAWS[2]] * 17, Exponential(mean=0.5), 2, None),
    ],
)
def test_the_kernel_matches_a_plain_loop(arrivals, service, capacity, initial):
    model = mcq.Synchronous(arrivals=arrivals, service=service, capacity=capacity)
    seen = mcq.trace(model, 400, initial=initial).isel(replication=0)
    served, times = seen["served"].values, []
    for buffer, first in enumerate(initial or [0] * len(arrivals)):
        gaps = seen["draw_arrivals"].values[seen["offered"].values[:, buffer], buffer]
        times.append(np.cumsum(np.where(np.arange(len(gaps)) < first, 0, gaps)))
    start, end, came = by_events(times, seen["draw_service"].values[served], capacity)
    assert len(end) > 50
    np.testing.assert_allclose(seen["gap"].values[served].cumsum(), end)
    np.testing.assert_allclose(seen["wait"].values[served], start[:, None] - came, atol=1e-9)
    np.testing.assert_allclose(seen["response"].values[served], end[:, None] - came, atol=1e-9)
    admitted = (seen["offered"].values & ~seen["lost"].values).sum(0)
    assert set(admitted - len(end)) <= {0, 1}
    assert seen["count"].sum() == seen["offered"].sum()


@pytest.mark.parametrize(
    ("arrivals", "capacity", "initial"),
    [(LAWS, None, [0, 4, 1]), ([LAWS[0]] * 2, 3, [3, 1]), ([LAWS[0]] * 2, 1, [0, 0])],
)
def test_the_kernel_that_draws_no_losses_matches_a_plain_loop(arrivals, capacity, initial):
    model = mcq.Synchronous(arrivals=arrivals, service=Uniform(low=0, high=2), capacity=capacity)
    seen = mcq.trace(model, 200, initial=initial).isel(replication=0)
    came, ends = np.zeros(len(arrivals)), [0.0]
    for n, service in enumerate(seen["draw_service"].values):
        room = np.maximum(came, ends[max(n + 1 - (capacity or math.inf), 0)])
        np.testing.assert_allclose(seen["lost"].values[n], room - came, atol=1e-9)
        came = room + seen["draw_arrivals"].values[n] * (n >= np.array(initial))
        ends.append(max(ends[-1], *came) + service)
        np.testing.assert_allclose(seen["response"].values[n], ends[-1] - came)
        np.testing.assert_allclose(seen["wait"].values[n], ends[-1] - service - came, atol=1e-9)
    np.testing.assert_allclose(seen["gap"].cumsum(), ends[1:])
    np.testing.assert_allclose(seen["time"].sum("step"), came)


def test_drawn_losses_agree_with_the_chain_too(monkeypatch):
    monkeypatch.setattr(mcq.Synchronous, "_draws_losses", True)
    result = plain(poisson(0.6, 0.9, capacity=4), replications=128, length=8192)
    for metric in mcq.Synchronous.default_metrics:
        assert_agrees(result, metric, precision=0.02)


def test_it_agrees_with_the_chain_in_any_unit_in_single_precision():
    result = plain(
        lambda unit: poisson(0.6, 0.9, capacity=4, unit=unit),
        {"unit": [1e-9, 1e9]},
        replications=128,
        length=8192,
        dtype="float32",
    )
    for metric in mcq.Synchronous.default_metrics:
        assert_agrees(result, metric, precision=0.02)
    assert "number_approx" not in result  # the thesis needs equal rates


def test_unbounded_buffers_are_unstable_and_keep_the_thesis_as_an_approximation():
    with pytest.warns(mcq.McqWarning, match="random walk.*`times`.*`capacity`"):
        result = mcq.simulate(poisson(0.5, 0.5))
    assert result["status"] == "unstable"
    assert result["number"].isnull().all()
    assert "number_exact" not in result
    for name, value in {"number": 3.25, "response": 6.5, "wait": 5.5, "throughput": 0.5}.items():
        np.testing.assert_allclose(result[f"{name}_approx"], value)


def test_only_clockwork_arrivals_at_one_rate_need_no_capacity():
    def reason(first, second, service):
        arrivals = [Deterministic(mean=first), Deterministic(mean=second)]
        return mcq.Synchronous(arrivals=arrivals, service=Exponential(mean=service)).instability()

    assert reason(1, 1, 0.9) is None
    assert "load is 1" in reason(1, 1, 1)
    assert "rates differ" in reason(1, 1.1, 0.5)
    endless = mcq.Synchronous(arrivals=[Pareto(scale=1, shape=1)] * 2, service=LAWS[0], capacity=2)
    assert "no mean" in endless.instability()


def test_it_follows_the_chain_in_time_from_initial_jobs():
    result = plain(
        lambda capacity: poisson(0.5, 0.7, capacity=capacity),
        {"capacity": [4, math.inf]},
        times=[0, 1, 5, 40],
        initial=[4, 1],
        metrics=["number"],
        replications=8192,
    )
    assert_agrees(result, "number", precision=0.02)
    assert (result["number"].sel(time=0) == [4, 1]).all()


def test_a_chain_past_its_limit_leaves_a_note():
    wanted = frozenset({"number"})
    assert "100,000 states" in list(poisson(1, 2, capacity=400).theory(Settings(), wanted))[-1]
    assert "5,000 states" in list(poisson(*[1] * 256, capacity=99).theory(Settings(), wanted))[-1]
    late = Settings(times=[1e6])
    assert "skipped" in list(poisson(*[1] * 256).transient_theory(late, wanted))[-1]
    note, *laws = poisson(1, 2).transient_theory(Settings(times=[1, 1e6]), wanted)
    assert "skipped" in note
    assert all(
        np.isfinite(law.value[:, 0]).all() and np.isnan(law.value[:, 1]).all() for law in laws
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arrivals": LAWS[:1]}, "arrivals.*1 entries; give at least 2"),
        ({"arrivals": []}, "arrivals.*at least 2"),
        ({"arrivals": LAWS[0]}, "arrivals.*list"),
        ({"arrivals": LAWS * 100}, "arrivals.*at most 256"),
        ({"arrivals": [LAWS[0], {"dist": "exponential"}]}, r"arrivals\[1\].*no mean"),
        ({"capacity": 0}, "capacity"),
        ({"capacity": 10**6}, "capacity.*limit of 20000"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(mcq.InputError, match=message):
        mcq.Synchronous(**{"arrivals": LAWS, "service": LAWS[0], **change})


@pytest.mark.parametrize(("initial", "message"), [((1, 2, 3), "3 entries"), ((9,), "not fit")])
def test_bad_initial_jobs(initial, message):
    with pytest.raises(mcq.InputError, match=message):
        poisson(1, 1, capacity=3).params(Setup(None, initial=initial))
