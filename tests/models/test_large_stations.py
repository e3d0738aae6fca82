"""Many servers, long buffers and large populations."""

import math

import jax
import numpy as np
import pytest
from jax import lax

import mcq
from mcq.distributions import Deterministic, Exponential, LogNormal, Uniform
from mcq.models.base import Setup
from mcq.models.parts import calendar, waiting_room, warm_start
from mcq.models.parts.fifo import Fifo, fifo_params
from mcq.models.queue.counted import CountedKernel
from mcq.schema.settings import Settings
from mcq.solver.plan import plan
from mcq.solver.structure import Structures
from tests.support import assert_agrees, plain

UNIT, SKEWED = Exponential(mean=1), LogNormal(mean=1, scv=1)


def queue(rate, service=SKEWED, **more):
    return mcq.Queue(arrival=Exponential(rate=rate), service=service, **more)


def scanned(step, state, draws):
    with jax.enable_x64(True):
        return jax.jit(lambda draws: lax.scan(step, state(), draws)[1])(draws)


def test_the_tables_give_what_the_dense_kernel_gives(monkeypatch):
    draws = np.random.default_rng(1).exponential(size=(2, 900, 3)) * [[[1 / 45]], [[1]]]
    params = {name: np.full(3, value) for name, value in fifo_params(40, 49, 0.0).items()}

    def run(station):
        def step(state, row):
            served = station.serve(params, state, *row)
            return served.state, served[1:4]

        return scanned(step, lambda: station.start(params, np.zeros(3)), tuple(draws))

    with_tables = run(Fifo.sized(40, 49))
    monkeypatch.setattr(calendar, "MOST_IN_ORDER", 64)
    monkeypatch.setattr(waiting_room, "_MOST_SHIFTED", 16)
    np.testing.assert_allclose(with_tables, run(Fifo.sized(40, 49)), atol=1e-11)
    assert 0.5 < np.mean(with_tables[0]) < 0.95


def test_the_count_of_busy_servers_against_a_plain_loop():
    gaps, works = np.random.default_rng(2).exponential(size=(2, 600, 1)) * [[[1 / 2.8]], [[1]]]
    params, kernel = {"servers": 3.0, "poisson_rate": 2.8, "mean_stay": 1.0}, CountedKernel()
    seen = scanned(
        lambda state, draws: kernel.step(params, state, draws),
        lambda: kernel.init(params, {"arrival": np.array([0.2])}),
        {"arrival": gaps, "service": works},
    )
    now, arrival, busy, waits, departures = 0.0, 0.2, 0, [], []
    for gap, work in zip(gaps[:, 0], works[:, 0], strict=True):
        ends = now + work / busy if busy else math.inf
        if busy < 3 and arrival <= ends:
            now, busy = max(now, arrival), busy + 1
            waits.append(now - arrival)
            arrival += gap
        else:
            now, busy = ends, busy - 1
            departures.append(now)
    assert max(waits) > 0
    np.testing.assert_allclose(np.extract(seen["count"], seen["wait"]), waits, atol=1e-9)
    np.testing.assert_allclose(np.extract(seen["departed"], seen["gap"]).cumsum(), departures)


def test_counted_servers_agree_with_theory():
    names = ["wait", "response", "number", "utilization", "departure_scv"]
    names += ["response_tail", "wait_quantile", "departure_dispersion_counts"]
    model = queue(47, UNIT, servers=50)
    assert isinstance(model.kernel(Setup(tuple(names))), CountedKernel)
    result = mcq.simulate(model, metrics=names, thresholds=[0.5, 2], quantiles=0.9, windows=10)
    for name in names:
        assert_agrees(result, name, precision=0.02)


def test_a_warm_start_has_the_remaining_times_of_the_steady_state():
    params = {"remaining": warm_start.remaining_times(SKEWED)[:, None], "busy": 3000}
    times = np.asarray(warm_start.busy_until(params, 4096))
    assert (times > 0).sum() == 3000
    assert times.sum() / 3000 == pytest.approx(SKEWED.moment(2) / 2, rel=0.02)


def test_a_heap_of_servers_from_a_warm_start_is_unbiased():
    model = queue(990, servers=1000, capacity=1000)
    result = plain(model, metrics=["loss", "number", "throughput"])
    assert result["warmup"] < 25 * 1000  # from empty, it takes several times as long
    for name in ("loss", "number", "throughput"):
        assert_agrees(result, name, precision=0.02)


def test_a_long_buffer_agrees_with_theory():
    result = plain(queue(1.02, UNIT, capacity=100), metrics=["wait", "loss"], length=1 << 17)
    for name in ("wait", "loss"):
        assert_agrees(result, name, precision=0.02)


def test_a_large_population_agrees_with_theory():
    station = {"service": UNIT, "servers": 40}
    model = mcq.FiniteSource(population=500, think=Uniform(low=2, high=21), station=station)
    result = plain(model, metrics=["wait", "throughput"], replications=128, length=1 << 15)
    for name in ("wait", "throughput"):
        assert_agrees(result, name, precision=0.02)


def structures_of(models):
    structures = Structures(Settings())
    return len({structures.point(model).structure for model in models})


@pytest.mark.parametrize("service", [UNIT, SKEWED])
def test_swept_counts_share_a_few_programs(service):
    assert structures_of(queue(0.8 * c, service, servers=c) for c in range(1, 49)) <= 8
    assert structures_of(queue(0.9, service, capacity=k) for k in range(1, 201)) <= 8
    sources = (
        mcq.FiniteSource(population=n, think=UNIT, station={"service": service})
        for n in range(1, 101)
    )
    assert structures_of(sources) <= 8


def test_capacities_share_a_compile_and_each_point_stands_alone():
    short = {"metrics": "loss", "replications": 64, "length": 1024, "warmup": 1024}
    swept = plain(lambda k: queue(1.5, capacity=k), {"k": range(10, 40)}, **short)
    assert swept.attrs["compiles"] <= 1
    assert swept["loss"].sel(k=30) == plain(queue(1.5, capacity=30), **short)["loss"]


def test_default_runs_for_many_servers_are_affordable():
    def seconds(model):  # at 20 million customers a second, a third of a slow core's speed
        return plan(Structures(Settings()).point(model)).steps / 2e7

    assert seconds(queue(19_800, servers=20_000)) < 40
    assert seconds(queue(900, servers=1000)) < 2


def test_twenty_thousand_servers_get_as_many_replications_as_fit():
    point = Structures(Settings(length=256)).point(queue(19_000, servers=20_000))
    assert plan(point).replications * point.structure.lane_bytes < 128 * 2**20


def test_departures_of_too_many_infinite_servers_are_refused():
    model = queue(50_000, Deterministic(mean=1), servers=math.inf)
    with pytest.raises(mcq.InputError, match="only up to 20000"):
        mcq.simulate(model, metrics="departure_scv")
