"""Priorities: each kernel against a plain event loop, and against theory and Ciw."""

import math
from types import SimpleNamespace

import ciw
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import mcq
from mcq.analytic import priorities
from mcq.distributions import Deterministic, Discrete, Exponential, Gamma, Pareto
from mcq.schema.settings import Settings
from tests.support import assert_agrees, plain

UNIT = Exponential(mean=1)


def poisson(rate, service=UNIT, **more):
    return {"arrival": Exponential(rate=rate), "service": service, **more}


def three(rate, **station):
    """The last two share a priority, and two give up."""
    classes = [
        poisson(rate, Gamma(mean=1, scv=2), patience=Deterministic(mean=0.7), priority=2),
        poisson(rate, Gamma(mean=0.5, scv=2), patience=Deterministic(mean=2), priority=-1),
        poisson(rate / 2, Gamma(mean=1.5, scv=2)),
    ]
    return mcq.Multiclass(classes=classes, **station)


def by_hand(model, customers):
    """Sets the `wait` and the `stay` of those who are served; the others keep None."""
    shifts, now, waiting, serving = model.shifts, 0.0, [], []
    coming, shift = sorted(customers, key=lambda each: each.came), 0

    def turn(each):
        return model.ranks[each.group], each.came

    def deadline(each):
        patience = model.classes[each.group].patience
        return each.came + patience.mean if patience and each.wait is None else math.inf

    while coming or serving:
        change = (shift + 1) * shifts.lengths[0] if shifts else math.inf
        ends = [each.end for each in serving]
        now = min(change, *ends, *map(deadline, waiting), *(each.came for each in coming[:1]))
        shift += now == change
        for each in serving:
            each.stay = now - each.came if each.end == now else None
        serving = [each for each in serving if each.end > now]
        waiting = [each for each in waiting if deadline(each) > now]
        if coming and coming[0].came == now:
            room = len(waiting) + len(serving) < (model.capacity or math.inf)
            waiting = sorted(waiting + [coming.pop(0)] * room, key=turn)
        on_duty = shifts.counts[shift % len(shifts.counts)] if shifts else model.servers
        if model.preemptive and waiting and len(serving) == on_duty:
            last = max(serving, key=turn)
            if turn(waiting[0])[0] < turn(last)[0]:
                last.work = last.end - now
                serving.remove(last)
                waiting = sorted([*waiting, last], key=turn)
        while waiting and len(serving) < on_duty:
            serving.append(each := waiting.pop(0))
            each.end, each.wait = (
                now + each.work,
                now - each.came if each.wait is None else each.wait,
            )


def customer(group, came, work):
    return SimpleNamespace(group=group, came=came, work=work, wait=None, stay=None)


def assert_same(model, customers, reported):
    """`reported` has (class, arrival, wait, response) of those whom the kernel served."""
    by_hand(model, customers)
    end = 0.8 * max(each.came for each in customers)
    expected = [(c.group, c.came, c.wait, c.stay) for c in customers if c.stay and c.came < end]
    assert 200 < len(expected) < sum(each.came < end for each in customers)
    assert_allclose(sorted(row for row in reported if row[1] < end), sorted(expected), atol=1e-6)


def traced(model, steps, **run):
    path = mcq.trace(model, steps, **run).isel(replication=0)
    return {name: value.values for name, value in path.items()}


@pytest.mark.parametrize("station", [{"servers": 2}, {"preemptive": True}], ids=str)
@pytest.mark.usefixtures("quick_compiles")
def test_the_heads_follow_a_plain_loop(station):
    model = three(0.4 * station.get("servers", 1), **station)
    path, customers, reported = traced(model, 1500), [], []
    came, work = path["spacing"].cumsum(0), np.zeros(3)
    for step, done in enumerate(path["arrived"]):
        begins = (path["service"][step] > 0) & (work == 0)
        work = np.where(begins, path["draw_service"][step], work)
        for group in np.flatnonzero(done):
            customers.append(customer(group, came[step, group], work[group] or 1.0))
            work[group] = 0
            if path["admitted"][step, group]:
                delays = path["wait"][step, group], path["response"][step, group]
                reported.append((group, came[step, group], *delays))
    assert_same(model, customers, reported)
    departures = sorted(each.came + each.stay for each in customers if each.stay)
    assert_allclose(path["gap"][path["gap"] > 1e-9].cumsum()[:200], departures[:200])


@pytest.mark.parametrize(
    "station",
    [
        {"servers": 3, "preemptive": True, "capacity": 6},
        {"servers": {"counts": [4, 0, 2], "durations": 1.7}, "capacity": 8},
    ],
    ids=["preemption", "shifts"],
)
@pytest.mark.usefixtures("quick_compiles")
def test_the_events_follow_a_plain_loop(station):
    model = three(1, **station)
    path = traced(model, 3000, initial=[0, 0, 0])
    clock, arrivals = path["time"].cumsum(), np.argwhere(path["used:arrival"])
    customers = [customer(k, clock[step], path["draw_service"][step, k]) for step, k in arrivals]
    first = arrivals[arrivals[:, 1] == 0, 0]
    assert_allclose(np.diff(clock[first]), path["draw_arrival"][first[:-1], 0], atol=1e-6)
    reported = [
        (k, clock[step] - path["age"][step], path["wait"][step, k], path["response"][step, k])
        for step, k in np.argwhere(path["admitted"])
    ]
    assert path["lost"].any()
    assert_same(model, customers, reported)


def test_known_values():
    assert_allclose(priorities.mg1([0.2, 0.6], [UNIT] * 2, [0, 1]).response, [2, 6])
    waits = priorities.mmc([0.2, 0.6, 1.2], 3, 2, [0, 1, 2]).wait
    assert_allclose(waits, [0.028736, 0.033156, 0.048077], atol=1e-6)
    responses = priorities.mmc([0.25] * 4, 1, 2, range(4), preemptive=True).response
    assert_allclose(responses, [1.015873, 1.117460, 1.357576, 1.842424], atol=1e-6)


@given(st.lists(st.integers(0, 2), min_size=3, max_size=3))
def test_no_order_changes_the_conserved_sum(ranks):
    rates, services = np.array([0.1, 0.2, 0.3]), [Gamma(mean=m, scv=m) for m in (2, 1, 0.5)]
    waits = priorities.mg1(rates, services, ranks).wait
    assert rates * [2, 1, 0.5] @ waits == pytest.approx(priorities.conserved_sum(rates, services))


@pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")
def test_the_classes_above_one_that_starves_are_reported():
    def model(rate):
        return mcq.Multiclass(
            classes=[poisson(0.4), poisson(rate, Exponential(mean=2)), poisson(1)]
        )

    result = plain(model, {"rate": [0.3, 5]}, metrics=["wait", "number", "throughput"])
    assert "no steady state for class 1, 2" in result["note"].values[0]
    for name in ("wait", "number", "throughput"):
        assert_agrees(result.sel(customer_class=0), name)
        assert np.isnan(result[name][:, 1:]).all()
    assert "class 0 is 1" in mcq.Multiclass(classes=[poisson(1), poisson(1)]).instability()


def test_a_class_that_depends_on_others_giving_up_is_doubted():
    def doubts(rate):
        classes = [poisson(rate, patience=UNIT), poisson(0.5)]
        return list(mcq.Multiclass(classes=classes).doubts(Settings()))

    assert not doubts(0.4)
    assert "class 1 has a steady state only if" in doubts(0.6)[0]


@pytest.mark.slow
def test_impatient_classes_agree_with_ciw():
    classes = [
        poisson(1, Gamma(mean=1, scv=0.5), patience=Gamma(mean=1, scv=0.5)),
        poisson(1.5, Gamma(mean=0.8, scv=2), patience=Gamma(mean=3, scv=0.5)),
    ]
    metrics, found, law = ["wait", "abandonment"], [], ciw.dists
    result = plain(mcq.Multiclass(classes=classes, servers=2), metrics=metrics, length=4096)
    for seed in range(10):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions={"a": [law.Exponential(1)], "b": [law.Exponential(1.5)]},
            service_distributions={"a": [law.Gamma(2, 0.5)], "b": [law.Gamma(0.5, 1.6)]},
            reneging_time_distributions={"a": [law.Gamma(2, 0.5)], "b": [law.Gamma(2, 1.5)]},
            priority_classes={"a": 0, "b": 1},
            number_of_servers=[2],
        )
        peer = ciw.Simulation(network)
        peer.simulate_until_max_time(1200)
        records = [r for r in peer.get_all_records() if 20 < r.arrival_date < 1150]
        groups = [[r for r in records if r.customer_class == name] for name in "ab"]
        waits = [np.mean([r.waiting_time for r in g if r.record_type == "service"]) for g in groups]
        found.append([waits, [np.mean([r.record_type == "renege" for r in g]) for g in groups]])
    for name, mean, se in zip(metrics, np.mean(found, 0), stats.sem(found), strict=True):
        assert (se < 0.04 * mean).all()
        assert_agrees(result, name, mean, truth_se=se)


@pytest.mark.slow
def test_a_call_centre_whose_classes_are_alike_adds_up_to_the_forward_equations():
    """With exponential times, the order of service does not change how many are present."""

    def calls(share):
        arrival = {"dist": "schedule", "rates": [6 * share, 2 * share], "durations": 2}
        return {"arrival": arrival, "service": UNIT, "patience": Exponential(mean=2)}

    centre = {"servers": {"counts": [3, 5, 1, 2], "durations": 1}, "capacity": 7}
    run = {"horizon": 4, "by_time": 2, "metrics": ["number", "loss", "abandonment"]}
    model = mcq.Multiclass(classes=[calls(0.25), calls(0.75)], **centre)
    result = plain(model, replications=16_384, keep_replications=True, **run)
    one = mcq.Queue(**calls(1), **centre).timed_theory(Settings(**run), frozenset(run["metrics"]))
    truth = {each.metric: each.value for each in one}
    total = result["number_replications"].sum("customer_class")
    error = total.std("replication") / 128
    assert (error < 0.01 * truth["number"]).all()
    assert (abs(total.mean("replication") - truth["number"]) < 4.5 * error).all()
    assert_agrees(result, "loss", [truth["loss"]] * 2, precision=0.04)
    assert (result["abandonment_high"][0] < result["abandonment_low"][1]).all()


@pytest.mark.parametrize("station", [{"preemptive": True}, {"capacity": 4}], ids=str)
@pytest.mark.slow
def test_the_unit_of_time_changes_nothing(station):
    def tenths(unit):
        def law(*values):
            return Discrete(values=np.array(values) / 10 * unit)

        first = {"arrival": law(7), "service": law(1, 2, 3), "patience": law(0, 1)}
        return mcq.Multiclass(
            classes=[first, {"arrival": law(3, 9), "service": law(1, 4)}], **station
        )

    run = {"replications": 8, "length": 50_000, "common_random_numbers": True}
    metrics = ["wait_tail", "number", "abandonment"]
    result = plain(tenths, {"unit": [1, 10, 60, 1 / 3600]}, metrics=metrics, **run)
    for name in metrics:
        assert_allclose(result[name], [result[name][0]] * 4, rtol=1e-6)


def test_a_heavy_tail_in_any_class_makes_the_waits_infinite():
    model = mcq.Multiclass(classes=[poisson(0.2), poisson(0.2, Pareto(mean=1, shape=1.8))])
    assert model.heavy_tails(["wait", "weighted_wait"]) == {"wait": "mean", "weighted_wait": "mean"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"classes": []}, "classes: has 0 entries"),
        ({"classes": [{"arrival": UNIT}]}, r"classes\[0\].service"),
        ({"servers": math.inf}, "servers: inf is over the limit"),
        ({"servers": 3, "capacity": 2}, "capacity: 2 is below servers"),
        ({"servers": {"counts": [0, 0], "durations": 1}}, "are all 0"),
        ({"servers": {"counts": [1, 2], "durations": 1}, "preemptive": True}, "with shifts"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(mcq.InputError, match=message):
        mcq.Multiclass(**{"classes": [poisson(0.5)], **changes})
