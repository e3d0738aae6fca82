"""Fork-join: the kernel against branches on a clock, and against theory."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mcq
from mcq.analytic import fork_join
from mcq.distributions import Discrete, Exponential, LogNormal, Pareto
from mcq.models.fork_join.kernel import in_order
from mcq.schema.settings import Settings
from tests.support import assert_agrees, plain


def model(branches, needed=None, rate=0.5, service=None):
    laws = {"arrival": Exponential(rate=rate), "service": service or Exponential(mean=1)}
    return mcq.ForkJoin(**laws, branches=branches, needed=needed)


@pytest.mark.parametrize(("branches", "needed"), [(3, 3), (5, 1), (19, 7)])
@pytest.mark.usefixtures("quick_compiles")
def test_the_kernel_follows_a_plain_loop(branches, needed):
    system = model(branches, needed, 0.8, LogNormal(mean=1, scv=2))
    path = mcq.trace(system, 500, initial=[2]).isel(replication=0)
    free, now, rows = [0.0] * branches, 0.0, []
    draws = zip(path["draw_arrival"].values, path["draw_service"].values, strict=True)
    for customer, (gap, tasks) in enumerate(draws):
        now += gap * (customer >= 2)
        starts = [max(time, now) for time in free]
        free = [start + task for start, task in zip(starts, tasks, strict=False)]
        leaves = sorted(free)[needed - 1]
        rows.append((min(starts) - now, leaves - now, np.mean(free) - now, leaves))
    found = [path["wait"], path["response"], path["branch_response"], path["gap"].cumsum()]
    assert_allclose(found, np.transpose(rows), atol=1e-9)


@given(st.lists(st.integers(0, 9), min_size=8, max_size=8))
def test_the_sorting_network_sorts(values):
    assert in_order(np.array(values, np.float32)[:, None]).ravel().tolist() == sorted(values)


def test_known_values():
    assert fork_join.two_branches(0.5, 1) == 2.875
    assert fork_join.nelson_tantawi(0.5, 1, 4) == pytest.approx(3.790, abs=5e-4)
    result = plain(model, {"branches": [3, 4]}, metrics=["response", "branch_response"])
    assert result.attrs["compiles"] <= 1
    assert "response_exact" not in result
    assert_agrees(result.sel(branches=4), "response", 3.842, truth_se=0.0015)
    assert_agrees(result, "branch_response", [2, 2])


def test_a_process_over_a_horizon_keeps_every_branch_as_busy_as_one_queue():
    arrival = {"dist": "schedule", "rates": [1.5, 0.2], "durations": 3}
    laws = {"arrival": arrival, "service": Exponential(mean=1)}
    run = {"horizon": 6, "by_time": 2, "initial": [1]}
    metrics = ["branch_response", "utilization"]
    result = plain(mcq.ForkJoin(**laws, branches=3), metrics=metrics, replications=32768, **run)
    one = plain(mcq.Queue(**laws), metrics=["response", "utilization"], replications=8192, **run)
    assert_agrees(result, "branch_response", one["response"], truth_se=one["response_se"].values)
    assert_agrees(result, "utilization", one["utilization_exact"])


@pytest.mark.usefixtures("quick_compiles")
@pytest.mark.slow
def test_the_unit_of_time_changes_nothing():
    def tenths(unit):
        gaps, tasks = (Discrete(values=np.arange(1, n) / 10 * unit) for n in (5, 4))
        return mcq.ForkJoin(arrival=gaps, service=tasks, branches=2)

    run = {"replications": 16, "length": 8192, "common_random_numbers": True}
    result = plain(tenths, {"unit": [1, 10, 60, 1 / 3600]}, metrics=["wait_tail"], **run)
    assert_allclose(result["wait_tail"], [result["wait_tail"][0]] * 4, rtol=1e-9)


def test_spare_branches_tame_a_heavy_tail():
    def tails(needed):
        system = model(3, needed, service=Pareto(mean=1, shape=1.8))
        return system.heavy_tails(["response", "branch_response"])

    assert tails(3) == {"response": "mean", "branch_response": "mean"}
    assert tails(2) == {"response": "variance", "branch_response": "mean"}


def test_a_load_of_one_is_unstable():
    assert "each branch has load 1;" in model(2, rate=1).instability()
    below = model(2, rate=1 - 1e-9)
    assert below.instability() is None
    assert below.relaxation() < math.inf
    assert list(below.theory(Settings(), frozenset(below.metrics(Settings()))))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((2, 3), r"needed: 3 is above branches \(2\)"), ((0,), "branches: 0"), ((2000,), "1024")],
)
def test_bad_input(arguments, message):
    with pytest.raises(mcq.InputError, match=message):
        model(*arguments)
