"""Large networks: the calendar against the dense kernel, against theory, and in time."""

import math
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import mcq
from mcq.distributions import Gamma, LogNormal, Pareto
from mcq.engine.numbers import Numbers
from mcq.models.base import Setup
from mcq.models.parts.law_menu import law_menu
from mcq.models.parts.network import model as network
from mcq.models.parts.network.calendar import CalendarKernel
from mcq.schema.settings import Settings
from mcq.solver.structure import Structures, numbers_of
from tests.models.test_network_faults import atoms
from tests.models.test_networks import CLOSED, MEANS, OPEN, at, exp, fixed, gamma
from tests.support import assert_agrees, plain

LANES, STEPS = 3, 1200


def observed(model, first, draws):
    """What the model's kernel observes on these draws, once everybody is in place."""
    setup = Setup(("wait_tail", "departure_scv"))
    kernel = model.kernel(setup)
    params = Numbers.stack([numbers_of(model, setup)[1]], "float64").for_lanes(np.zeros(LANES, int))
    loading = 0
    if isinstance(kernel, CalendarKernel):
        loading = np.maximum(params.params["initial"][:, 0], 1).sum()
    given = jax.tree.map(lambda a, b: np.concatenate([[a] * (loading + 1), b])[1:], first, draws)

    def run(params, first, given):
        return jax.lax.scan(partial(kernel.step, params), kernel.init(params, first), given)[1]

    with jax.enable_x64(True):
        seen = jax.jit(run)(params.params, first, given)
    return type(kernel), {name: np.asarray(value)[loading:] for name, value in seen.items()}


@pytest.mark.parametrize(
    ("model", "lattice"),
    [
        (
            mcq.OpenNetwork(
                stations=[
                    at(gamma(0.3, 2), arrival=gamma(1.3, 2), speeds=[1, 0.7, 1.3]),
                    at(gamma(2, 2), servers=3, capacity=4, arrival=gamma(4, 2)),
                    at(gamma(2, 2), servers=math.inf),
                ],
                routing=OPEN,
            ),
            False,
        ),
        (
            mcq.ClosedNetwork(
                population=7,
                reference=2,
                stations=[at(fixed(1), servers=2), at(fixed(2)), at(fixed(3), servers=2)],
                routing=CLOSED,
            ),
            False,
        ),
        (
            mcq.OpenNetwork(
                stations=[
                    at(fixed(0.3), arrival=fixed(0.3), capacity=2),
                    at(fixed(0.3), capacity=1),
                    at(fixed(0.3), arrival=fixed(0.3), capacity=3),
                ],
                routing=OPEN,
            ),
            True,
        ),
    ],
    ids=["open", "closed", "ties"],
)
def test_the_calendar_follows_the_dense_kernel(model, lattice, monkeypatch):
    rng, means = np.random.default_rng(1), np.c_[[law.mean for law in model._laws]]
    shape = (STEPS + 1, len(means), LANES)
    draws = {
        "duration": rng.integers(1, 5, shape) / 10 if lattice else rng.exponential(means, shape),
        "choice": rng.integers(0, 2**32, (STEPS + 1, LANES), np.uint32),
    }
    draws = [jax.tree.map(lambda a, part=part: a[part], draws) for part in (0, slice(1, None))]
    monkeypatch.setattr(network, "_MANY_FOLLOWED", math.inf)
    dense, expected = observed(model, *draws)
    monkeypatch.setattr(network, "_MANY_FOLLOWED", 0)
    large, found = observed(model, *draws)
    assert (dense, large) == (network.NetworkKernel, CalendarKernel)
    assert expected["own_wait"].any()
    assert not found["overflow"].any()
    assert "lost" not in expected or expected["lost"].any()
    for name in expected.keys() - {"control", "overflow"}:
        assert_allclose(1.0 * found[name], 1.0 * expected[name], atol=1e-9, err_msg=name)


def two_successors(size, leaving=0.0):
    chance = (1 - leaving) / 2
    return [{(i + 1) % size: chance, (i + 7) % size: chance} for i in range(size)]


@pytest.mark.slow
def test_many_stations_agree_with_convolution_on_every_metric():
    """Delays keep the product form under any law; theirs are too many to have a row each."""
    stations = [
        at(gamma(1 + i / 10, 0.2 + i / 40), servers=math.inf)
        if i % 2
        else at(exp(1 + i % 3), servers=1 + i % 4)
        for i in range(20)
    ]
    stations[4] = at(exp(1), speeds=[1, 1.5, 0.8])
    model = mcq.ClosedNetwork(population=30, stations=stations, routing=two_successors(20))
    assert model.kernel(Setup(("wait",))).picker.families
    run = {"length": 24_000, "replications": 128, "levels": 3, "thresholds": [0, 2]}
    laws = ["wait_tail", "response_quantile"]
    result = plain(model, metrics=[*MEANS, "cycle_time", "number_pmf", *laws], quantiles=0.5, **run)
    for name in [*MEANS, "cycle_time", "number_pmf"]:
        assert_agrees(result, name, precision=0.03, floor=0.2)
    for name in laws:
        assert_agrees(result.sel(station=[0, 8, 12, 16]), name, precision=0.03, floor=0.2)
    medians = [stats.gamma.median(1 / s.service.scv) * s.service.scv for s in model.stations[1::2]]
    medians *= 1 + np.arange(1, 20, 2) / 10
    assert_agrees(result.sel(station=slice(1, None, 2)), laws[1], medians[:, None])


def visited():
    stations = [at(exp(1 + i % 3 / 2)) for i in range(19)] + [at(gamma(1, 0.5), servers=30)]
    stations[3] = at(gamma(4, 1), servers=math.inf)
    routing = [{0: 0.5, 1: 0.5}, *two_successors(20)[1:]]
    return mcq.ClosedNetwork(population=30, stations=stations, routing=routing, reference=2)


def test_whole_visits_follow_a_plain_loop():
    model = visited()
    path = mcq.trace(model, 800, metrics=["wait"]).isel(replication=0)
    leaving, free = [0.0] * 30, [0.0] * 20
    steps = zip(*(path[n].values for n in ("came_to", "visit_work", "visit_wait")), strict=True)
    for clock, (station, work, wait) in zip(path["time"].values.cumsum(), steps, strict=True):
        now = leaving.pop(leaving.index(min(leaving)))
        start = now if model.stations[station].servers > 1 else max(now, free[station])
        free[station] = start + work
        leaving.append(start + work)
        assert (clock, wait) == pytest.approx((now, start - now), abs=1e-8)


@pytest.mark.slow
def test_whole_visits_agree_with_convolution():
    metrics = [*MEANS, "cycle_time", "wait_tail"]
    result = plain(visited(), metrics=metrics, length=24_000, replications=128)
    for name in metrics:
        assert_agrees(result, name, precision=0.03, floor=0.2)


@pytest.mark.slow
def test_many_exponential_servers_share_a_clock():
    stations = [at(exp(1 + i % 3), servers=1 + i % 3, arrival=exp(6)) for i in range(49)]
    stations[1] = at(exp(40), servers=math.inf)
    routing = [*two_successors(49, 0.3), {}]
    model = mcq.OpenNetwork(stations=[*stations, at(exp(1))], routing=routing)
    assert model.kernel(Setup(("number",))).shared == 0
    metrics = ["number", "number_pmf", "network_response", "loss"]
    result = mcq.simulate(model, metrics=metrics, length=64_000, replications=128, levels=2)
    for name in metrics[:3]:
        assert_agrees(result, name, precision=0.02, floor=0.2)
    assert not result["loss"][:49].any()


def test_wild_laws_keep_their_rows_and_equal_shapes_share_one():
    assert len(law_menu(tuple(LogNormal(mean=1 + i, scv=1) for i in range(50))).rows) == 1
    wild = (LogNormal(mean=1, scv=50), Pareto(mean=1, shape=3))
    tame = tuple(Gamma(mean=1, scv=0.1 * i) for i in range(1, 30))
    assert law_menu(tame + wild).rows == (tame[0], *wild)


def test_populations_share_a_few_programs():
    structures = Structures(Settings(metrics=["wait_quantile"]))
    stations = [at(gamma(100, 2), servers=math.inf), at(exp(1), servers=4)]
    for jobs in [*range(40, 1000, 40), 50_000]:
        structures.point(
            mcq.ClosedNetwork(population=jobs, stations=stations, routing=[{1: 1}, {0: 1}])
        )
    assert len(structures.known) == 3


@pytest.mark.slow
def test_the_calendar_gives_the_same_in_any_unit(monkeypatch):
    def model(unit):
        stations = [
            at(atoms(unit, 1, 2, 3), arrival=fixed(0.7 * unit), capacity=2),
            at(atoms(unit, 3, 7), arrival=fixed(0.9 * unit), servers=2, capacity=3),
        ]
        return mcq.OpenNetwork(stations=stations, routing=[[0.2, 0.6], [0.3, 0]])

    monkeypatch.setattr(network, "_MANY_FOLLOWED", 0)
    run = {"replications": 8, "length": 150_000, "warmup": 256, "common_random_numbers": True}
    metrics = ["wait_tail", "loss", "number"]
    result = plain(model, {"unit": [1, 10, 60, 1 / 3600]}, metrics=metrics, **run)
    for name in metrics:
        assert_allclose(result[name], [result[name][0]] * 4, rtol=1e-7, err_msg=name)


def test_a_process_feeds_a_network_as_it_feeds_a_queue():
    """The case of LINE with MAP arrivals and Erlang service, whose wait is 0.3836356."""
    arrival = {"dist": "map", "d0": [[-2.5, 0.2], [0.1, -0.7]], "d1": [[2.3, 0], [0, 0.6]]}
    stations = [at(exp(1), arrival=exp(3)), at(gamma(1 / 3, 0.5), arrival=arrival)]
    model = mcq.OpenNetwork(stations=stations, routing=[{}, {}])
    result = plain(model, metrics=["wait", "throughput"], length=16_000, replications=128)
    assert_agrees(result, "wait", [0.5, 0.3836356])
    assert_agrees(result, "throughput")
    assert_allclose(result["wait_exact"], [0.5, math.nan])


@pytest.mark.slow
def test_a_horizon_counts_customers_where_they_arrive():
    """Rates 2 and then 0.5 into one server with room for 3, and a delay behind it."""
    arrival = {"dist": "schedule", "rates": [2, 0.5], "durations": 2}
    stations = [at(exp(1), arrival=arrival, capacity=3), at(fixed(5), servers=math.inf)]
    model = mcq.OpenNetwork(stations=stations, routing=[{1: 1}, {}])
    metrics = ["number", "wait", "network_loss", "network_response"]
    result = plain(model, horizon=4, by_time=2, initial=[0, 0], metrics=metrics, replications=8192)
    law, averages = np.eye(4)[0], []
    for rate in (2, 0.5):
        generator = np.diag([rate] * 3, 1) + np.diag([1.0] * 3, -1)
        generator -= np.diag(generator.sum(1))
        both = linalg.expm(2 * np.block([[generator, np.eye(4)], [np.zeros((4, 8))]]))
        averages.append(law @ both[:4, 4:] / 2)
        law = law @ both[:4, :4]
    averages = np.array(averages)
    wait = averages[:, :3] @ range(3) / averages[:, :3].sum(1)
    assert_agrees(result.sel(station=0), "number", averages @ range(4), precision=0.02)
    assert_agrees(result.sel(station=0), "wait", wait, precision=0.03)
    assert_agrees(result, "network_loss", averages[:, 3], precision=0.03)
    assert_agrees(result, "network_response", wait + 6)


@pytest.mark.parametrize(
    ("changes", "run", "message"),
    [
        ({"routing": [{2: 1}, {}]}, {}, "routing: row 0 names 2, which is no station"),
        ({"routing": [{1: 1.5}, {}]}, {}, r"routing\[0\]\[1\]"),
        ({}, {"horizon": 5}, "do not combine with varying `speeds`"),
        ({}, {"times": [1], "initial": [0, 4]}, "4 does not fit in station 1"),
    ],
)
def test_bad_input(changes, run, message):
    stations = [at(exp(1), arrival=exp(2), servers=2, speeds=[1, 2]), at(exp(1), capacity=3)]
    table = {"kind": "open_network", "stations": stations, "routing": [{1: 1}, {}]}
    with pytest.raises(mcq.InputError, match=message):
        mcq.simulate({**table, **changes}, **run)
