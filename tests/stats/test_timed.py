"""`horizon` and `by_time`."""

import numpy as np
import pytest

import mcq
from mcq.arrivals import MMPP, Schedule, Trace
from mcq.distributions import Deterministic, Exponential, LogNormal, Uniform
from tests.support import assert_agrees, limit

UNIT = Exponential(mean=1)
RUSH = Schedule(rates=[3, 0.2, 1], durations=[4, 6, 2])


def test_a_replayed_day_gives_the_sums_of_a_plain_loop():
    rng = np.random.default_rng(1)
    gaps, services = rng.exponential(1, 200), rng.exponential(2.6, 200)
    model = mcq.Queue(
        arrival=Trace(values=gaps), service=Trace(values=services), servers=2, capacity=6
    )
    metrics = ["wait", "wait_tail", "loss", "number", "utilization", "throughput"]
    result = mcq.simulate(model, horizon=90, by_time=3, metrics=metrics, thresholds=[2])

    free, stays, lost = [0.0, 0.0], [], []
    for arrives, service in zip(gaps.cumsum(), services, strict=True):
        if sum(leaves > arrives for _, _, leaves in stays) == 6:
            lost.append(arrives)
            continue
        starts = max(arrives, min(free))
        free[np.argmin(free)] = starts + service
        stays.append((arrives, starts, starts + service))
    arrives, starts, leaves = np.array(stays).T
    assert result["time"].values.tolist() == [0, 30, 60]
    for low in (0, 30, 60):
        own, refused = (
            (low <= arrives) & (arrives < low + 30),
            np.histogram(lost, [low, low + 30])[0][0],
        )
        inside = [np.clip(times, low, low + 30) for times in (arrives, starts, leaves)]
        truth = [
            (starts - arrives)[own].mean(),
            ((starts - arrives)[own] > 2).mean(),
            refused / (refused + own.sum()),
            (inside[2] - inside[0]).sum() / 30,
            (inside[2] - inside[1]).sum() / 60,
            np.histogram(leaves, [low, low + 30])[0][0] / 30,
        ]
        assert [result[name].sel(time=low).item() for name in metrics] == pytest.approx(truth)
    assert result["status"] == "ok" and result["replications"] == 2


@pytest.mark.parametrize(
    ("arrival", "run"),
    [
        (RUSH, {"by_time": 4}),
        (RUSH, {"horizon": 30, "by_time": 3, "initial": 4, "replications": 32768}),
        (
            MMPP(rates=[5, 1], switching=[[0, 0.2], [0.2, 0]]),
            {"horizon": 20, "replications": 32768},
        ),
    ],
    ids=["periodic", "from a queue", "overloaded"],
)
def test_it_agrees_with_the_forward_equations(arrival, run):
    metrics = ["wait", "wait_tail", "number", "utilization", "throughput", "loss"]
    metrics += ["wait_quantile"] * ("horizon" not in run)
    model = mcq.Queue(arrival=arrival, service=UNIT, servers=2, capacity=12)
    result = mcq.simulate(model, metrics=metrics, thresholds=[0, 1], quantiles=[0.9], **run)
    for metric in metrics:
        assert_agrees(result, metric, precision=0.02, floor=0.05)


def test_infinite_servers_agree_with_their_formula():
    model = mcq.Queue(arrival=RUSH, service=LogNormal(mean=3, scv=2), servers=np.inf)
    result = mcq.simulate(model, horizon=24, by_time=6, metrics=["number", "throughput"])
    assert_agrees(result, "number")
    assert_agrees(result, "throughput", precision=0.02)


@pytest.mark.parametrize(
    "model",
    [
        mcq.RoundRobin(arrival=RUSH, service=UNIT, quantum=Deterministic(mean=0.4)),
        mcq.Rendezvous(arrival=RUSH, phase1=UNIT, phase2=Deterministic(mean=0)),
        mcq.ParallelServers(arrival=RUSH, services=[UNIT]),
        mcq.Tandem(arrival=RUSH, stations=[{"service": UNIT}] * 2),
    ],
    ids=lambda model: model.kind,
)
@pytest.mark.slow
def test_models_that_hold_a_single_server_queue_show_its_numbers(model):
    run = {"horizon": 24, "by_time": 4, "metrics": ["number", "utilization", "throughput"]}
    result = mcq.simulate(model, replications=4096, **run)
    result = result.isel(station=0, server=0, missing_dims="ignore")
    truth = mcq.theory(mcq.Queue(arrival=RUSH, service=UNIT), **run)
    for metric, rows in truth.groupby("metric"):
        assert_agrees(result, metric, rows["exact"], precision=0.02)


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (
            mcq.RoundRobin(arrival=Exponential(rate=0.5), service=UNIT, quantum=UNIT),
            ["wait", "response"],
        ),
        (
            mcq.Tandem(
                arrival=Exponential(rate=0.5),
                stations=[
                    {"service": Uniform(low=0, high=6), "servers": 3},
                    {"service": UNIT, "capacity": 3},
                ],
            ),
            ["network_response", "network_number", "wait"],
        ),
        (
            mcq.FiniteSource(population=4, think=Exponential(mean=3), station={"service": UNIT}),
            ["wait", "number"],
        ),
        (
            mcq.Synchronous(arrivals=[UNIT, Exponential(mean=2)], service=UNIT, capacity=2),
            ["response", "number", "loss", "utilization", "throughput"],
        ),
        (
            mcq.Slotted(arrival_probability=0.3, service_probability=0.5),
            ["wait", "response", "number"],
        ),
        (
            mcq.Contention(queues=2, arrival_probability=0.45, capacity=2),
            ["wait", "response", "loss"],
        ),
        (mcq.BirthDeath(births=[1, 1], deaths=[1, 2]), ["number", "throughput"]),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
@pytest.mark.slow
def test_a_late_part_of_a_horizon_is_the_steady_state(model, names):
    late = mcq.simulate(model, horizon=400, by_time=2, metrics=names, replications=4096).isel(
        time=1
    )
    steady = mcq.simulate(model, metrics=names, replications=128, length=20_000)
    for name in names:
        assert_agrees(
            late, name, steady[name], truth_se=steady[f"{name}_se"].values, precision=0.02
        )


def test_customers_are_followed_past_the_horizon():
    # Both come before the horizon, and the first is overtaken by all who come later.
    gaps, services = [1, 1, *[1] * 500], [300, *[0.5] * 501]
    model = mcq.RoundRobin(
        arrival=Trace(values=gaps), service=Trace(values=services), quantum=Deterministic(mean=0.5)
    )
    result = mcq.simulate(model, horizon=1.5, metrics=["response"])
    assert result["status"] == "ok" and result["response"] > 500


@pytest.mark.slow
def test_precision_adds_replications_and_quiet_hours_only_widen():
    day = Schedule(rates=[8, 0.3, 0], durations=5)
    model = mcq.Queue(arrival=day, service=UNIT, servers=8)
    result = mcq.simulate(model, horizon=15, by_time=6, metrics=["wait"])
    assert result["status"] == "ok" and result["wait"][4:].isnull().all()
    assert (
        result["wait_high"][:4] > result["wait_exact"][:4] - limit(4) * result["wait_se"][:4]
    ).all()
    precise = mcq.simulate(model, horizon=15, metrics=["wait"], precision=0.01)
    assert precise["wait_high"] - precise["wait"] <= 0.01 * precise["wait"]
    assert precise["replications"] > result["replications"]
    assert_agrees(precise, "wait")
