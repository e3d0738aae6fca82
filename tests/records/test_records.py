"""Event records, departure paths, busy periods and Little's law, with their figures and commands."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mcq
from mcq.distributions import Deterministic, Exponential, Pareto
from mcq.models.parts.fifo import Fifo
from mcq.models.queue.kernel import QueueKernel
from tests.support import assert_agrees, command, plain

CONFIG = """
[model]
kind = "queue"
arrival = { dist = "exponential", rate = "rho" }
service = { dist = "exponential", mean = 1 }
[grid]
rho = [0.5, 0.8]
[run]
length = 8192
replications = 128
"""


def queue(rate, **more):
    return mcq.Queue(arrival=Exponential(rate=rate), service=Exponential(mean=1), **more)


def by_hand(interarrivals, services, servers, capacity):
    """An event-by-event simulation: (time, event, customer, number)."""
    rows, waiting, leaving = [], [], {}

    def note(time, event, customer):
        rows.append((time, event, customer, len(waiting) + len(leaving)))

    def serve(time):
        if waiting and len(leaving) < servers:
            customer = waiting.pop(0)
            leaving[customer] = time + services[customer - 1]
            note(time, "start", customer)

    for customer, now in enumerate(np.cumsum(interarrivals), 1):
        while leaving and leaving[first := min(leaving, key=leaving.get)] <= now:
            note(time := leaving.pop(first), "departure", first)
            serve(time)
        if len(waiting) + len(leaving) == capacity:
            note(now, "refused", customer)
            continue
        waiting.append(customer)
        note(now, "arrival", customer)
        serve(now)
    for customer in sorted([*leaving, *waiting]):
        note(now, "present", customer)
    return pd.DataFrame(rows, columns=["time", "event", "customer", "number"])


@pytest.fixture
def config(tmp_path):
    (tmp_path / "queue.toml").write_text(CONFIG)
    yield tmp_path / "queue.toml"
    plt.close("all")


@pytest.mark.parametrize(
    "model", [queue(0.8), queue(2.5, servers=3, capacity=4), queue(2, servers="inf")]
)
def test_events_departures_and_busy_periods_match_an_event_loop(model):
    seen = mcq.trace(model, 300, replications=2, metrics=["busy_period"]).isel(replication=1)
    draws = seen["draw_arrival"].values, seen["draw_service"].values
    truth = by_hand(*draws, model.servers, model.capacity)

    record = mcq.events(model, 300, replications=2).to_dataframe().query("replication == 1")
    pd.testing.assert_frame_equal(
        record[truth.columns].reset_index(drop=True), truth, check_dtype=False, rtol=1e-12
    )

    left = truth.query("event == 'departure'")
    paths = mcq.departure_times(model, 100, replications=2)
    np.testing.assert_allclose(paths["time"][1], left["time"][:100], rtol=1e-12)

    starts = truth.query("event == 'arrival' and number == 1")["time"].values
    ends = left.query("number == 0")["time"].values
    ended = seen["busy_period_ended"].values
    np.testing.assert_allclose(seen["busy_period"][ended], ends - starts[: len(ends)], rtol=1e-9)
    served = np.diff(np.searchsorted(left["time"], ends, "right"), prepend=0)
    np.testing.assert_array_equal(seen["busy_period_customers"][ended], served)


def test_a_departure_goes_before_an_arrival_at_the_same_time():
    tick = Deterministic(mean=0.1)
    record = mcq.events(mcq.Queue(arrival=tick, service=tick, capacity=1), 1000)
    cycle = ["arrival", "start", "departure"]
    assert record["event"].values.tolist() == [*(cycle * 1000)[:-1], "present"]
    assert record["number"].max() == 1


def test_initial_customers_arrive_at_time_zero():
    record = mcq.events(queue(0.5), 10, initial=3).to_dataframe()
    assert record.query("time == 0")["number"].max() == 3


def test_a_heavy_tail_is_flagged_where_it_makes_a_second_moment_infinite():
    model = mcq.Queue(arrival=Exponential(rate=0.5), service=Pareto(mean=1, shape=1.8))
    assert model.heavy_tails(["busy_period", "busy_period_scv", "busy_period_tail"]) == {
        "busy_period": "variance",
        "busy_period_scv": "mean",
        "busy_period_tail": "variance",
    }
    gaps = ["departure_scv", "departure_dispersion_intervals"]
    assert model.heavy_tails(gaps) == dict.fromkeys(gaps, "mean")
    assert "mean" not in model.model_copy(update={"servers": 2}).heavy_tails(gaps).values()


def test_littles_law_holds_beyond_the_usual_levels():
    result = mcq.littles_law(queue(0.9), replications=128, length=2**15)
    assert_agrees(result, "difference", precision=0.01, floor=9)
    for side in ("number", "product"):
        assert_agrees(result, side, 9, precision=0.02)
    assert result["difference_se"] > 0


def test_the_command_fails_where_the_sides_differ(config, monkeypatch):
    passed = command("little", config)
    assert passed.status == 0
    assert passed.out.count("difference") == 2

    class Miscounting(QueueKernel):
        """It also reports stays that are 5% short."""

        def step(self, params, state, draws):
            state, seen = super().step(params, state, draws)
            return state, {**seen, "short": 0.95 * seen["response"]}

    metrics = mcq.Queue.metrics
    monkeypatch.setattr(mcq.Queue, "kernel", lambda *_: Miscounting(Fifo.sized(1)))
    monkeypatch.setattr(
        mcq.Queue, "metrics", lambda *a: {**metrics(*a), "response": mcq.metrics.Ratio("short")}
    )
    failed = command("little", config)
    assert failed.status == 1
    assert "differ beyond chance in 2 of 2" in failed.err


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("events", ["replication", "time", "event", "customer", "number"]),
        ("departures", ["replication", "departure", "time", "gap"]),
    ],
)
def test_the_commands_write_tables_and_figures(config, name, columns):
    figure = config.with_suffix(".png")
    done = command(name, config, "--at", "rho=0.8", "-r", 2, "--csv", "-", "--plot", figure)
    assert (done.status, done.err) == (0, "")
    assert list(pd.read_csv(io.StringIO(done.out))) == columns
    assert figure.stat().st_size > 10_000
    for arguments, message in [
        (("--plot", figure), "exists"),
        (("--csv", config, "--force"), "different files"),
        (("--at", "load=1"), "unknown axis"),
        (("--at", "rho=high"), "not a number"),
        (("-n", 0), "at least 1"),
        (("-n", 10**9), "over the limit"),
    ]:
        refused = command(name, config, *arguments)
        assert refused.status == 2
        assert message in refused.err


def test_bad_input_is_refused(config):
    slotted = {"kind": "slotted", "arrival_probability": 0.3, "service_probability": 0.5}
    for call, field in [
        (lambda: mcq.events(slotted), "model"),
        (lambda: mcq.events(queue(0.5), csv=config), "csv"),
        (lambda: mcq.events(queue(0.5), 2, initial=3), "customers"),
        (lambda: mcq.departure_times(queue(0.5), 2.5), "departures"),
        (lambda: mcq.littles_law(queue(0.5), times=[1]), "run.times"),
        (lambda: mcq.plot.staircase(pd.DataFrame()), "record"),
        (lambda: mcq.plot.departure_paths(pd.DataFrame()), "paths"),
    ]:
        with pytest.raises(mcq.InputError) as raised:
            call()
        assert raised.value.field == field


def test_each_figure_shows_the_poisson_reference(config):
    names = ["histogram", "autocorrelation", "dispersion_counts", "poisson_distance"]
    metrics = [f"departure_{name}" for name in names]
    result = plain(lambda rho: queue(rho), {"rho": [0.3, 0.6]}, metrics=metrics, length=4096)
    for name, x, start in [
        ("interdeparture", "time between", 1),
        ("autocorrelation", "lag", 0),
        ("dispersion", "window", 1),
        ("poisson_distance", "ρ", 0),
    ]:
        ax = getattr(mcq.plot, name)(result)
        assert ax.get_xlabel().startswith(x)
        assert (ax.get_xscale() == "log") == (x == "window")
        assert [line.get_ydata()[0] for line in ax.lines if line.get_linestyle() == ":"] == [start]
        assert "Poisson process" in [text.get_text() for text in ax.figure.legends[0].get_texts()]


def test_a_record_can_stop_at_a_time():
    model = mcq.Queue(
        arrival={"dist": "trace", "values": [1, 1, 1, 7]},
        service={"dist": "deterministic", "mean": 2},
    )
    record = mcq.events(model, horizon=4.5).to_dataframe()
    assert record["time"].tolist() == [1, 1, 2, 3, 3, 3, 4.5, 4.5]
    assert record["event"].tolist()[-2:] == ["present"] * 2 and record["number"].iloc[-1] == 2
    assert (mcq.events(model, horizon=1000)["event"] == "arrival").sum() == 400
    assert mcq.events(model, horizon=0.5).sizes["record"] == 0
    with pytest.raises(mcq.InputError, match=r"horizon.*limit"):
        mcq.events(model, horizon=1e9)
