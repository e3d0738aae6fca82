import heapq
import json
import math
import time

import numpy as np
import pytest
from scipy import stats

import mcq
from mcq.distributions import Deterministic, Erlang, Exponential, LogNormal
from mcq.models.registry import parse_model
from tests.support import assert_agrees, plain


def queue(mean, **more):
    return {"service": Exponential(mean=mean), **more}


def phases(first, second, **more):
    return {"phase1": Exponential(mean=first), "phase2": Exponential(mean=second), **more}


def line(*stations, rate=1.0):
    return mcq.Tandem(arrival=Exponential(rate=rate), stations=stations)


MIXED = (
    queue(2.2, servers=3),
    phases(0.3, 0.6, phase2_probability=0.5),
    queue(1.9, servers=2, capacity=5),
    queue(3, servers=math.inf),
    queue(0.8, capacity=1),
    queue(2, servers=4),
    queue(70, servers=34, capacity=40),
    queue(0.9),
    queue(4, servers=2, capacity=4),
)


def visit(station, customers, work, vacations):
    """One station on absolute times. `customers` are (arrival, entry), in order of arrival.

    `work` has each one's two phases. Returns their waits, NaN if lost, and the same pairs for the
    next station.
    """
    free, present, waits, leaving = [0.0] * int(min(station.servers, len(work))), [], [], []
    for (now, entry), (first, second) in zip(customers, work, strict=False):
        present = [leave for leave in present if leave > now]
        if len(present) >= (station.capacity or math.inf):
            waits.append(math.nan)
            continue
        start = heapq.heappop(free)
        while vacations and start < now:
            start += vacations.pop(0)
        start = max(start, now)
        heapq.heappush(free, start + first + second)
        present.append(start + first)
        waits.append(start - now)
        leaving.append((start + first, entry))
    return np.array(waits), sorted(leaving)


@pytest.mark.parametrize(
    ("stations", "initial"),
    [
        (MIXED, None),
        (
            (
                phases(0.3, 0.3, vacation=Erlang(k=2, mean=0.3)),
                queue(1.5, servers=2, capacity=3),
                phases(0.2, 0.5, vacation=Erlang(k=2, mean=0.6)),
            ),
            (2, 1, 3),
        ),
    ],
    ids=["from empty", "preloaded, with vacations"],
)
def test_the_kernel_equals_a_loop_over_the_stations(stations, initial):
    model = line(*stations)
    run = mcq.trace(model, 1500, initial=initial).isel(replication=0)
    entered = run["entered"].values.astype(bool)
    customers = [(t, t) for t in run["draw_arrival"].values[entered].cumsum()]
    for i, station in enumerate(model.stations):
        own = {name: value.values[:, i] for name, value in run.items() if value.ndim == 2}
        arrived, admitted = own["arrived"], own["admitted"]
        settled = admitted | own["lost"]
        vacations = []
        if getattr(station, "vacation", None):
            # A step's vacation is taken if the customer found the server away, or still does.
            held = np.cumsum(arrived) > np.cumsum(settled)
            early = own["time"][arrived][1:] > own["release"][admitted][: arrived.sum() - 1]
            found_away = np.zeros_like(arrived)
            found_away[np.flatnonzero(arrived)[1:]] = early
            vacations = [*own["draw_vacation"][found_away | np.roll(held, 1)], math.inf]
        customers = [(0.0, 0.0)] * (initial[i] if initial else 0) + customers
        work = np.transpose([own["draw_phase1"], own["draw_phase2"]])[settled]
        np.testing.assert_allclose(
            own["time"].cumsum()[arrived], [now for now, _ in customers][: arrived.sum()], atol=1e-9
        )
        waits, customers = visit(station, customers, work, vacations)
        np.testing.assert_allclose(
            np.where(admitted, own["wait"], np.nan)[settled], waits, atol=1e-9
        )
        assert np.isnan(waits).any() == (station.capacity is not None)
    through = run["sojourn"].values[run["passed"].values]
    assert len(through) > 300
    np.testing.assert_allclose(
        through, [leave - entry for leave, entry in customers][: len(through)], atol=1e-9
    )
    if stations is MIXED:
        assert (np.diff([entry for _, entry in customers]) < 0).any()  # somebody overtook


@pytest.mark.parametrize("count", [1, 3])
def test_a_line_of_single_servers_equals_the_same_loop(count):
    model = line(*[phases(0.3, 0.9, phase2_probability=0.5), queue(0.8)] * count)
    run = mcq.trace(model, 300).isel(replication=0)
    customers = [(t, t) for t in run["draw_arrival"].values.cumsum()]
    for i, station in enumerate(model.stations):
        own = {name: value.values[:, i] for name, value in run.items() if value.ndim == 2}
        np.testing.assert_allclose(own["time"].cumsum(), np.array(customers)[:, 0], atol=1e-9)
        work = np.transpose([own["draw_phase1"], own["draw_phase2"]])
        waits, customers = visit(station, customers, work, [])
        np.testing.assert_allclose(own["wait"], waits, atol=1e-9)
    np.testing.assert_allclose(run["sojourn"], np.subtract(*np.transpose(customers)), atol=1e-9)


def test_burkes_theorem_makes_every_station_exact():
    model = line(
        queue(2.1, servers=3),
        {"service": LogNormal(mean=2, scv=1), "servers": math.inf},
        queue(0.6),
        phases(0.3, 0.4),
    )
    metrics = ["wait", "number", "utilization", "departure_scv"]
    metrics += ["network_response", "network_number", "network_throughput"]
    result = plain(model, metrics=metrics, replications=256, length=8192)
    for metric in metrics:
        assert_agrees(result, metric, precision=0.03, floor=0.1)


def test_a_full_station_loses_the_arrival():
    metrics = ["loss", "throughput", "utilization", "network_loss", "network_throughput"]
    model = line(queue(0.5), queue(1.5, capacity=3), queue(1.2))
    assert model.instability() is None  # only because of the losses
    result = plain(model, metrics=metrics, replications=256, length=8192)
    for metric in metrics:
        assert_agrees(result, metric)


def test_several_servers_in_time_from_empty_and_from_a_full_start():
    """With infinitely many servers, each customer moves through the line by itself."""
    model = line(queue(1, servers=math.inf), queue(1, servers=math.inf), rate=2)
    t = np.array([0, 0.3, 1, 4])
    result = plain(
        model, times=t, initial=[3, 0], metrics=["number", "network_number"], replications=8192
    )
    truth = np.array([2 * stats.gamma.cdf(t, k + 1) + 3 * stats.poisson.pmf(k, t) for k in (0, 1)])
    assert_agrees(result, "number", truth, precision=0.02, floor=1)
    assert_agrees(result, "network_number", truth.sum(0))


@pytest.mark.slow
def test_fifty_mixed_stations_compile_in_seconds():
    kinds = [
        lambda i: queue(0.5),
        lambda i: phases(0.2, 0.3, phase2_probability=0.5),
        lambda i: {"service": Erlang(k=2, mean=0.1 * i), "servers": i},
        lambda i: {"service": Deterministic(mean=0.3), "capacity": i},
        lambda i: phases(0.2, 0.3, vacation=Exponential(mean=0.2)),
    ]
    began = time.process_time()
    model = line(*(kinds[i % 5](i) for i in range(50)))
    result = mcq.simulate(model, replications=64, warmup=2048, length=512)
    assert time.process_time() - began < 20
    assert np.isfinite(result["response"]).all()
    assert result.sizes["station"] == 50


def test_the_approximation_is_the_reports_for_its_lines_and_whitts_for_others():
    def methods(model):
        found = model.theory(mcq.kernels.Settings(), frozenset({"response"}))
        return {one.method for one in found if one.metric == "response" and not one.is_exact}

    assert "Woodside" in methods(line(phases(0.3, 0.3), phases(0.3, 0.3))).pop()
    assert "QNA" in methods(line(phases(0.3, 0.3), queue(0.5))).pop()
    assert not methods(line(queue(0.5), queue(0.5)))


@pytest.mark.parametrize(
    ("stations", "where"),
    [
        ((queue(0.5), phases(0.5, 0.6)), 1),
        ((queue(0.5), queue(0.5), queue(2, servers=2)), 2),
        ((queue(1, capacity=2), queue(1.6)), 1),
        (({"service": Erlang(k=2, mean=1), "capacity": 4}, queue(2)), 1),
    ],
)
def test_an_overloaded_station_is_named(stations, where):
    with pytest.warns(mcq.McqWarning, match=f"station {where} is overloaded"):
        assert mcq.simulate(line(*stations))["status"].item() == "unstable"


def test_stations_may_be_objects_or_tables_with_or_without_a_kind():
    objects = line(mcq.Queue(**queue(0.5)), mcq.Rendezvous(**phases(0.2, 0.2)))
    assert objects == line(queue(0.5), phases(0.2, 0.2))
    assert objects == line(queue(0.5, Kind="Queue"), phases(0.2, 0.2, kind="rendezvous"))


def test_every_sort_of_station_survives_json():
    model = line(*MIXED)
    assert parse_model(json.loads(model.model_dump_json())) == model


def test_a_changed_copy_is_judged_anew():
    model = line(queue(0.5))
    assert model.instability() is None
    assert model.model_copy(update={"arrival": Exponential(rate=3)}).instability()


@pytest.mark.parametrize(
    ("stations", "field"),
    [
        ([], "stations"),
        ([queue(0.5)] * 1001, "stations"),
        ([queue(0.5, capacity=20_000)] * 6, "stations"),
        ([queue(0.5), queue(0.5, arrival=Exponential(rate=1))], "stations[1].arrival"),
        ([mcq.Queue(**queue(0.5, arrival=Exponential(rate=1)))], "stations[0].arrival"),
        ([phases(1, 1, phase2_probability=2)], "stations[0].phase2_probability"),
        ([phases(0.1, 0.1, vacation=Erlang(k=2, mean=1e-9))], "stations[0].vacation"),
        ([{"phase1": Exponential(mean=1)}], "stations[0].phase2"),
        ([queue(0.5, kind="polling")], "stations[0].kind"),
        ([{}], "stations[0].service"),
        ([3], "stations[0]"),
    ],
)
def test_bad_input(stations, field):
    with pytest.raises(mcq.InputError) as caught:
        line(*stations)
    assert caught.value.field == field


@pytest.mark.parametrize("initial", [[1, 3], [1, 1, 1]])
def test_a_start_that_does_not_fit_is_refused(initial):
    with pytest.raises(mcq.InputError, match=r"run\.initial"):
        mcq.simulate(line(queue(0.5), queue(0.5, capacity=2)), times=[1], initial=initial)
