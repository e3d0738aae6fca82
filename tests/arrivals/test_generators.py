"""Each process on fixed draws against a plain loop, or by its law against theory."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

import mcq
from mcq.analytic import markovian
from mcq.arrivals import MAP, MMPP, Batch, Merged, Schedule, Sinusoidal, Trace, dispersion
from mcq.distributions import (
    Deterministic,
    Discrete,
    Erlang,
    Exponential,
    Geometric,
    LogNormal,
    Mixture,
    Poisson,
    Uniform,
    arrival_times,
)
from tests.support import limit

UNIT = Exponential(mean=1)
TWO = MAP(d0=[[-5, 2], [0.5, -1]], d1=[[2, 1], [0.4, 0.1]])
THREE = MMPP(rates=[4, 0, 1], switching=[[0, 1, 0.2], [0.5, 9, 0.5], [0.1, 0.3, 0]])
DAY = Schedule(rates=[0, 3, 0, 0.5], durations=[1, 2, 3, 4])


def steps(arrival, count=300, **options):
    model = mcq.Queue(arrival=arrival, service=UNIT)
    return mcq.trace(model, count, **{"from_zero": True, **options})


@pytest.mark.parametrize(
    "process",
    [
        DAY,
        Schedule(rates=np.arange(20) % 3, durations=0.7),
        Sinusoidal(rate=2, amplitude=2, period=7),
        Sinusoidal(rate=2, amplitude=-1.2, period=0.3),
    ],
    ids=["few parts", "many parts", "down to zero", "short period"],
)
def test_a_rate_function_changes_the_time_of_a_poisson_process(process):
    seen = steps(process).isel(replication=0)
    times = seen["time"].values.cumsum()
    # The first gap is drawn before the first step, and the first step draws nothing.
    shares = seen["draw_arrival.share"].values[1:]
    count = process.expected(times[:1])[0] + shares.cumsum() * process.period / process.mean
    plain = [
        optimize.brentq(lambda t, n=n: process.expected(np.array(t)) - n, 0, 1e4, xtol=1e-13)
        for n in count
    ]
    np.testing.assert_allclose(times[1:], plain, rtol=1e-9)
    assert (process.rate_at(times) > 0).all()


def test_batches_and_merged_streams_follow_a_plain_loop():
    sizes = Discrete(values=[1, 2, 5], probabilities=[0.5, 0.3, 0.2])
    seen = steps(Batch(gap=UNIT, size=sizes)).isel(replication=0)
    gaps, fresh, size = (seen[n].values for n in ("time", "draw_arrival.gap", "draw_arrival.size"))
    first = np.flatnonzero(gaps)[1]
    plain, to_come = [], 0
    for step in range(first, len(gaps)):
        plain.append(0 if to_come else fresh[step])
        to_come = (to_come or size[step]) - 1
    np.testing.assert_array_equal(gaps[first:], plain)

    times = steps(Merged(streams=[Deterministic(mean=3), Deterministic(mean=7)], copies=2))
    times = times["time"].values[0].cumsum()
    repeats = [np.isclose(times[:200, None] + gap, times).any(1) for gap in (3, 7)]
    assert (repeats[0] ^ repeats[1]).all() and repeats[0].mean() == pytest.approx(0.7, abs=0.02)


@pytest.mark.parametrize("process", [TWO, THREE], ids=["two phases", "three phases"])
def test_a_markovian_process_has_its_law_from_the_first_gap_on(process):
    gaps = steps(process, 2, replications=40_000, from_zero=False)["time"].values
    d0, d1 = own = process.markovian()
    start, step = markovian.after_arrival(own), np.linalg.solve(-d0, d1)
    for first, second in [(0.1, 0), (0, 1.5), (0.5, 0.5), (2, 0.2)]:
        both = (start @ linalg.expm(d0 * first) @ step @ linalg.expm(d0 * second)).sum()
        seen = ((gaps[:, 0] > first) & (gaps[:, 1] > second)).mean()
        assert abs(seen - both) < limit(4) * np.sqrt(both * (1 - both) / len(gaps))


@pytest.mark.parametrize(
    "process",
    [
        THREE,
        Batch(gap=TWO, size=Poisson(mean=1.5)),
        Batch(gap=Uniform(low=0, high=2), size=Geometric(p=0.4)),
        Merged(streams=[LogNormal(mean=9, scv=3), Erlang(k=3, mean=4), UNIT], copies=2),
        Batch(gap=DAY, size=2),
    ],
    ids=["mmpp", "bursts of batches", "empty batches", "merged", "batches by day"],
)
def test_counts_have_their_mean_and_dispersion(process):
    times = mcq.sample(process, 400_000).cumsum() / process.mean
    assert abs(times[-1] / len(times) - 1) < limit(1) * np.sqrt(process.dispersion / len(times))
    for window in (2, 30):
        starts = np.arange(0, times[-1] - window, np.pi * window)
        counts = times.searchsorted(starts + window) - times.searchsorted(starts)
        parts = [part.var() / window for part in np.array_split(counts, 128)]
        error, truth = stats.sem(parts), dispersion(process, window)
        assert abs(counts.var() / window - truth) < limit(2) * error and error < 0.05 * truth


def test_a_steady_run_starts_at_a_typical_customer():
    options = {"replications": 20_000, "from_zero": False}
    together = steps(Batch(gap=UNIT, size=4), 3, **options)["time"].values == 0
    assert (abs(together.mean(0) - 0.75) < limit(3) * np.sqrt(0.75 * 0.25 / 20_000)).all()
    gaps = steps(DAY, 1, **options)["time"].values.ravel()
    assert abs(gaps.mean() - DAY.mean) < limit(1) * stats.sem(gaps) < 0.05 * DAY.mean


def test_traces_wrap_and_stay_paired():
    model = mcq.Queue(
        arrival=Trace(values=[1, 2, 3, 4, 5]), service=Trace(values=[10, 20, 30, 40, 50])
    )
    seen = mcq.trace(model, 12, replications=64)
    np.testing.assert_array_equal(seen["service"], 10 * seen["time"])
    np.testing.assert_array_equal(seen["time"][:, 1:], seen["time"][:, :-1] % 5 + 1)
    assert set(seen["time"].values[:, 0]) == {1, 2, 3, 4, 5}
    assert mcq.sample(Trace(values=[1, 2, 6], mean=6), 4).tolist() == [2, 4, 12, 2]


def test_services_stay_with_the_timestamps_of_their_rows(tmp_path):
    file = tmp_path / "log.csv"
    rows = [f"2024-05-06 09:{minute:02}:00,{minute + 100}" for minute in (0, 1, 3, 6, 10)]
    file.write_text("\n".join(["arrived,work", *rows]))
    model = mcq.Queue(
        arrival=Trace(file=file, column="arrived", unit="min"),
        service=Trace(file=file, column="work", kind="durations"),
    )
    seen = mcq.trace(model, 4, from_zero=True).isel(replication=0)
    np.testing.assert_array_equal(seen["service"], 100 + seen["time"].cumsum())


@pytest.mark.parametrize(
    "model",
    [
        {"kind": "round_robin", "service": UNIT, "quantum": Deterministic(mean=0.3)},
        {"kind": "rendezvous", "phase1": UNIT, "phase2": UNIT, "vacation": Uniform(low=0, high=1)},
    ],
    ids=lambda model: model["kind"],
)
@pytest.mark.parametrize("initial", [None, 2])
def test_a_step_that_takes_no_arrival_does_not_advance_the_process(model, initial):
    gaps = [3, 1, 4, 1.5, 9, 2.6]
    seen = mcq.trace({**model, "arrival": Trace(values=gaps)}, 200, from_zero=True, initial=initial)
    seen = seen.isel(replication=0)
    arrives = seen["arrived" if "arrived" in seen else "admitted"].values
    times = seen["time"].values.cumsum()[arrives]
    np.testing.assert_allclose(
        times[:8], [*[0] * (initial or 0), *np.cumsum(gaps * 2)][:8], atol=1e-9
    )


@given(
    st.lists(st.floats(0, 9), min_size=1, max_size=6).filter(lambda r: max(r) > 0.1),
    st.floats(0.1, 50),
)
def test_a_schedule_expects_its_mean_rate_over_whole_periods(rates, duration):
    process = Schedule(rates=np.round(rates, 3), durations=duration)
    counts = process.expected(process.period * np.linspace(0, 3, 31))
    assert (np.diff(counts) >= -1e-9).all()
    assert counts[-1] == pytest.approx(3 * process.period / process.mean)


def test_rescaling_keeps_the_shape_and_survives_storing():
    faster = MMPP(rates=THREE.rates, switching=THREE.switching, rate=10)
    assert (faster.mean, faster.dispersion) == pytest.approx((0.1, THREE.dispersion))
    for process in (faster, THREE, TWO, DAY, Batch(gap=TWO, size=3), Trace(values=[1, 2])):
        model = mcq.Queue(arrival=process.model_dump(), service=UNIT)
        assert model.arrival.mean == pytest.approx(process.mean)
    assert arrival_times(DAY, until=100, seed=1).max() <= 100


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"dist": "map", "d0": [[-1, 0, 0], [0, -1]], "d1": [[1]]}, r"d0\[0\].*square"),
        ({"dist": "map", "d0": [[-1]], "d1": [[1, 0], [0, 1]]}, "d1.*2 rows for 1 phases"),
        ({"dist": "map", "d0": [[-2]], "d1": [[1]]}, r"d0\[0\]\[0\].*not a generator; make it -1"),
        ({"dist": "map", "d0": [[0]], "d1": [[0]]}, "d1.*all zero"),
        ({"dist": "mmpp", "rates": [1, 2], "switching": [[0, 1], [0, 0]]}, "switching.*reducible"),
        (
            {"dist": "mmpp", "rates": [1, 2], "switching": [[0, -1], [1, 0]]},
            r"switching\[0\]\[1\].*negative",
        ),
        ({"dist": "mmpp", "rates": [1, -2], "switching": [[0, 1], [1, 0]]}, r"rates\[1\].*-2"),
        (
            {"dist": "mmpp", "rates": [1, 2, 3], "switching": [[0, 1], [1, 0]]},
            "2 rows for 3 phases",
        ),
        (
            {"dist": "mmpp", "rates": [1, 2, 3], "switching": np.full((3, 3), 1e5)},
            "changes of phase",
        ),
        ({"dist": "sinusoidal", "rate": 1, "amplitude": 2, "period": 1}, "amplitude: 2 is beyond"),
        (
            {"dist": "schedule", "rates": [1, 2, 3], "durations": [1, 2]},
            "durations.*2 entries for 3",
        ),
        ({"dist": "schedule", "rates": [0, 0], "durations": 1}, "rates.*zero throughout"),
        ({"dist": "batch", "gap": UNIT, "size": 2.5}, "size: 2.5 is not a whole number"),
        ({"dist": "batch", "gap": UNIT, "size": UNIT}, "size.*not whole"),
        ({"dist": "batch", "gap": UNIT, "size": Geometric(p=1e-6)}, "size.*limit"),
        ({"dist": "batch", "gap": Trace(values=[1]), "size": Poisson(mean=1)}, "size.*can be 0"),
        ({"dist": "merged", "streams": [TWO]}, r"streams\[0\]: `map` is a process"),
    ],
)
def test_bad_processes_are_refused(table, message):
    with pytest.raises(mcq.InputError, match=message):
        mcq.Queue(arrival=table, service=UNIT)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mcq.Queue(arrival=UNIT, service=TWO), "service: `map`"),
        (lambda: mcq.Synchronous(arrivals=[UNIT, DAY], service=UNIT), r"arrivals\[1\]: `schedule`"),
        (lambda: Mixture(components=[THREE], probabilities=[1]), "`mmpp`"),
        (lambda: mcq.Tandem(arrival=UNIT, stations=[{"service": Trace(values=[1])}]), "`trace`"),
    ],
)
def test_what_cannot_take_a_process_refuses_it_by_name(build, message):
    with pytest.raises(mcq.InputError, match=message):
        build()
