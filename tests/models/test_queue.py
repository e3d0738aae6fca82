import heapq
import math

import ciw
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcq
from mcq.distributions import (
    Deterministic,
    Erlang,
    Exponential,
    Gamma,
    Hyperexponential,
    LogNormal,
    Pareto,
    Uniform,
)
from mcq.models.parts.fifo import Fifo, fifo_params
from tests.support import assert_agrees, plain

MEANS = ["wait", "response", "number", "utilization", "throughput", "loss"]


def mm(rate, mean=1, **more):
    return mcq.Queue(arrival=Exponential(rate=rate), service=Exponential(mean=mean), **more)


def by_hand(gaps, services, servers, capacity):
    """Waits (None if lost) and departure times, with a clock and heaps."""
    now, free, present, waits, departures = 0.0, [0.0] * min(servers, len(gaps)), [], [], []
    for gap, service in zip(gaps, services, strict=True):
        now += gap
        present = [time for time in present if time > now]
        if capacity is not None and len(present) >= capacity:
            waits.append(None)
            continue
        start = max(now, heapq.heappop(free))
        heapq.heappush(free, start + service)
        present.append(start + service)
        departures.append(start + service)
        waits.append(start - now)
    return waits, sorted(departures)


@pytest.mark.parametrize(
    ("servers", "capacity"),
    [(1, None), (1, 1), (1, 4), (3, None), (3, 7), (20, None), (5, 40), (40, 47), (math.inf, None)],
)
def test_the_kernel_against_a_plain_loop(servers, capacity):
    model = mcq.Queue(
        arrival=Gamma(scv=2, rate=1.1 * min(servers, 40)),
        service=LogNormal(mean=1, scv=1),
        servers=servers,
        capacity=capacity,
    )
    seen = mcq.trace(model, 800, seed=2).isel(replication=0)
    waits, departures = by_hand(
        seen["draw_arrival"].values, seen["draw_service"].values, servers, capacity
    )
    admitted = seen["admitted"].values.astype(bool)
    assert admitted.tolist() == [wait is not None for wait in waits]
    assert capacity is None or not admitted.all()
    np.testing.assert_allclose(
        seen["wait"].values[admitted], [w for w in waits if w is not None], atol=1e-9
    )
    ours = seen["gap"].values[admitted].cumsum()
    ours = ours[ours > 1e-9]  # the servers that were idle at first report no departure
    assert len(ours) > 200
    np.testing.assert_allclose(ours, departures[: len(ours)], atol=1e-9)


@given(
    st.lists(st.tuples(st.floats(0, 5), st.floats(0, 5)), min_size=1, max_size=8),
    st.integers(1, 3),
    st.integers(0, 2),
)
def test_departure_times_stay_in_order(customers, servers, room):
    station = Fifo.sized(servers, servers + room)
    params = {n: np.float32([v]) for n, v in fifo_params(servers, servers + room, 0).items()}
    state = station.start(params, np.zeros(1, np.float32))
    for gap, service in np.float32(customers):
        served = station.serve(params, state, gap[None], service[None])
        state = served.state
        assert served.wait >= 0
        assert served.gap >= 0
        assert (np.diff(np.ravel(state[0])[:servers]) >= 0).all()


@pytest.mark.parametrize(
    "model",
    [
        mm(0.8),
        mm(2.7, servers=3, capacity=6),
        mm(190, servers=200),
        mcq.Queue(arrival=Exponential(rate=0.7), service=Hyperexponential(mean=1, scv=4)),
        mcq.Queue(arrival=Uniform(low=0, high=2.5), service=Exponential(mean=1)),
        mcq.Queue(
            arrival=Exponential(rate=4), service=Deterministic(mean=1), servers=4, capacity=4
        ),
        mcq.Queue(
            arrival=Exponential(rate=30), service=Pareto(mean=1, shape=4.5), servers=math.inf
        ),
    ],
    ids=["M/M/1", "M/M/3/6", "M/M/200", "M/H2/1", "U/M/1", "M/D/4/4", "M/Pareto/inf"],
)
def test_it_agrees_with_theory(model):
    result = plain(model)
    for name in [*MEANS, *["departure_scv"] * ("departure_scv_exact" in result)]:
        assert_agrees(result, name, precision=0.025)


def test_distributions_agree_with_theory():
    names = ["wait_quantile", "response_quantile", "wait_tail", "response_tail", "number_pmf"]

    def model(arrival, service):
        return mcq.Queue(arrival=Gamma(rate=0.7, scv=arrival), service=Gamma(mean=1, scv=service))

    for scvs in ((1, 2.5), (0.2, 1)):  # under the second, arrivals do not see time averages
        result = plain(model(*scvs), metrics=names, thresholds=[0, 2, 8], levels=8)
        for name in names:
            assert_agrees(result, name, precision=0.02, floor=0.1)


@pytest.mark.slow
def test_a_case_without_a_formula_agrees_with_ciw():
    waits, losses = [], []
    for seed in range(12):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Erlang(2 * 3.2, 2)],
            service_distributions=[ciw.dists.Uniform(0.2, 1.8)],
            number_of_servers=[3],
            queue_capacities=[3],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(2500)
        records = [r for r in simulation.get_all_records() if 50 < r.arrival_date < 2480]
        waits.append(np.mean([r.waiting_time for r in records if r.record_type == "service"]))
        losses.append(np.mean([r.record_type == "rejection" for r in records]))
    result = plain(
        mcq.Queue(
            arrival=Erlang(k=2, rate=3.2), service=Uniform(low=0.2, high=1.8), servers=3, capacity=6
        )
    )
    assert "wait_exact" not in result
    for name, theirs in (("wait", waits), ("loss", losses)):
        se = np.std(theirs, ddof=1) / np.sqrt(len(theirs))
        assert se < 0.025 * np.mean(theirs)
        assert_agrees(result, name, np.mean(theirs), truth_se=se)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_any_time_unit(dtype):
    result = mcq.run_sweep(
        lambda unit: mm(0.8 / unit, unit),
        {"unit": [1e-9, 1.0, 1e9]},
        metrics=["wait", "wait_quantile"],
        dtype=dtype,
        length=4096,
    )
    for name in ("wait", "wait_quantile"):
        scaled = (result[name] / result["unit"]).values
        np.testing.assert_allclose(scaled, scaled[[1, 1, 1]], rtol=1e-4)
    assert_agrees(result, "wait")


def test_a_departure_at_the_moment_of_an_arrival_makes_room():
    result = mcq.simulate(
        mcq.Queue(
            arrival=Deterministic(mean=0.1), service=Deterministic(mean=0.3), servers=3, capacity=3
        ),
        replications=4,
        length=3000,
    )
    assert result["loss"] == 0
    assert result["utilization"].item() == pytest.approx(1)
    assert result["status"] == "ok"


def test_an_approximation_is_not_stored_as_exact():
    result = mcq.run_sweep(
        lambda scv: mcq.Queue(arrival=Gamma(rate=0.7, scv=scv), service=Gamma(mean=1, scv=2)),
        {"scv": [0.5, 1]},
        metrics="wait",
        length=2048,
    )
    assert np.isnan(result["wait_exact"]).values.tolist() == [True, False]
    assert np.isnan(result["wait_approx"]).values.tolist() == [False, True]
    assert result["wait_approx"].attrs["method"] == "Krämer–Langenbach-Belz"


def test_an_infinite_mean_is_not_reported_as_a_number():
    def model(shape):
        return mcq.Queue(arrival=Exponential(rate=0.3), service=Pareto(mean=1, shape=shape))

    with pytest.warns(mcq.McqWarning) as caught:
        result = mcq.run_sweep(
            model,
            {"shape": [1.8, 2, 3, 6]},
            metrics=["wait", "wait_quantile"],
            length=4096,
            warmup=4096,
        )
    assert np.isfinite(result["wait"]).values.tolist() == [False, False, True, True]
    assert np.isfinite(result["wait_quantile"]).all()
    assert result["wait_exact"][0] == math.inf
    assert "finite variance" in result["note"].values[2]
    assert result["note"].values[3] == ""
    assert any("true wait infinite" in str(warning.message) for warning in caught)


def test_in_time_from_customers_present_and_at_any_load():
    result = mcq.run_sweep(
        mm,
        {"rate": [0.6, 1.4]},
        times=[0, 0.5, 4, 60],
        initial=3,
        metrics=["number", "number_pmf"],
        levels=5,
        replications=16384,
    )
    assert (result["number"].sel(time=0) == 3).all()
    assert_agrees(result, "number", precision=0.02)
    assert_agrees(result, "number_pmf", precision=0.02, floor=0.25)


def test_a_crowd_of_infinite_servers_is_not_slowed_by_ordering_its_departures():
    result = plain(mm(10_000, servers=math.inf), replications=64)
    assert "departure_scv" not in result
    assert_agrees(result, "number")
