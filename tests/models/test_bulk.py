"""Bulk service: the kernel against a server that takes batch after batch, and against the chain."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mcq
from mcq.analytic.bulk import BulkService
from mcq.analytic.stationary import explore, stationary
from mcq.distributions import Deterministic, Discrete, Exponential, LogNormal
from mcq.schema.settings import Settings
from tests.support import assert_agrees, plain


def model(least, most, rate=3, service=None):
    laws = {"arrival": Exponential(rate=rate), "service": service or Exponential(mean=1)}
    return mcq.Bulk(**laws, min_batch=least, max_batch=most)


@pytest.mark.parametrize(("least", "most", "initial"), [(1, 4, 0), (3, 5, 7), (40, math.inf, 7)])
@pytest.mark.usefixtures("quick_compiles")
def test_the_kernel_follows_a_plain_loop(least, most, initial):
    system = model(least, most, service=LogNormal(mean=min(0.3 * most, 12), scv=1))
    path = mcq.trace(system, 1500, initial=[initial]).isel(replication=0)
    arrivals = np.cumsum(path["draw_arrival"].values * (np.arange(1500) >= initial))
    reported = path.isel(step=slice(least - 1, None))
    starts, ends = [], []
    while len(starts) < 1000:
        first = len(starts)
        start = max(arrivals[first + least - 1], ends[-1] if ends else 0)
        size = int(min((arrivals[first:] <= start).sum(), most))
        starts += [start] * size
        ends += [start + reported["draw_service"].values[first]] * size
    found = [reported["time"].cumsum(), reported["wait"], reported["gap"].cumsum()]
    expected = [arrivals[:1000], starts[:1000] - arrivals[:1000], ends[:1000]]
    assert_allclose(np.array(found)[:, :1000], expected, atol=1e-9)
    assert path["admitted"].sum() == 1500 - least + 1


@given(st.integers(1, 4), st.integers(0, 3), st.sampled_from([0.01, 0.3, 0.6]))
def test_the_formulas_solve_the_chain(least, more, load):
    most = least + more

    def moves(state):
        served, waiting = state
        for (busy, queue), rate in (
            ((served, waiting + 1), load * most),
            ((0, waiting), served > 0),
        ):
            taken = min(queue, most) * (not busy and queue >= least)
            yield (busy + taken, min(queue - taken, 150)), float(rate)

    states, rates = explore((0, 0), moves)
    law, (served, waiting) = stationary(rates), np.transpose(states)
    found = BulkService(load * most, 1, least, most)
    assert found.wait * load * most == pytest.approx(law @ waiting, rel=1e-6)
    assert found.utilization == pytest.approx(law @ (served > 0), rel=1e-6)
    assert_allclose(found.number_pmf(9), np.bincount(served + waiting, law)[:9], atol=1e-8)


def test_large_batches_agree_with_the_chain_in_one_compile():
    metrics = ["wait", "batch_size", "utilization"]
    grid = {"least": [40, 200], "most": [200, math.inf]}
    result = plain(lambda least, most: model(least, most, 30), grid, metrics=metrics)
    assert result.attrs["compiles"] <= 1
    for name in metrics:
        assert_agrees(result, name)


def test_those_who_come_together_are_served_together():
    """Fives arrive as a Poisson process, so that whole groups queue as in M/M(1, 2)/1."""
    arrival = {"dist": "batch", "gap": Exponential(rate=1), "size": 5}
    system = mcq.Bulk(arrival=arrival, service=Exponential(mean=1), min_batch=3, max_batch=10)
    result = plain(system, metrics=["wait", "batch_size"], replications=128, length=32_000)
    groups = BulkService(1, 1, 1, 2)
    assert_agrees(result, "wait", groups.wait)
    assert_agrees(result, "batch_size", 5 * groups.batch_size)


@pytest.mark.usefixtures("quick_compiles")
def test_clockwork_over_a_horizon():
    """Arrivals at 1, 2, ...; threes are served from 3 to 5, 6 to 8, and so on."""
    laws = {"arrival": Deterministic(mean=1), "service": Deterministic(mean=2)}
    result = mcq.simulate(mcq.Bulk(**laws, min_batch=3), horizon=4.5, replications=2)
    assert result["wait"].item() == pytest.approx((2 + 1 + 0 + 2) / 4)
    assert result["utilization"].item() == pytest.approx(1.5 / 4.5)
    assert result["number"].item() == pytest.approx((3.5 + 2.5 + 1.5 + 0.5) / 4.5)


@pytest.mark.slow
def test_the_unit_of_time_changes_nothing():
    def tenths(unit):
        gaps, services = (Discrete(values=np.array(v) / 10 * unit) for v in ([1, 2], [1, 3, 7]))
        return mcq.Bulk(arrival=gaps, service=services, min_batch=2, max_batch=4)

    run = {"replications": 16, "length": 50_000, "common_random_numbers": True}
    metrics = ["wait_tail", "batch_size"]
    result = plain(tenths, {"unit": [1, 10, 60, 1 / 3600]}, metrics=metrics, **run)
    for name in metrics:
        assert_allclose(result[name], [result[name][0]] * 4, rtol=1e-9)


def test_a_load_of_one_is_unstable():
    assert "the load is 1 with full batches" in model(1, 3).instability()
    below = model(2, 3, 3 - 1e-8)
    assert below.instability() is None
    assert below.relaxation() < math.inf
    assert list(below.theory(Settings(), frozenset(below.metrics(Settings()))))


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ((5, 4), r"min_batch: 5 is above max_batch \(4\)"),
        ((0, 4), "min_batch: 0"),
        ((1, 2.5), "2.5"),
    ],
)
def test_bad_input(sizes, message):
    with pytest.raises(mcq.InputError, match=message):
        model(*sizes)
