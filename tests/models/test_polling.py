"""Polling: the kernels against a server that walks from queue to queue, and against theory."""

import math
import random
from collections import deque

import numpy as np
import pytest

import mcq
from mcq.distributions import (
    Deterministic,
    Erlang,
    Exponential,
    LogNormal,
    Mixture,
    Pareto,
    Uniform,
)
from mcq.models.polling.scales import FORGOTTEN, memory_in_laps
from mcq.schema.settings import Settings
from tests.support import assert_agrees, plain

RULES = [
    {"discipline": "gated"},
    {"discipline": "limited", "limit": 2},
    {"discipline": "exhaustive"},
    {"discipline": "bernoulli", "p": 0.6},
]
SHORT = {"replications": 128, "length": 8192}


def queue(rate=0.1, walk=None, service=None, **rule):
    laws = {"arrival": Exponential(rate=rate), "service": service or Exponential(mean=1)}
    return {**laws, **({"switchover": walk} if walk else {}), **rule}


def mixed(count, walk, load=0.6):
    """Unequal queues of every discipline. The second has no switchover."""
    rates = np.arange(1, count + 1) * 2 * load / count / (count + 1)
    return mcq.Polling(
        queues=[
            queue(rate, walk(mean=(1 + i) / count**2) if walk and i != 1 else None, **RULES[i % 4])
            for i, rate in enumerate(rates)
        ]
    )


def by_hand(model, trace):
    """(queue, wait, departure, laps) of each customer, on a clock, one switchover at a time."""
    count = len(model.queues)
    head = list(trace["first"])
    at, now, laps, done, gate, stays = 0, 0.0, 0, 0, 0.0, False
    for step, service in enumerate(trace["draw_service"]):
        drawn = trace["draw_switchover"][step] if "draw_switchover" in trace else None
        walked = 0
        if not stays and model.lap == 0:
            now = max(now, min(head))
        while not stays and (drawn is None or walked < len(drawn)):
            mean = model.queues[at].switchover.mean
            now += (
                mean
                if drawn is None
                else drawn[at]
                if len(drawn) == count
                else drawn[walked] * mean
            )
            at, walked = (at + 1) % count, walked + 1
            laps += at == 0
            done, gate, stays = 0, now, head[at] <= now
        if not stays:
            continue
        yield at, now - head[at], now + service[at], laps
        now, done, rule = now + service[at], done + 1, model.queues[at]
        head[at] += trace["draw_arrival"][step][at]
        stays = head[at] <= (gate if rule.discipline == "gated" else now) and done != rule.limit
        stays = stays and (rule.p is None or trace["draw_coin"][step] < rule.p)


@pytest.mark.parametrize(("count", "walk"), [(4, Deterministic), (11, Exponential)])
def test_each_customer_is_served_as_by_a_walking_server(count, walk):
    model = mixed(count, walk)
    run = mcq.trace(model, 3000, metrics=["departure_scv", "number_pmf"]).isel(replication=0)
    trace = {name: value.values for name, value in run.items()}
    steps, at = np.nonzero(trace["served"])
    firsts = [steps[at == i][0] for i in range(count)]
    trace["first"] = trace["spacing"][firsts, range(count)]
    queues, waits, departures, laps = np.array(list(by_hand(model, trace))).T
    np.testing.assert_array_equal(at, queues)
    np.testing.assert_allclose(trace["wait"][steps, at], waits, atol=1e-8)
    np.testing.assert_allclose(trace["time"].cumsum()[steps], departures)
    np.testing.assert_array_equal(trace["laps"].cumsum()[steps], laps)
    np.testing.assert_allclose(trace["gap"].cumsum(0)[steps, at], departures)
    arrivals = trace["spacing"].cumsum(0)[steps, at]
    np.testing.assert_allclose(arrivals + trace["response"][steps, at], departures)


@pytest.mark.parametrize(("count", "walk"), [(19, Deterministic), (19, None), (19, Exponential)])
@pytest.mark.usefixtures("quick_compiles")
def test_many_queues_are_served_as_by_a_walking_server(count, walk):
    model = mixed(count, walk)
    run = mcq.trace(model, 3000, metrics=["departure_scv", "number_pmf"]).isel(replication=0)
    trace = {name: value.values for name, value in run.items()}
    gaps = np.array([each.arrival.mean for each in model.queues])
    trace["draw_arrival"] = trace["draw_arrival"] * gaps / gaps.max()
    trace["draw_service"] = trace["draw_service"] * np.ones(count)
    if hops := [trace[f"draw_switchover_{hop}"][:, 0] for hop in range(model._reach())]:
        longest = max(each.switchover.mean for each in model.queues)
        trace["draw_switchover"] = np.transpose(hops) / longest
    trace["first"] = model._first_arrivals()
    steps, at = np.nonzero(trace["served"])
    queues, waits, departures, laps = np.array(list(by_hand(model, trace))).T
    np.testing.assert_array_equal(at, queues)
    np.testing.assert_allclose(trace["wait"][steps, at], waits, atol=1e-8)
    np.testing.assert_allclose(trace["time"].cumsum()[steps], departures)
    np.testing.assert_allclose(trace["gap"].cumsum(0)[steps, at], departures)
    if walk:
        np.testing.assert_array_equal(trace["laps"].cumsum()[steps], laps)


@pytest.mark.slow
def test_many_queues_agree_with_theory():
    rules = [{"discipline": "gated"}, {}]
    queues = [queue(0.02 + i / 1000, Exponential(mean=0.1), **rules[i % 2]) for i in range(20)]
    metrics = ["wait", "number", "utilization", "throughput", "cycle_time", "weighted_wait"]
    result = mcq.simulate(mcq.Polling(queues=queues), metrics=metrics, **SHORT)
    for name in metrics:
        assert_agrees(result, name, precision=0.02)


def test_a_process_feeds_a_queue_of_a_polling_system():
    """The case of LINE with MAP arrivals and Erlang service, beside a queue of no work."""
    arrival = {"dist": "map", "d0": [[-2.5, 0.2], [0.1, -0.7]], "d1": [[2.3, 0], [0, 0.6]]}
    own = {"arrival": arrival, "service": Erlang(k=2, mean=1 / 3)}
    model = mcq.Polling(queues=[queue(1, service=Exponential(mean=1e-9)), own])
    result = plain(model, metrics=["wait", "throughput"], replications=256, length=16_000)
    assert_agrees(result.sel(queue=1), "wait", 0.3836356)
    assert_agrees(result, "throughput")
    assert "wait_exact" not in result


def test_a_horizon_agrees_with_a_scalar_simulation():
    model, rng = mixed(4, Exponential, 0.8), random.Random(2)
    initial, times = [3, 4, 0, 1], np.arange(0.05, 12, 0.1)
    runs = np.array([numbers_by_hand(model, initial, times, rng) for _ in range(4000)])
    runs = runs.reshape(len(runs), 4, 3, -1).mean(-1)
    result = mcq.simulate(model, horizon=12, by_time=3, initial=initial, replications=8192)
    error = runs.std(0) / math.sqrt(len(runs))
    assert_agrees(result, "number", runs.mean(0), truth_se=error, precision=0.02, floor=0.5)


def test_one_queue_without_switchovers_is_mm1():
    metrics = ["wait", "wait_tail", "number_pmf", "departure_scv", "cycle_time"]
    result = plain(mcq.Polling(queues=[queue(0.5)]), metrics=metrics, levels=3, **SHORT)
    assert_agrees(result, "wait", [1.0])
    assert_agrees(result, "wait_tail", [[0.5]])
    assert_agrees(result, "number_pmf", [[0.5, 0.25, 0.125]], precision=0.02)
    assert_agrees(result, "departure_scv", [1.0])
    assert result["cycle_time"] == result["cycle_time_exact"] == 0


def pair(rate, walk, unit=1.0, law=Deterministic):
    laws = law(mean=walk * unit), Exponential(mean=unit)
    return mcq.Polling(
        queues=[queue(rate / unit, *laws), queue(2 * rate / unit, *laws, discipline="gated")]
    )


@pytest.mark.parametrize(("dtype", "light"), [("float64", 1e-8), ("float32", 1e-3)])
def test_any_load_switchover_and_unit_agree_with_theory_in_one_compile(dtype, light):
    points = {
        "light": (light, 0.1),
        "no switchovers": (0.2, 0),
        "tiny unit": (0.2, 0, 1e-9),
        "huge unit": (0.2, 0.5, 1e9),
    }
    metrics = ["wait", "number", "utilization", "cycle_time", "weighted_wait"]
    result = mcq.run_sweep(
        lambda case: pair(*points[case]),
        {"case": list(points)},
        metrics=metrics,
        dtype=dtype,
        **SHORT,
    )
    assert result.attrs["compiles"] <= 1
    for name in ("wait", "number", "utilization", "weighted_wait"):
        assert_agrees(result, name)
    assert_agrees(result.drop_sel(case="light"), "cycle_time")


def test_light_load_with_random_switchovers_takes_few_steps_and_is_right():
    def model(rate):
        return pair(rate, 0.1, law=Exponential)

    assert mcq.trace(model(1e-8), 4000)["count"].mean() > 1 / 20
    result = plain(model, {"rate": [1e-8, 0.02, 0.2]}, metrics=["wait", "throughput"], **SHORT)
    assert_agrees(result, "wait")
    assert_agrees(result, "throughput")


@pytest.mark.parametrize("count", [2, 5, 40])
def test_an_idle_server_has_forgotten_its_place_within_its_memory(count):
    """With exponential switchovers, the place is a Poisson count modulo the queues."""
    hops = count * memory_in_laps([Exponential(mean=3)] * count)
    slowest_wave = math.exp(-hops * (1 - math.cos(2 * math.pi / count)))
    assert slowest_wave < FORGOTTEN
    assert hops < 100 * count


def test_atoms_and_long_tails_lengthen_the_memory():
    atoms = Mixture(
        components=[Deterministic(mean=1), Deterministic(mean=2)], probabilities=[0.5, 0.5]
    )
    assert memory_in_laps([atoms]) > 5000
    assert 100 < memory_in_laps([LogNormal(mean=1, scv=1)]) < 1000
    assert memory_in_laps([Pareto(mean=1, shape=2.5)]) == math.inf
    with pytest.raises(mcq.InputError, match="empty cycles per customer"):
        mcq.simulate(mcq.Polling(queues=[queue(1e-9, Pareto(mean=1, shape=2.5))]))


def test_an_arrival_that_coincides_with_a_poll_is_served_at_once():
    def model(walk):
        laws = {"service": Deterministic(mean=0.3), "switchover": Deterministic(mean=walk)}
        return mcq.Polling(queues=[{"arrival": Deterministic(mean=0.7), **laws}])

    result = plain(model, {"walk": [0, 0.1]}, metrics=["wait"], replications=2, length=4096)
    assert (result["wait"] == 0).all()


def events_by_hand(model, initial, trace):
    """(clock, numbers) after each step that follows the draws of the first arrivals."""
    count = len(initial)
    coming = [trace["draw_arrival"][i][i] for i in range(count)]
    present = [deque([0.0] * number) for number in initial]
    at, due, gate, done = 0, 0.0, 0.0, 0
    for step in range(count, len(trace["time"])):
        now = min(*coming, due)
        if now < due:
            i = coming.index(now)
            present[i].append(now)
            coming[i] += trace["draw_arrival"][step][i]
        else:
            rule, stays = model.queues[at], bool(present[at])
            if done:
                present[at].popleft()
                stays = present[at] and (rule.discipline != "gated" or present[at][0] <= gate)
                stays = stays and done != rule.limit and trace["draw_coin"][step] < (rule.p or 1)
            while not stays:
                due += model.queues[at].switchover.mean
                at, gate, done = (at + 1) % count, due, 0
                stays = present[at] or coming[at] <= due
            due, done = due + trace["draw_service"][step][at], done + 1
        yield now, *map(len, present)


def test_each_event_is_that_of_explicit_queues():
    model, initial = mixed(4, Deterministic), [3, 4, 0, 2]
    run = mcq.trace(model, 3000, initial=initial).isel(replication=0)
    trace = {name: value.values for name, value in run.items()}
    expected = np.array(list(events_by_hand(model, initial, trace)))
    np.testing.assert_allclose(trace["time"].cumsum()[4:], expected[:, 0])
    np.testing.assert_array_equal(trace["number"][5:], expected[:-1, 1:])


def numbers_by_hand(model, initial, times, rng):
    """One replication with explicit queues, for Poisson arrivals and exponential services."""
    horizon, stays = max(times), []
    for rule, count in zip(model.queues, initial, strict=True):
        arrivals, clock = [0.0] * count, 0.0
        while (clock := clock + rng.expovariate(rule.rate)) <= horizon:
            arrivals.append(clock)
        stays.append((arrivals, deque(arrivals), []))
    now, at = 0.0, 0
    while now <= horizon:
        rule, (_, waiting, left), gate, done = model.queues[at], stays[at], now, 0
        while waiting and waiting[0] <= (gate if rule.discipline == "gated" else now):
            waiting.popleft()
            now, done = now + rng.expovariate(1), done + 1
            left.append(now)
            if done == rule.limit or (rule.p is not None and rng.random() >= rule.p):
                break
        walk = rule.switchover
        now += rng.expovariate(walk.rate) if walk.memoryless else walk.mean
        at = (at + 1) % len(stays)
    return [
        np.searchsorted(came, times, "right") - np.searchsorted(left, times, "right")
        for came, _, left in stays
    ]


def test_the_transient_numbers_agree_with_a_scalar_simulation():
    model, rng = mixed(4, Exponential, 0.8), random.Random(1)
    initial, times = [3, 4, 0, 2], [0, 2, 7, 40]
    runs = np.array([numbers_by_hand(model, initial, times, rng) for _ in range(8000)])
    result = mcq.simulate(model, times=times, initial=initial, replications=32768)
    error = runs.std(0) / math.sqrt(len(runs))
    assert_agrees(result, "number", runs.mean(0), truth_se=error, precision=0.02, floor=0.5)


def test_a_queue_that_is_never_reached_still_fills():
    model = mcq.Polling(queues=[queue(3.0), queue(0.5)])
    result = mcq.simulate(model, times=[100], initial=[50, 0])
    assert_agrees(result, "number", [[50 + 200], [50]])


def theory(*queues):
    found = mcq.Polling(queues=queues).theory(Settings(), frozenset({"wait"}))
    return {(t.metric, t.is_exact): t.value for t in found}


def test_only_what_is_exact_is_called_so():
    walk, unit = Deterministic(mean=0.1), Deterministic(mean=1)
    first = queue(0.14, walk, unit, discipline="limited", limit=10)
    second = queue(0.42, walk, unit, discipline="limited", limit=1)
    found = theory(first, second)
    assert not {("wait", True), ("weighted_wait", True)} & set(found)
    np.testing.assert_allclose(found["wait", False], [0.4839, 1.3326], atol=5e-5)
    np.testing.assert_allclose(theory(second, first)["wait", False], [1.3326, 0.4839], atol=5e-5)
    assert ("wait", True) not in theory(first, first)
    assert ("wait", True) in theory(second, second)
    renewal = theory({**second, "arrival": Erlang(k=2, mean=9)}, queue(0.1, Uniform(low=0, high=1)))
    assert {metric for metric, _ in renewal} == {"throughput", "utilization", "cycle_time"}


def test_past_the_size_limit_the_exact_waits_become_a_note():
    model = mcq.Polling(queues=[queue(1e-6 * (i + 1)) for i in range(301)])
    assert "skipped beyond 300" in list(model.theory(Settings(), frozenset({"wait"})))[-1]


@pytest.mark.parametrize(
    ("rule", "most"),
    [
        ({"discipline": "limited", "limit": 4}, 2 / 3),
        ({"discipline": "bernoulli", "p": 0.5}, 1 / 2),
        ({"discipline": "gated"}, 1),
    ],
)
def test_stability_ends_where_a_visit_cannot_keep_up(rule, most):
    def reason(rate):
        return mcq.Polling(queues=[queue(rate, Exponential(mean=2), **rule)]).instability()

    assert reason(0.999 * most) is None
    assert reason(most)


def test_heavy_switchovers_make_the_waits_infinite():
    model = mcq.Polling(queues=[queue(0.3, Pareto(mean=1, shape=1.8))])
    tails = model.heavy_tails(["wait", "weighted_wait", "cycle_time"])
    assert tails == {"wait": "mean", "weighted_wait": "mean", "cycle_time": "variance"}


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"discipline": "limited", "limit": 0}, r"queues\[1\].limit: 0 is not allowed"),
        ({"discipline": "limited", "limit": 2.5}, r"queues\[1\].limit: 2.5"),
        ({"discipline": "limited"}, r"queues\[1\].limit: is missing"),
        ({"discipline": "gated", "limit": 2}, r"queues\[1\].limit: 2 has no meaning"),
        ({"limit": 2}, "set the discipline to 'limited'"),
        ({"discipline": "bernoulli"}, r"queues\[1\].p: is missing"),
        ({"discipline": "bernoulli", "p": 1.5}, r"queues\[1\].p: 1.5"),
        ({"discipline": "limited", "limit": 1, "p": 0.5}, r"queues\[1\].p: 0.5 has no meaning"),
        ({"discipline": "greedy"}, r"queues\[1\].discipline: 'greedy'.*exhaustive"),
        ({"switchover": {"dist": "deterministic", "mean": -1}}, r"queues\[1\].switchover.mean"),
    ],
)
def test_a_bad_queue_is_named(rule, message):
    with pytest.raises(mcq.InputError, match=message):
        mcq.Polling(queues=[queue(), queue(**rule)])


def test_bad_sizes_are_refused():
    for count in (0, 1001):
        with pytest.raises(mcq.InputError, match=f"queues: has {count} entries"):
            mcq.Polling(queues=[queue()] * count)
    with pytest.raises(mcq.InputError, match=r"run\.initial"):
        mcq.simulate(pair(0.1, 0.1), times=[1], initial=[1, 2, 3])
