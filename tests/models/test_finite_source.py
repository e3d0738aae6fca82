import heapq
import math

import numpy as np
import pytest

import mcq
from mcq.distributions import Deterministic, Erlang, Exponential, LogNormal
from tests.support import assert_agrees, plain

ONE, THINK = Exponential(mean=1), Exponential(mean=5)
PHASES = {"phase1": Exponential(mean=0.4), "phase2": ONE, "phase2_probability": 0.7}
MEANS = ["wait", "response", "number", "utilization", "throughput", "loss"]
SHORT = {"replications": 256, "length": 8192}


def source(population, station, think=THINK):
    return mcq.FiniteSource(population=population, think=think, station=station)


@pytest.mark.parametrize(
    ("population", "station", "initial"),
    [
        (6, PHASES, 2),
        (3, PHASES | {"vacation": Erlang(k=2, mean=0.5)}, 0),
        (41, {"service": ONE, "servers": 3, "capacity": 9}, 4),
    ],
)
def test_the_kernel_equals_a_loop_on_a_calendar(population, station, initial):
    model = source(population, station)
    run = mcq.trace(model, 500, initial=initial).isel(replication=0)
    draws = {key[5:]: run[key].values for key in run.data_vars if key.startswith("draw_")}
    thinking = population - initial
    calendar = sorted([0.0] * initial + list(draws["think"][:thinking]))
    free, present, expected = [0.0] * int(model.station.servers), [], [(0, 0, 0)] * thinking
    for step in range(thinking, 500):
        now, own = calendar[0], {name: values[step] for name, values in draws.items()}
        present = [leave for leave in present if leave > now]
        if len(present) == model.station.capacity:
            heapq.heapreplace(calendar, now + own["think"])
            expected.append((0, 1, 0))
            continue
        if "vacation" in own and free[0] < now:
            free[0] += own["vacation"]
            if free[0] < now:
                expected.append((0, 0, 0))
                continue
        leave = max(free[0], now) + own.get("service", own.get("phase1"))
        heapq.heapreplace(free, leave + own.get("phase2", 0))
        heapq.heapreplace(calendar, leave + own["think"])
        present.append(leave)
        expected.append((1, 0, leave - now))
    found = np.transpose([run[name] for name in ("admitted", "lost", "response")])
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "law"),
    [
        (source(5, PHASES | {"vacation": ONE}), "number_pmf_by_phase"),
        (source(4, PHASES | {"phase1": Deterministic(mean=0)}), "wait"),
        (source(7, {"service": ONE, "servers": 2}, Erlang(k=3, mean=3)), "wait"),
        (
            source(
                9,
                {"service": LogNormal(mean=1, scv=2), "servers": 2, "capacity": 2},
                Erlang(k=2, mean=4),
            ),
            "number_pmf",
        ),
        (source(6, {"service": Deterministic(mean=1)}), "wait"),
    ],
    ids=["vacations", "no first phase", "any think time", "Engset", "Takács"],
)
def test_it_agrees_with_theory(model, law):
    result = plain(model, metrics=[*MEANS, law], **SHORT)
    for metric in (*MEANS, law):
        assert_agrees(result, metric, precision=0.03, floor=0.1)


def test_in_time_where_nobody_waits():
    t = np.array([0, 0.5, 2, 10])
    model = source(6, {"service": ONE, "servers": math.inf})
    result = plain(model, times=t, initial=4, metrics=["number"], replications=8192)
    assert_agrees(result, "number", 1 + 3 * np.exp(-1.2 * t), precision=0.02)


def test_a_sweep_over_the_population_compiles_rarely():
    setup = mcq.models.base.Setup(("throughput",))
    assert len({source(n, PHASES).kernel(setup) for n in range(1, 65)}) <= 8


@pytest.mark.parametrize(
    ("population", "station", "field"),
    [
        (0, PHASES, "population"),
        (2.5, PHASES, "population"),
        (10**6, PHASES, "population"),
        (3, {"service": ONE, "arrival": ONE}, "station.arrival"),
        (3, PHASES | {"vacation": Erlang(k=2, mean=1e-9)}, "station.vacation"),
        (3, "queue", "station"),
    ],
)
def test_bad_input(population, station, field):
    with pytest.raises(mcq.InputError) as caught:
        source(population, station)
    assert caught.value.field == field


def test_the_start_cannot_exceed_the_population():
    with pytest.raises(mcq.InputError, match=r"run\.initial"):
        mcq.simulate(source(3, PHASES), times=[1], initial=4)
