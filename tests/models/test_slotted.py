from collections import deque

import numpy as np
import pytest

import mcq
from mcq.models.parts.slots import Trials
from tests.support import assert_agrees, plain


def queue(arrival, service=0.6, capacity=None):
    return mcq.Slotted(arrival_probability=arrival, service_probability=service, capacity=capacity)


@pytest.mark.parametrize(("service", "capacity"), [(0.6, 3), (1 - 1e-9, None), (0.55, None)])
def test_the_kernel_matches_a_loop_over_jobs(service, capacity):
    model = queue(0.5, service, capacity)
    seen = mcq.trace(model, 400, metrics=["wait_tail", "departure_scv"]).isel(replication=0)
    jobs, started, latest, rows = deque(), False, -1, []
    for slot, words in enumerate(seen["draw_trials"].values.tolist()):
        halves = [part / 2**32 for part in divmod(words[0], 2**32)]
        first, second = halves if len(words) == 1 else [word / 2**64 for word in words]
        edge, wait, response, gap = len(jobs), 0, 0, 0
        lost = first < 0.5 and edge == capacity
        if first < 0.5 and not lost:
            jobs.append(slot)
        centre = len(jobs)
        if jobs and not started:
            wait, started = slot - jobs[0], True
        if jobs and second < service:
            response, gap, latest, started = slot + 1 - jobs.popleft(), slot - latest, slot, False
        rows.append((edge, centre, lost, wait, response, gap))
    names = "edge", "centre", "lost", "wait", "response", "gap"
    np.testing.assert_array_equal(np.transpose([seen[name] for name in names]), rows)


@pytest.mark.parametrize("chance", [0, 1e-12, 1e-9, 1e-4, 0.3, 1 - 1e-9, 1])
def test_no_probability_is_rounded_away(chance):
    trials = Trials.resolving([chance])
    kept, whole = int(trials.threshold(chance)), 2**trials.bits
    assert kept / whole == pytest.approx(chance, rel=3e-6, abs=0)
    assert (whole - kept) / whole == pytest.approx(1 - chance, rel=3e-6, abs=0)


def test_a_finite_queue_agrees_with_theory():
    laws = ["number_pmf", "number_edge_pmf", "wait_tail", "response_tail"]
    means = ["number", "number_edge", "wait", "response", "throughput", "loss", "departure_scv"]
    result = plain(
        lambda p: queue(p, capacity=4),
        {"p": [0.4, 0.7, 1]},
        metrics=[*means, *laws, "response_quantile"],
        thresholds=[2],
    )
    assert (result["response_quantile"] % 1 == 0).all()
    assert_agrees(result, "response_quantile", precision=0.1)  # it moves a whole slot at a time
    for metric in means + laws:
        assert_agrees(result, metric, floor=0.1, precision=0.02)
    difference = result["number"] - result["number_edge"]
    assert (abs(difference - result["throughput"]) <= 4 / result["length"]).all()  # jobs left over


def test_control_variates_keep_an_unbounded_queue_right():
    with pytest.warns(mcq.McqWarning, match="load is 1"):
        result = mcq.run_sweep(queue, {"arrival": [0.55, 0.6]}, metrics=["number", "response"])
    assert result["status"].values.tolist() == ["ok", "unstable"]
    assert result["number_estimator"][0] == "control variates"
    assert_agrees(result.isel(arrival=0), "number")
    assert_agrees(result.isel(arrival=0), "response")


def test_an_overloaded_queue_in_time():
    result = plain(queue, {"arrival": [0, 0.8]}, times=[0, 1, 7, 12], initial=5)
    assert (result["number_edge"].sel(time=0) == 5).all()
    assert_agrees(result, "number", floor=1, precision=0.02)
    assert_agrees(result, "number_edge", floor=1, precision=0.02)


def test_what_is_never_seen_gets_an_upper_bound():
    result = plain(queue(1e-12), metrics=["number", "throughput"], length=1024)
    assert result["number"] == 0 < result["number_exact"] < result["number_high"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: queue(1.2), "arrival_probability: 1.2"),
        (lambda: queue(0.5, 0), "service_probability: 0"),
        (lambda: queue(0.5, capacity=0), "capacity: 0"),
        (lambda: queue(0.5, capacity=10**10), "capacity: 10000000000 is over"),
        (lambda: mcq.simulate(queue(0)), "arrival_probability: 0 leaves no jobs"),
        (lambda: mcq.simulate(queue(0.5, capacity=2), times=[1], initial=3), "initial: 3"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mcq.InputError, match=message):
        call()
