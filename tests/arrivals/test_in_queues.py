"""Queues with processes, against theory."""

import numpy as np
import pytest

import mcq
from mcq.analytic import birth_death, infinite_servers, queues
from mcq.analytic.matrix_queue import MatrixQueue
from mcq.arrivals import MAP, MMPP, Batch, Merged, Schedule, Sinusoidal, Trace
from mcq.distributions import Deterministic, Discrete, Erlang, Exponential, Hyperexponential
from tests.support import assert_agrees, plain

UNIT = Exponential(mean=1)
BURSTY = MAP(d0=[[-2.5, 0.2], [0.1, -0.7]], d1=[[2.3, 0], [0, 0.6]])
SIZES = Discrete(values=[1, 2, 3, 4, 5], probabilities=[0.2, 0.3, 0.1, 0.2, 0.2])


def theory(model, metric, **settings):
    return mcq.theory(model, metrics=[metric], **settings)["exact"].to_numpy()


def test_theory_gives_values_that_were_computed_independently():
    line = mcq.Queue(arrival=BURSTY, service=Erlang(k=2, mean=1 / 3))
    assert theory(line, "wait") == pytest.approx(0.3836356, abs=1e-7)
    batches = mcq.Queue(arrival=Batch(gap=Exponential(rate=0.25), size=SIZES), service=UNIT)
    assert theory(batches, "wait") == pytest.approx(7.401254, abs=1e-6)
    wave = Sinusoidal(rate=30, amplitude=20, period=2 * np.pi / 5)
    staffed = mcq.Queue(arrival=wave, service=UNIT, servers=38)
    assert theory(staffed, "wait_tail") == pytest.approx(0.151206, abs=1e-6)
    windows = {"windows": [0.1, 1, 5], "window_scale": 125}
    for arrival, service, truth in [
        (Hyperexponential(rate=0.8, scv=4), UNIT, [1.959967, 3.230323, 3.805382]),
        (Exponential(rate=0.8), Hyperexponential(mean=1, scv=4), [2.672910, 1.904190, 1.247161]),
    ]:
        found = theory(
            mcq.Queue(arrival=arrival, service=service), "departure_dispersion_counts", **windows
        )
        assert found == pytest.approx(truth, abs=2e-6)


def test_infinite_servers_follow_a_sine_and_settle_into_their_period():
    at, service = np.array([0, 20.0, 33]), Exponential(rate=2)
    wave = infinite_servers.Rate(np.zeros(1), np.array([10.0]), 2 * np.pi, 5)
    truth = 5 + 2 * np.sin(at) - np.cos(at)
    assert infinite_servers.steady(wave, service, at)[0] == pytest.approx(truth)
    assert infinite_servers.from_empty(wave, service, at, 1)[1:] == pytest.approx(truth[1:])
    steps = infinite_servers.Rate(np.array([0, 1.0]), np.array([4, -3.0]), 3)
    late, steady = (
        np.diff(infinite_servers.from_empty(steps, service, at[1:], 2)),
        np.diff(infinite_servers.steady(steps, service, at[1:])[1]),
    )
    assert late == pytest.approx(steady, rel=1e-6)


@pytest.mark.parametrize(("servers", "capacity"), [(1, None), (3, None), (4, 4), (2, 90)])
def test_the_matrices_reduce_to_the_markovian_formulas(servers, capacity):
    # Two phases that make no difference, so that every block is a matrix.
    arrival = MMPP(rates=[0.7, 0.7], switching=[[0, 1], [2, 0]]).markovian()
    service = Hyperexponential(probabilities=[0.3, 0.7], rates=[1, 1]).phases()
    found = MatrixQueue(arrival, service, servers, capacity).solution()
    truth = queues.mmck(0.7, 1, servers, capacity) if capacity else queues.mmc(0.7, 1, servers)
    assert found.wait == pytest.approx(truth.wait, rel=1e-9, abs=1e-300)
    assert found.loss == pytest.approx(truth.loss, rel=1e-9, abs=0)  # down to 1e-41
    assert found.number_pmf(4) == pytest.approx(truth.number_pmf(4))
    if capacity is None:
        assert found.departure_scv == pytest.approx(1)
        assert found.wait_tail(60.0) == pytest.approx(truth.wait_tail(60.0), rel=1e-8, abs=0)
        assert found.response_tail(2.0) == pytest.approx(truth.response_tail(2.0))


def test_balancing_reduces_the_variance_of_outputs():
    for room in (1, 10, 200):
        truth = (2 * room + 1) / (3 * room + 3)
        assert birth_death.dispersion_limit([1] * room, [1] * room) == pytest.approx(truth)
        model = mcq.Queue(arrival=UNIT, service=UNIT, capacity=room)
        assert theory(model, "departure_dispersion_limit") == pytest.approx(truth)
    assert birth_death.dispersion_limit([2, 2], [1.5, 3], unbounded=True) == pytest.approx(1)
    endless = birth_death.dispersion_limit([3, 1], [1, 2], unbounded=True)
    assert endless == pytest.approx(birth_death.dispersion_limit([3] + [1] * 80, [1] + [2] * 80))


@pytest.mark.parametrize(
    "model",
    [
        mcq.Queue(arrival=Exponential(rate=1), service=UNIT, capacity=8),
        mcq.BirthDeath(births=[0.5, 0.3, 0.2], deaths=[0.2, 0.4, 0.6], time="discrete"),
    ],
    ids=lambda model: model.kind,
)
def test_the_limit_of_dispersion_agrees_with_theory(model):
    result = plain(model, metrics=["departure_dispersion_limit"])
    assert_agrees(result, "departure_dispersion_limit", precision=0.03)


def test_bursty_arrivals_at_several_servers_agree_with_the_chain():
    metrics = ["wait", "loss", "response_tail", "departure_scv", "departure_dispersion_counts"]
    model = mcq.Queue(
        arrival=BURSTY, service=Hyperexponential(mean=2, scv=3), servers=3, capacity=9
    )
    result = plain(model, metrics=metrics, thresholds=[1, 5], windows=[3, 50])
    for metric in metrics:
        assert_agrees(result, metric)


def test_a_slow_source_lengthens_the_warm_up_and_gets_no_renewal_estimator():
    arrival = {"dist": "mmpp", "rates": [0.9, 0.2], "switching": [[0, "q"], ["q", 0]]}
    model = {"kind": "queue", "arrival": arrival, "service": UNIT}
    result = mcq.run_sweep(model, {"q": [1, 1e-3]}, metrics=["wait"])
    assert_agrees(result, "wait")
    assert result["warmup"][1] > 10 * result["warmup"][0]
    assert "wait_direct" not in result and "identity" not in str(result["wait_estimator"].values)
    assert "Pollaczek" not in result["wait_exact"].attrs["method"]


def test_clockwork_streams_are_averaged_over_their_offsets():
    # Roberts and Virtamo, "The superposition of periodic cell arrival streams in an ATM multiplexer".
    # Two streams of period 4: the later customer waits 1 - x if it is x < 1 behind.
    streams = Merged(streams=[Deterministic(mean=4)], copies=2)
    model = mcq.Queue(arrival=streams, service=Deterministic(mean=1))
    result = plain(model, metrics=["wait"], replications=16384, length=256)
    assert_agrees(result, "wait", 1 / 8, precision=0.015)


def test_a_replayed_trace_keeps_its_bursts():
    gaps = np.tile(np.repeat([0.5, 2.5], 200), 5)
    model = mcq.Queue(arrival=Trace(values=gaps), service=Deterministic(mean=1))
    wait, waits = 0.0, []
    for gap in np.tile(gaps, 2):
        waits.append(wait := max(wait + 1 - gap, 0))
    assert_agrees(plain(model, metrics=["wait"]), "wait", np.mean(waits[len(gaps) :]))


def test_a_line_gives_its_first_station_the_theory_of_a_queue():
    run = {"metrics": ["wait", "departure_dispersion_counts"], "windows": [5, 200]}
    for arrival in (BURSTY, Hyperexponential(rate=1.1, scv=3)):
        service = Erlang(k=2, mean=0.6)
        alone = mcq.theory(mcq.Queue(arrival=arrival, service=service), **run)
        line = mcq.theory(mcq.Tandem(arrival=arrival, stations=[{"service": service}] * 2), **run)
        first, second = (line[line["station"] == i] for i in (0, 1))
        np.testing.assert_allclose(first["exact"], alone["exact"])
        known = alone["approx"].notna().to_numpy()
        np.testing.assert_allclose(first["approx"][known], alone["approx"][known])
        assert second["exact"].isna().all() and (second["approx"] > 0).all()


def test_windows_scale_with_the_point():
    model = {
        "kind": "queue",
        "arrival": {"dist": "hyperexponential", "rate": "rho", "scv": 4},
        "service": UNIT,
    }
    run = {
        "metrics": ["departure_dispersion_counts"],
        "windows": [0.1, 1],
        "window_scale": "5 / (1 - rho)**2",
    }
    result = plain(model, {"rho": [0.6, 0.8]}, **run)
    assert result["window"].values.tolist() == [0.1, 1]
    assert result["departure_dispersion_counts_exact"][1].values == pytest.approx(
        [1.959967, 3.230323]
    )
    assert_agrees(result, "departure_dispersion_counts")


@pytest.mark.parametrize(
    ("arrival", "settings", "message"),
    [
        (UNIT, {"by_time": 4}, "run.by_time: 4 needs a horizon or a period"),
        (UNIT, {"horizon": 5, "length": 100}, "horizon.*`length`"),
        (UNIT, {"horizon": 5, "times": [1]}, "horizon.*`times`"),
        (UNIT, {"horizon": 5, "metrics": ["departure_scv"]}, "timed metric"),
        (UNIT, {"horizon": 1e12}, "run.horizon.*limit"),
        (UNIT, {"windows": [0.5]}, "windows.*window_scale"),
        (UNIT, {"window_scale": "1 / load"}, "run.window_scale.*load"),
        (UNIT, {"window_scale": "-1"}, "run.window_scale"),
    ],
)
def test_bad_runs_are_refused(arrival, settings, message):
    with pytest.raises(mcq.InputError, match=message):
        mcq.simulate(mcq.Queue(arrival=arrival, service=Exponential(mean=0.5)), **settings)


def test_parts_of_different_periods_cannot_share_a_dim():
    def model(hours):
        return mcq.Queue(arrival=Schedule(rates=[0.1, 0.5], durations=hours), service=UNIT)

    with pytest.raises(mcq.InputError, match="same period at every point"):
        mcq.run_sweep(model, {"hours": [1, 2]}, by_time=2)
