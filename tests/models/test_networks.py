import json
import math
from collections import deque
from functools import partial

import ciw
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import mcq
from mcq.analytic.stationary import explore
from mcq.errors import InputError, McqWarning
from mcq.models.base import Setup
from mcq.models.parts.network.routing import Packing, alias_table, with_exits
from mcq.schema.settings import Settings
from tests.support import assert_agrees, plain

OPEN = [[0.2, 0.4, 0.2], [0.5, 0.1, 0.2], [0.5, 0, 0]]
CLOSED = [[0.1, 0.9, 0], [0.3, 0.2, 0.5], [0.2, 0.8, 0]]
MEANS = ["wait", "response", "number", "utilization", "throughput"]


def exp(mean):
    return {"dist": "exponential", "mean": mean}


def gamma(mean, scv):
    return {"dist": "gamma", "mean": mean, "scv": scv}


def fixed(mean):
    return {"dist": "deterministic", "mean": mean}


def at(service, **more):
    return {"service": service, **more}


def ring(size):
    return np.roll(np.eye(size), 1, 1)


def theory(model, *wanted):
    found = model.theory(Settings(), frozenset(wanted))
    return {each.metric: each.value for each in found if each.metric in wanted}


def customer_by_customer(model, work, targets):
    """The events of a network that starts empty or with all at the bottleneck, from given work."""
    size = len(model.stations)
    sources = {size + k: i for k, i in enumerate(model._entries)}
    queues, serving = [deque() for _ in range(size)], [[] for _ in range(size)]
    clocks, now = dict(zip(sources, work["first"][size:], strict=True)), 0.0
    for _ in range(getattr(model, "population", 0)):
        queues[model.bottleneck].append({"born": 0.0, "came": 0.0})

    def start(draws):
        for i, station in enumerate(model.stations):
            if queues[i] and len(serving[i]) < station.servers:
                job = queues[i].popleft()
                serving[i].append({**job, "left": draws[i], "wait": now - job["came"]})

    start(work["first"])
    for draws, target in zip(work["steps"], targets, strict=True):
        number = [len(a) + len(b) for a, b in zip(queues, serving, strict=True)]
        if any(queues[i] and len(serving[i]) < s.servers for i, s in enumerate(model.stations)):
            start(draws)
            yield {"time": 0, "number": number, "own_wait": 0, "own_response": 0, "own_passage": 0}
            continue
        speed = [s.speeds[min(number[i], len(s.speeds)) - 1] for i, s in enumerate(model.stations)]
        events = [(job["left"] / speed[i], i, job) for i in range(size) for job in serving[i]]
        events += [(left, node, None) for node, left in clocks.items()]
        time, origin, job = min(events, key=lambda event: event[:2])
        now += time
        for i in range(size):
            for other in serving[i]:
                other["left"] -= time * speed[i]
        clocks = {node: left - time for node, left in clocks.items()}
        seen = {"time": time, "number": number, "own_wait": 0, "own_response": 0, "own_passage": 0}
        if job is None:
            assert target == sources[origin]
            clocks[origin], job = draws[origin], {"born": now}
        else:
            serving[origin].remove(job)
            seen.update(own_wait=job["wait"], own_response=now - job["came"])
            if target == size or origin == getattr(model, "reference", None):
                seen["own_passage"], job["born"] = now - job["born"], now
        if target < size:
            assert len(queues[target]) + len(serving[target]) < (
                model.stations[target].capacity or 1e9
            )
            queues[target].append({"born": job["born"], "came": now})
        start(draws)
        yield seen


@pytest.mark.parametrize(
    "model",
    [
        mcq.OpenNetwork(
            stations=[
                at(exp(0.2), arrival=fixed(1.37)),
                at(fixed(1.51), servers=3, speeds=[1, 0.7, 1.3], arrival=exp(5)),
                at(exp(2), servers=math.inf),
            ],
            routing=OPEN,
        ),
        mcq.ClosedNetwork(
            population=7,
            reference=2,
            stations=[at(exp(1), servers=2), at(fixed(0.31)), at(exp(3), servers=2)],
            routing=CLOSED,
        ),
    ],
    ids=["open", "closed"],
)
def test_the_kernel_follows_a_plain_loop(model, monkeypatch):
    kernel = type(model.kernel(Setup(("wait_tail",))))
    first = [0.5, 0.6, 0.7, 0.8, 0.9][: len(model._laws)]
    init = kernel.init
    monkeypatch.setattr(
        kernel, "init", lambda k, p, d: init(k, p, {"duration": 0 * d["duration"] + np.c_[first]})
    )
    path = mcq.trace(model, 1500, metrics=["wait_tail"], seed=4).isel(replication=0)
    work = {"first": first, "steps": path["draw_duration"].values}
    expected = list(customer_by_customer(model, work, path["target"].values))
    assert not path["overflow"].any()
    assert path["own_wait"].max() > 0
    for name in expected[0]:
        found = path[name].values
        found = found.sum(1) if name in ("own_wait", "own_response") else found
        assert_allclose(found, [seen[name] for seen in expected], atol=1e-9, err_msg=name)


def test_the_exponential_kernel_follows_a_plain_loop():
    stations = [at(exp(0.25), arrival=exp(1)), at(exp(1), servers=2), at(exp(2), speeds=[1, 4])]
    model = mcq.OpenNetwork(stations=stations, routing=OPEN)
    path = mcq.trace(model, 1000, initial=[3, 0, 2]).isel(replication=0)
    counts = np.array([3, 0, 2, 0])
    names = ("draw_choice", "draw_duration", "target", "number", "time")
    for word, hold, target, number, time in zip(*(path[n].values for n in names), strict=True):
        rates = np.cumsum(
            [4 * (counts[0] > 0), min(counts[1], 2), [0, 0.5, 2][min(counts[2], 2)], 1]
        )
        assert (number == counts[:3]).all()
        assert time == pytest.approx(hold / 0.25 / rates[-1], rel=1e-6)
        counts[np.searchsorted(rates, int(word) / 2**64 * rates[-1])] -= 1
        counts[target] += 1


@given(st.integers(1, 20), st.data())
def test_the_alias_table_holds_the_routing(size, data):
    some = st.sampled_from([0, 0, 0, 1e-11, 9e-7, 1, 2, 5])
    weights = data.draw(st.lists(some, min_size=size + 1, max_size=size + 1))
    routing = (tuple(w / max(sum(weights), 1) for w in weights[:-1]),) * size
    row = alias_table(routing, (), False)[0]
    chance_bits, bits = Packing.of(row.dtype, len(row))
    chances, targets = divmod(row.astype(np.int64), 1 << 2 * bits)
    first = chances / 2**chance_bits / len(row)
    found = np.bincount(targets >> bits, first, size + 1)
    found += np.bincount(targets % (1 << bits), 1 / len(row) - first, size + 1)
    assert_allclose(found, with_exits(routing)[0], rtol=2e-5, atol=2.0**-32)
    assert ((found > 0) == (with_exits(routing)[0] > 0)).all()


def test_jackson_in_any_unit_and_in_float32():
    def model(unit):
        stations = [
            at(exp(0.25 * unit), arrival=exp(1.3 * unit)),
            at(exp(1.2 * unit), servers=2),
            at(gamma(2 * unit, 3), servers=math.inf),
        ]
        return mcq.OpenNetwork(stations=stations, routing=OPEN)

    metrics = [*MEANS, "network_response", "network_number", "network_throughput"]
    result = mcq.run_sweep(
        model,
        {"unit": [1e-9, 1e9]},
        metrics=metrics,
        dtype="float32",
        length=8000,
        replications=256,
    )
    assert (result["wait_estimator"].str.contains("control")).all()
    for name in metrics:
        assert_agrees(result, name, precision=0.02)


def test_a_periodic_network_has_honest_laws():
    model = mcq.ClosedNetwork(population=3, stations=[at(exp(1)), at(exp(0.5))], routing=ring(2))
    result = plain(model, metrics=["number_pmf", "cycle_time"], length=1024, replications=4096)
    assert_agrees(result, "number_pmf", floor=0.1, precision=0.02)
    assert_agrees(result, "cycle_time")


def test_the_law_of_the_time_through_stations_in_series():
    stations = [at(exp(1), arrival=exp(2)), at(exp(1))]
    model = mcq.OpenNetwork(stations=stations, routing=[[0, 1], [0, 0]])
    tails = ["network_response_tail", "wait_tail", "response_tail", "departure_scv"]
    result = plain(model, metrics=tails, thresholds=[0, 2, 6], length=4000, replications=256)
    # Reich: the two stays are independent, and each is exponential with rate 1/2.
    assert_agrees(result, tails[0], stats.gamma.sf([0, 2, 6], 2, scale=2), precision=0.02)
    for name in tails[1:]:
        assert_agrees(result, name, floor=0.1, precision=0.02)


@pytest.mark.parametrize("law", [exp, lambda mean: gamma(mean, 1 + 1e-9)], ids=["counts", "clocks"])
def test_a_transient_run_follows_the_chain(law):
    servers, means, start, times = [1, 2, 5], [1, 0.8, 2], (1, 3, 1), [0, 0.3, 1, 4]
    unit = np.eye(3, dtype=int)

    def moves(state):
        for i, j in zip(*np.nonzero(CLOSED), strict=True):
            yield (
                tuple(state - unit[i] + unit[j]),
                min(state[i], servers[i]) / means[i] * CLOSED[i][j],
            )

    states, rates = explore(start, moves)
    generator = rates.toarray() - np.diag(rates.sum(1))
    truth = np.transpose([linalg.expm(generator * t)[0] @ states for t in times])
    stations = [at(law(mean), servers=c) for mean, c in zip(means, servers, strict=True)]
    model = mcq.ClosedNetwork(population=5, stations=stations, routing=CLOSED)
    assert_agrees(plain(model, times=times, initial=start), "number", truth, precision=0.02)


@pytest.mark.slow
def test_a_network_of_general_laws_agrees_with_ciw():
    stations = [
        at(gamma(0.2, 0.25), arrival=gamma(1.4, 0.5)),
        at(fixed(1.3), servers=2),
        at(gamma(0.5, 2)),
    ]
    metrics = ["network_response", "wait", "utilization", "throughput"]
    result = plain(
        mcq.OpenNetwork(stations=stations, routing=OPEN),
        metrics=metrics,
        length=8000,
        replications=256,
    )
    found = []
    for seed in range(16):
        ciw.seed(seed)
        law = ciw.dists
        peer = ciw.Simulation(
            ciw.create_network(
                arrival_distributions=[law.Gamma(2, 0.7), None, None],
                service_distributions=[
                    law.Gamma(4, 0.05),
                    law.Deterministic(1.3),
                    law.Gamma(0.5, 1),
                ],
                number_of_servers=[1, 2, 1],
                routing=np.array(OPEN).tolist(),
            )
        )
        peer.simulate_until_max_time(1700)
        records = [r for r in peer.get_all_records() if r.arrival_date > 100]
        waits = [np.mean([r.waiting_time for r in records if r.node == i]) for i in (1, 2, 3)]
        ways = [c.data_records for c in peer.nodes[-1].all_individuals]
        stays = [
            w[-1].exit_date - w[0].arrival_date for w in ways if 100 < w[0].arrival_date < 1550
        ]
        found.append([*waits, np.mean(stays)])
    mean, se = np.mean(found, 0), stats.sem(found)
    assert (se < 0.07 * mean).all()
    assert_agrees(result, "wait", mean[:3], truth_se=se[:3], precision=0.02)
    assert_agrees(result, "network_response", mean[3], truth_se=se[3], precision=0.02)
    assert_agrees(result, "utilization")
    assert_agrees(result, "throughput")
    assert "wait_exact" not in result


def lossy(law, first=3, second=2):
    stations = [
        at(law(0.5), arrival=law(1), capacity=first),
        at(law(2.5), arrival=law(4), servers=2, capacity=second),
        at(law(0.5), capacity=1),
    ]
    return mcq.OpenNetwork(stations=stations, routing=OPEN)


LOSSES = ["loss", "network_loss", "network_response", "network_throughput", *MEANS]


def test_capacities_agree_with_their_chain_in_one_compile():
    grid = {"first": [1, 4], "second": [3]}
    metrics = [*LOSSES, "number_pmf", "network_number_pmf"]
    result = plain(
        partial(lossy, exp), grid, metrics=metrics, levels=2, length=16_000, replications=128
    )
    assert result.attrs["compiles"] <= 1
    for name in metrics:
        assert_agrees(result, name, floor=0.2, precision=0.03)


@pytest.mark.slow
def test_a_capacity_under_general_laws_agrees_with_ciw():
    """Ciw blocks between stations, and loses only arrivals from outside, so one station is full."""
    stations = [at(gamma(1.2, 0.5), arrival=gamma(1, 0.5), capacity=3), at(gamma(0.7, 0.5))]
    model = mcq.OpenNetwork(stations=stations, routing=[[0, 1], [0, 0]])
    result = plain(model, metrics=["network_loss", "wait"], length=8000, replications=128)
    found = []
    for seed in range(12):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Gamma(2, 0.5), None],
            service_distributions=[ciw.dists.Gamma(2, 0.6), ciw.dists.Gamma(2, 0.35)],
            number_of_servers=[1, 1],
            queue_capacities=[2, math.inf],
            routing=[[0.0, 1.0], [0.0, 0.0]],
        )
        peer = ciw.Simulation(network)
        peer.simulate_until_max_time(1500)
        records = [r for r in peer.get_all_records() if r.arrival_date > 50]
        lost = np.mean([r.record_type == "rejection" for r in records if r.node == 1])
        waits = [np.nanmean([r.waiting_time for r in records if r.node == i]) for i in (1, 2)]
        found.append([lost, *waits])
    mean, se = np.mean(found, 0), stats.sem(found)
    assert (se < 0.06 * mean).all()
    assert_agrees(result, "network_loss", mean[0], truth_se=se[0])
    assert_agrees(result, "wait", mean[1:], truth_se=se[1:])


def test_theory_and_stability_past_a_capacity():
    def model(mean, law=exp):
        stations = [at(law(1), arrival=exp(0.5), capacity=1), at(exp(mean))]
        return mcq.OpenNetwork(stations=stations, routing=[[0, 1], [0, 0]])

    found = theory(model(1), "loss", "throughput", "network_loss", "network_response")
    assert_allclose(found["loss"], [2 / 3, 0])  # Erlang's loss formula
    assert_allclose(found["throughput"], [2 / 3, math.nan])
    assert found["network_loss"] == pytest.approx(2 / 3)
    assert "network_response" not in found
    assert "throughput" not in theory(model(1, fixed), "throughput")
    assert model(1.4).instability() is None
    assert not list(model(1.4).doubts(Settings()))
    assert "station 1 has load 1.06" in next(iter(model(1.6).doubts(Settings())))
    assert "capacity" not in json.loads(model(1).model_dump_json())["stations"][1]


def test_many_stations():
    stations = [at(exp(1 + i % 3), servers=1 + i % 2) for i in range(24)]
    model = mcq.ClosedNetwork(population=20, stations=stations, routing=0.5 * ring(24) + 0.5 / 24)
    result = plain(model, metrics=["cycle_time", "number"], length=16_000, replications=128)
    assert_agrees(result, "cycle_time")
    assert_agrees(result, "number", precision=0.02)


def test_a_delay_station_that_fills_up_is_given_more_room():
    """It is slow until 40 are present, and so holds far more than its last speed suggests."""
    station = at(fixed(1), servers=math.inf, speeds=[0.01] * 40 + [1], arrival=exp(1))
    model = mcq.OpenNetwork(stations=[station], routing=[[0]])
    assert model.kernel(Setup(("number",))).places == (32,)
    result = plain(model, metrics=["number"], length=2000, warmup=1000, replications=64)
    assert_agrees(result, "number")
    assert result["number"].item() > 32


def test_events_that_coincide_show_no_wait():
    stations = [at(fixed(0.1), arrival=fixed(0.1)), at(fixed(0.3), servers=3)]
    model = mcq.OpenNetwork(stations=stations, routing=[[0, 1], [0, 0]])
    path = mcq.trace(model, 200, metrics=["wait_tail"])
    assert model.instability() is None
    assert not path["own_wait"].any()
    assert_allclose(path["own_passage"].values[path["passed"].values], 0.4)


def test_exact_values_stop_where_product_form_does():
    stations = [
        at(exp(1), arrival=exp(2)),
        at(fixed(1)),
        at(exp(1)),
        at(fixed(3), servers=math.inf),
    ]
    series = np.eye(4, k=1)
    found = theory(mcq.OpenNetwork(stations=stations, routing=series), *MEANS, "network_response")
    assert_allclose(found["response"], [2, math.nan, math.nan, 3])
    assert_allclose(found["utilization"], [0.5, 0.5, 0.5, 0])
    assert "network_response" not in found
    series[2] = 0.1, 0, 0, 0.9
    assert np.isnan(theory(mcq.OpenNetwork(stations=stations, routing=series), "wait")["wait"][0])

    def closed(jobs):
        stations = [at(fixed(1), servers=2), at(exp(1))]
        return theory(
            mcq.ClosedNetwork(population=jobs, stations=stations, routing=ring(2)), *MEANS
        )

    assert set(closed(2)) == set(MEANS)
    assert not closed(3)


def test_a_large_population_falls_back_on_mva_and_then_says_so():
    def model(jobs):
        stations = [at(exp(1e4), servers=math.inf), at(exp(1))]
        return mcq.ClosedNetwork(population=jobs, stations=stations, routing=ring(2))

    assert theory(model(12_000), "cycle_time")["cycle_time"] == pytest.approx(12_000)
    assert "skipped" in next(iter(model(10**6).theory(Settings(), frozenset(MEANS))))


def test_an_overloaded_station_is_named():
    model = mcq.OpenNetwork(
        stations=[at(exp(0.1), arrival=exp(1)), at(exp(1))], routing=[[0, 1], [0.2, 0]]
    )
    assert model.bottleneck == 1
    with pytest.warns(McqWarning):
        result = mcq.simulate(model)
    assert result["status"].item() == "unstable"
    assert "station 1 has load 1.25" in result["note"].item()


def test_a_heavy_tail_at_one_server_has_no_mean_response():
    stations = [at({"dist": "pareto", "mean": 0.5, "shape": 1.8}, arrival=exp(1))]
    tails = mcq.OpenNetwork(stations=stations, routing=[[0]]).heavy_tails(["network_response"])
    assert tails == {"network_response": "mean"}


ENTRY, PLAIN = at(exp(1), arrival=exp(9)), at(exp(1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"routing": [[0, 1], [0]]}, r"routing\[1\]: has 1 entries; give 2"),
        ({"routing": [[0, 1]]}, "routing: has 1 rows; give 2"),
        ({"routing": [[0.6, 0.6], [0, 0]]}, r"routing\[0\]: sums to 1.2"),
        ({"routing": [[0, -0.1], [0, 0]]}, r"routing\[0\]\[1\]"),
        ({"routing": [[0, 1], [1, 0]]}, "no way out from stations 0, 1"),
        ({"routing": [[0, 0.5], [0, 1]]}, "no way out from station 1"),
        ({"stations": [ENTRY, at(fixed(1e6), servers=math.inf)]}, r"stations\[1\]: .*limit"),
        ({"stations": [ENTRY, at(exp(1), servers=2, capacity=1)]}, r"\[1\].capacity: 1 is below"),
        ({"stations": [PLAIN, PLAIN]}, "none has an `arrival`"),
        ({"stations": [ENTRY, at(exp(1), servers=0)]}, r"stations\[1\].servers"),
        ({"stations": [ENTRY, at(exp(1), speeds=[1, 0])]}, r"stations\[1\].speeds\[1\]"),
    ],
)
def test_a_bad_open_network(changes, message):
    table = {"kind": "open_network", "stations": [ENTRY, PLAIN], "routing": [[0, 1], [0, 0]]}
    with pytest.raises(InputError, match=message):
        mcq.simulate({**table, **changes})


@pytest.mark.parametrize(
    ("changes", "run", "message"),
    [
        ({"routing": [[0, 0.9], [1, 0]]}, {}, r"routing\[0\]: sums to 0.9"),
        ({"routing": np.eye(2)}, {}, r"classes .*\(station 0; station 1\)"),
        ({"routing": [[0, 1], [0, 1]]}, {}, "reference: .*choose among station 1"),
        ({"reference": 2}, {}, "reference: 2 is no station"),
        ({"stations": [PLAIN, ENTRY]}, {}, r"stations\[1\].arrival: nobody enters"),
        ({"stations": [PLAIN, at(exp(1), capacity=2)]}, {}, "capacity: nobody is lost"),
        ({"population": 0}, {}, "population"),
        ({}, {"times": [1], "initial": [1, 1]}, r"run.initial: \[1, 1\] places 2 jobs"),
        ({"population": 70_000}, {"metrics": ["wait_tail"]}, "limit of 65536"),
    ],
)
def test_a_bad_closed_network(changes, run, message):
    table = {"kind": "closed_network", "population": 3, "stations": [PLAIN] * 2, "routing": ring(2)}
    with pytest.raises(InputError, match=message):
        mcq.simulate({**table, **changes}, **run)
