"""A queue with patience, shifts or both."""

import math

import ciw
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcq
from mcq.analytic import abandonment, queues
from mcq.arrivals import Schedule
from mcq.distributions import (
    Deterministic,
    Discrete,
    Erlang,
    Exponential,
    Gamma,
    LogNormal,
    Pareto,
    Uniform,
)
from mcq.distributions.tabulated import tabulate
from mcq.models.registry import parse_model
from tests.support import assert_agrees, plain

UNIT, SKEWED = Exponential(mean=1), LogNormal(mean=1, scv=1)
SHIFTS = {"counts": [4, 1, 0, 3, 2], "durations": [3, 2, 0.5, 0.3, 2]}


def centre(rate, service=UNIT, **more):
    return mcq.Queue(arrival=Exponential(rate=rate), service=service, **more)


def by_events(model, arrivals, services, patiences):
    """Each customer's fate and stay, and the departures, from a calendar of events."""
    counts, lengths = [model.servers], [math.inf]
    if not isinstance(model.servers, int):
        counts, lengths = model.servers.counts, model.servers.lengths
    fates, departures, line, ends = {}, [], [], []
    shift, change, coming = 0, lengths[0], 0
    while len(fates) < len(arrivals):
        deadlines = [arrivals[i] + patiences[i] for i in line]
        now = min(*ends, *deadlines, *arrivals[coming : coming + 1], change, math.inf)
        if now in ends:
            ends.remove(now)
            departures.append(now)
        elif now == change:
            shift = (shift + 1) % len(counts)
            change += lengths[shift]
        elif now in deadlines:
            i = line.pop(deadlines.index(now))
            fates[i] = "abandoned", patiences[i]
        else:
            if len(line) + len(ends) == model.capacity:
                fates[coming] = "lost", 0
            else:
                line.append(coming)
            coming += 1
        while line and len(ends) < counts[shift]:
            i = line.pop(0)
            ends.append(now + services[i])
            fates[i] = "admitted", ends[-1] - arrivals[i]
    return [fates[i] for i in range(len(arrivals))], departures


@pytest.mark.parametrize(
    "model",
    [
        centre(4, SKEWED, servers=3, capacity=7, patience=Gamma(mean=1, scv=2)),
        centre(50, SKEWED, servers=40, patience=Uniform(low=0, high=1)),
        centre(2, SKEWED, servers=SHIFTS),
        centre(3, SKEWED, servers=SHIFTS, capacity=8, patience=Gamma(mean=2, scv=2)),
    ],
    ids=["patience and capacity", "a heap of servers", "shifts", "all three"],
)
def test_the_kernels_against_a_calendar_of_events(model):
    run = mcq.trace(model, 1200, from_zero=True).isel(replication=0)
    settled = run["arrived"].values.astype(bool)
    own = {name: values.values[settled] for name, values in run.items() if values.ndim == 1}
    arrivals = run["time"].values.cumsum()[settled]
    gaps = run["draw_arrival"].values[run["used:arrival"].values]
    np.testing.assert_allclose(arrivals, gaps.cumsum()[: len(arrivals)])
    patiences = own.get("draw_patience", np.full(len(arrivals), math.inf))
    fates, departures = by_events(model, list(arrivals), own["draw_service"], patiences)
    for name, possible in (
        ("admitted", 1),
        ("abandoned", model.patience),
        ("lost", model.capacity),
    ):
        assert own[name].astype(bool).tolist() == [fate == name for fate, _ in fates]
        assert own[name].any() == bool(possible)
    np.testing.assert_allclose(own["stay"], [stay for _, stay in fates], atol=1e-9)
    ours = run["gap"].values[run["departed"].values].cumsum()
    ours = ours[ours > 1e-9][:300]  # the servers that were idle at first report no departure
    np.testing.assert_allclose(ours, departures[:300], atol=1e-9)


def test_the_formulas_give_the_known_values():
    found = abandonment.erlang_a(48, 1, 50, 0.5)
    values = (
        found.abandonment,
        found.service_level(0),
        found.wait,
        found.waiting + 48 * found.served,
    )
    assert values == pytest.approx((0.030912, 0.532226, 0.060265, 49.48379), abs=6e-6)
    table = tabulate(Erlang(k=2, mean=1))
    found = abandonment.general_patience(102, 1, 100, table.values, table.probabilities)
    values = found.abandonment, found.service_level(0), found.wait
    assert values == pytest.approx((0.037832, 0.245485, 0.113423), abs=1e-6)


@given(st.sampled_from([1, 7, 5000]), st.floats(0.8, 3), st.floats(0.01, 100))
def test_the_two_formulas_agree_for_exponential_patience(servers, load, patience):
    table = tabulate(Exponential(mean=patience), 1 << 14)
    general = abandonment.general_patience(
        load * servers, 1, servers, table.values, table.probabilities
    )
    chain = abandonment.erlang_a(load * servers, 1, servers, 1 / patience)
    for name in ("served", "abandonment", "wait", "waiting"):
        assert getattr(general, name) == pytest.approx(getattr(chain, name), rel=2e-3, abs=1e-12)
    assert general.wait_tail(chain.wait / 2) == pytest.approx(
        chain.wait_tail(chain.wait / 2), abs=1e-3
    )
    assert chain.served + chain.abandonment == pytest.approx(1)


def test_no_patience_at_all_is_erlangs_loss_system():
    found = abandonment.general_patience(4, 1, 5, np.zeros(1), np.ones(1))
    assert found.abandonment == pytest.approx(queues.erlang_b(5, 4))


@pytest.mark.parametrize(
    ("model", "more"),
    [
        (centre(4.5, servers=3, capacity=9, patience=UNIT), ["loss", "number_pmf"]),
        (centre(102, servers=100, patience=Discrete(values=[0.1, 0.3])), ["response_by_size"]),
    ],
    ids=["Erlang A, overloaded", "M/M/100+G"],
)
def test_patience_agrees_with_theory(model, more):
    names = ["abandonment", "service_level", "wait", "wait_tail", "number", "utilization", *more]
    result = plain(model, metrics=names, thresholds=[0, 0.2], replications=128, length=1 << 15)
    for name in names:
        assert_agrees(result, name, precision=0.02, floor=0.1)


def test_shifts_agree_with_the_forward_equations():
    names = ["wait", "number", "utilization", "service_level"]
    result = plain(centre(1.7, servers=SHIFTS), metrics=names, replications=128, length=1 << 14)
    for name in names:
        assert_agrees(result, name)


@pytest.mark.parametrize(
    ("horizon", "servers"), [(None, 3), (8, {"counts": [3, 5, 1], "durations": [3, 3, 2]})]
)
@pytest.mark.slow
def test_a_day_by_the_hour_agrees_with_the_forward_equations(horizon, servers):
    model = mcq.Queue(
        arrival=Schedule(rates=[2, 6, 3, 1], durations=2),
        service=UNIT,
        servers=servers,
        patience=Exponential(mean=2),
        capacity=7,
    )
    names = ["number", "utilization", "throughput", "loss", "service_level"]
    names += ["abandonment", "wait"] * (servers == 3)
    size = {"length": 4096, "replications": 128} if horizon is None else {"replications": 8192}
    result = plain(model, metrics=names, by_time=4, horizon=horizon, **size)
    for name in names:
        assert_agrees(result, name, precision=0.02, floor=0.2)


@pytest.mark.slow
def test_shifts_and_patience_with_other_laws_agree_with_ciw():
    """Ciw replaces all servers at a change of shift. That is the same if all go, and are done in time."""
    waits, abandoned = [], []
    for seed in range(10):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Erlang(2 * 2.5, 2)],
            service_distributions=[ciw.dists.Uniform(0.2, 1.8)],
            number_of_servers=[ciw.Schedule([3, 0], [6, 8])],
            reneging_time_distributions=[ciw.dists.Uniform(0.5, 4)],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(1000)
        records = [r for r in simulation.get_all_records() if 24 < r.arrival_date < 984]
        waits.append(np.mean([r.waiting_time for r in records if r.record_type == "service"]))
        abandoned.append(np.mean([r.record_type == "renege" for r in records]))
    model = mcq.Queue(
        arrival=Erlang(k=2, rate=2.5),
        service=Uniform(low=0.2, high=1.8),
        servers={"counts": [3, 0], "durations": [6, 2]},
        patience=Uniform(low=0.5, high=4),
    )
    result = plain(model, metrics=["wait", "abandonment"], replications=128, length=4096)
    for name, theirs in (("wait", waits), ("abandonment", abandoned)):
        se = np.std(theirs, ddof=1) / np.sqrt(len(theirs))
        assert se < 0.035 * np.mean(theirs)
        assert_agrees(result, name, np.mean(theirs), truth_se=se)


@pytest.mark.slow
def test_the_unit_of_time_changes_nothing():
    def model(unit):
        def law(*values):
            return Discrete(values=[value * unit for value in values])

        shifts = {"counts": [2, 0, 1], "durations": [7 * unit, unit, 4 * unit]}
        return mcq.Queue(
            arrival=law(1, 2), service=law(1, 3), patience=law(1, 2), capacity=3, servers=shifts
        )

    names = ["abandonment", "service_level", "loss"]
    result = plain(
        lambda unit: model(unit).model_copy(update={"servers": 1}),
        {"unit": [1, 0.1, 60, 1 / 3600]},
        metrics=names,
        replications=32,
        length=2048,
        warmup=256,
    )
    for name in names[:2]:
        np.testing.assert_allclose(result[name], result[name][[0] * 4], rtol=1e-9)
    whole, tenths = (mcq.trace(model(unit), 3000, from_zero=True) for unit in (1, 0.1))
    for name in ("admitted", "abandoned", "lost"):
        assert (whole[name] == tenths[name]).all()


def test_stability():
    day = {"counts": [4, 2], "durations": 100}
    assert centre(50, patience=UNIT).instability() is None
    assert centre(50, servers=day, capacity=9).instability() is None
    assert centre(2.99, servers=day).instability() is None
    assert "load is 1.0066" in centre(3.02, servers=day).instability()
    # Two servers who go every 200 add two services to 600.
    borderline = centre(3, servers=day)
    assert borderline.instability() is None
    assert "past the end of a shift" in next(iter(borderline.doubts(mcq.kernels.Settings())))


def test_patience_cuts_off_the_heavy_tail_of_the_wait():
    heavy = Pareto(mean=1, shape=1.8)
    assert centre(0.5, heavy).heavy_tails(["wait"]) == {"wait": "mean"}
    assert centre(0.5, heavy, patience=Deterministic(mean=3)).heavy_tails(["wait"]) == {
        "wait": "variance"
    }


def test_the_new_keys_are_stored_only_where_they_are_used():
    assert set(centre(0.5).model_dump()) == {"kind", "arrival", "service", "servers", "capacity"}
    model = centre(2, servers=SHIFTS, patience=UNIT)
    assert parse_model(model.model_dump(mode="json")) == model


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"servers": {"counts": [0, 0], "durations": 1}}, "servers.counts: are all 0"),
        ({"servers": {"counts": [1, 2, 3], "durations": [1, 2]}}, "2 entries for 3 counts"),
        ({"servers": {"counts": [1, 2]}}, "servers.durations: is missing"),
        ({"servers": {"counts": [1, 2.5], "durations": 1}}, r"counts\[1\]"),
        ({"servers": {"counts": [1, 2], "durations": 1e-5}}, "so short"),
        ({"servers": [1, 2]}, "for shifts, write"),
        ({"servers": SHIFTS, "capacity": 3}, r"below servers \(4\)"),
        ({"patience": 3}, "patience: 3 is not a law"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(mcq.InputError, match=message):
        centre(0.5, **given)


@pytest.mark.parametrize("feature", [{"patience": UNIT}, {"servers": SHIFTS}, {"discipline": "ps"}])
def test_what_does_not_combine_is_refused_by_name(feature):
    station = {"service": UNIT, **feature}
    for build in (
        lambda: mcq.Tandem(arrival=UNIT, stations=[station]),
        lambda: mcq.FiniteSource(population=3, think=UNIT, station=station),
    ):
        with pytest.raises(mcq.InputError, match=f"{next(iter(feature))}: a station within"):
            build()
    with pytest.raises(mcq.InputError, match="record of events only without"):
        mcq.events(centre(0.5, **feature))
