"""Lines with `blocking`, and saturated ones."""

import math

import ciw
import numpy as np
import pytest

import mcq
from mcq.distributions import Deterministic, Discrete, Erlang, Exponential, LogNormal, Uniform
from mcq.schema.settings import Settings
from tests.support import assert_agrees, plain

UNIT = Exponential(mean=1)


def line(*stations, rate=None, blocking=True, law=Exponential):
    """Each station is (mean service, servers, capacity). Without a rate, the line is saturated."""
    tables = [{"service": law(mean=m), "servers": c, "capacity": k} for m, c, k in stations]
    source = {"arrival": Exponential(rate=rate)} if rate else {"saturated": True}
    return mcq.Tandem(stations=tables, blocking=blocking, **source)


def skewed(mean):
    return LogNormal(mean=mean, scv=1)


def by_events(model, arrivals, services):
    """Each station's (departure, response), and the times through the line, from lists of jobs."""
    stations = model.stations
    present, left, sojourns, now = [[] for _ in stations], [[] for _ in stations], [], 0.0

    def has_room(i):
        return i == len(stations) or len(present[i]) < (stations[i].capacity or math.inf)

    def arrive(i, born):
        if i == len(stations):
            sojourns.append(now - born)
        elif has_room(i):
            present[i].append({"born": born, "came": now, "ends": None})

    while all(services) and arrivals:
        for i in reversed(range(len(stations))):
            done = [job for job in present[i] if job["ends"] is not None and job["ends"] <= now]
            for job in sorted(done, key=lambda job: job["ends"]):
                if has_room(i + 1) or not model.blocking:
                    present[i].remove(job)
                    left[i].append((now, now - job["came"]))
                    arrive(i + 1, job["born"])
        while model.saturated and len(present[0]) < stations[0].servers:
            arrive(0, now)
        if arrivals[0] == now:
            arrive(0, arrivals.pop(0))
        for i, station in enumerate(stations):
            for job in present[i][: int(min(station.servers, 1e9))]:
                if job["ends"] is None and services[i]:
                    job["ends"] = now + services[i].pop(0)
        ends = [job["ends"] for jobs in present for job in jobs if (job["ends"] or 0) > now]
        now = min([*ends, *arrivals[:1]], default=now)
    return left, sojourns


@pytest.mark.parametrize(
    "model",
    [
        line((0.9, 1, 2), (1, 1, 1), (0.6, 1, None), (1, 1, 8), rate=1, law=skewed),
        line((1, 1, None), *[(1, 1, 1), (1, 1, 3)] * 4, law=skewed),
        line((1.5, 2, 4), (3, 3, 3), (2, math.inf, None), (1, 1, 2), rate=1, law=skewed),
        line((2, 2, None), (2, 2, 3), blocking=False, law=skewed),
    ],
    ids=["single servers", "saturated", "several servers", "saturated, with losses"],
)
def test_the_kernels_against_lists_of_jobs(model):
    run = mcq.trace(model, 3000).isel(replication=0)
    rows = range(len(model.stations))
    run = {name: values.values for name, values in run.items()}
    started, departed = (
        np.broadcast_to(run[name].T, run["gap"].T.shape).astype(bool)
        for name in ("started", "departed")
    )
    arrivals = [math.inf]
    if "used:arrival" in run and not model.saturated:
        gaps = run["draw_arrival"][run["used:arrival"]]
        arrivals = list(np.cumsum([run["time"][0], *gaps]))
    elif not model.saturated:
        arrivals = list(run["draw_arrival"].cumsum())
    left, sojourns = by_events(
        model, arrivals, [list(run["draw_service"][started[i], i]) for i in rows]
    )
    for i in rows:
        ours = np.transpose([run["gap"][departed[i], i].cumsum(), run["response"][departed[i], i]])
        np.testing.assert_allclose(ours[:200], left[i][:200], atol=1e-9)
    np.testing.assert_allclose(run["sojourn"][run["passed"].astype(bool)][:200], sojourns[:200])
    assert run["blocked"].any() == model.blocking


@pytest.mark.parametrize(
    ("count", "capacity", "known"),
    [(3, 1, 0.564103), (4, 1, 0.514775), (5, 1, 0.485798), (3, 2, 0.670466), (3, 3, 0.734017)],
)
def test_the_chain_gives_the_known_throughputs(count, capacity, known):
    found = line(*[(1, 1, capacity)] * count).theory(Settings(), frozenset())
    assert {one.metric: one.value for one in found}["network_throughput"] == pytest.approx(
        known, abs=1e-6
    )


@pytest.mark.parametrize(
    "model",
    [
        line((0.8, 1, None), (1, 1, 2), (0.9, 1, 1), rate=0.5),
        line((2, 2, 3), (3, 3, 4), (1, 1, 1), rate=1),
    ],
    ids=["a queue in front", "several servers"],
)
@pytest.mark.slow
def test_it_agrees_with_the_chain(model):
    names = [
        "wait",
        "response",
        "number",
        "number_pmf",
        "utilization",
        "blocked",
        "throughput",
        "loss",
    ]
    names += ["network_response", "network_number", "network_throughput", "network_loss"]
    result = plain(model, metrics=names, levels=4, replications=128, length=1 << 14)
    for name in names:
        assert_agrees(result, name, precision=0.02, floor=0.2)


@pytest.mark.slow
def test_other_laws_agree_with_ciw():
    losses, times = [], []
    for seed in range(8):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Erlang(2 * 1.1, 2), None],
            service_distributions=[ciw.dists.Uniform(0.4, 3.6), ciw.dists.Uniform(0.2, 1.8)],
            number_of_servers=[2, 1],
            queue_capacities=[1, 0],
            routing=[[0.0, 1.0], [0.0, 0.0]],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(1500)
        first = [
            r for r in simulation.get_all_records() if r.node == 1 and 30 < r.arrival_date < 1470
        ]
        losses.append(np.mean([r.record_type == "rejection" for r in first]))
        times.append(
            np.mean([r.exit_date - r.arrival_date for r in first if r.record_type == "service"])
        )
    stations = [
        {"service": Uniform(low=0.4, high=3.6), "servers": 2, "capacity": 3},
        {"service": Uniform(low=0.2, high=1.8), "capacity": 1},
    ]
    model = mcq.Tandem(arrival=Erlang(k=2, rate=1.1), stations=stations, blocking=True)
    result = plain(model, metrics=["loss", "response"], replications=128, length=2048)
    for name, theirs in (("loss", losses), ("response", times)):
        se = np.std(theirs, ddof=1) / np.sqrt(len(theirs))
        assert se < 0.03 * np.mean(theirs)
        assert_agrees(result.isel(station=0), name, np.mean(theirs), truth_se=se)


@pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")
@pytest.mark.parametrize("blocking", [True, False])
@pytest.mark.slow
def test_the_unit_of_time_changes_nothing(blocking):
    def model(unit):
        def law(mean):
            return Discrete(values=[mean * unit, 2 * mean * unit])

        return line((1, 1, 1), (1, 1, 2), (1, 1, 1), blocking=blocking, law=law)

    names = ["wait_tail", "loss", "blocked"]
    short = {"replications": 32, "length": 1024, "warmup": 256}
    result = plain(model, {"unit": [1, 0.1, 60, 1 / 3600]}, metrics=names, **short)
    for name in names:
        np.testing.assert_allclose(result[name], result[name][[0] * 4], rtol=1e-7, err_msg=name)


def test_blocking_lowers_the_load_that_a_line_can_bear():
    pair = (1, 1, None), (1, 1, 1)  # saturated, it passes 2/3
    assert line(*pair, rate=0.66).instability() is None
    assert "blocked, the load is 1.05;" in line(*pair, rate=0.7).instability()
    assert "the load is 1;" in line(*pair, rate=2 / 3).instability()
    assert line(*pair, rate=0.99, law=Deterministic).instability() is None
    assert "at least 1.2" in line(*pair, rate=1.2, law=skewed).instability()
    assert "station 2" in line(*pair, (1.6, 1, None)).instability()
    assert line(*pair, (1.4, 1, None)).instability() is None


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"saturated": True, "arrival": UNIT}, "saturated: is true"),
        ({"blocking": True}, "arrival: is missing"),
        ({"saturated": True, "stations": [{"service": UNIT, "servers": math.inf}]}, "without end"),
        ({"saturated": True, "stations": [{"phase1": UNIT, "phase2": UNIT}]}, "is a rendezvous"),
        ({"saturated": True, "stations": [{"service": UNIT}] * 65}, "over the limit of 64"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(mcq.InputError, match=message):
        mcq.Tandem(**{"stations": [{"service": UNIT}], **given})
