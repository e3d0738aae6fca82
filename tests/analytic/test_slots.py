"""The solvers of the slotted models, against chains that are built state by state."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcq.analytic import contention, slotted
from mcq.analytic.stationary import explore, stationary
from mcq.models.case import table

quick = settings(max_examples=20, derandomize=True, deadline=None)
chances = st.floats(0.02, 0.98)


def every_queue(access, capacity, arrival, start):
    def moves(lengths):
        active = [i for i, length in enumerate(lengths) if length]
        each = access[len(active) - 1] if active else 0
        for winner, chance in [(None, 1 - each * len(active)), *((i, each) for i in active)]:
            for arrivals in itertools.product((0, 1), repeat=len(lengths)):
                after = tuple(
                    n + (a and n < capacity) - (i == winner)
                    for i, (n, a) in enumerate(zip(lengths, arrivals, strict=True))
                )
                yield after, chance * math.prod(arrival if a else 1 - arrival for a in arrivals)

    states, steps = explore(start, moves)
    return np.array(states), steps.toarray()


@quick
@given(st.lists(chances, min_size=1, max_size=3), st.integers(1, 4), chances)
def test_counting_queues_by_length_is_exact(used, capacity, arrival):
    access, start = np.array(used) / np.arange(1, len(used) + 1), (capacity, 0, 1)[: len(used)]
    states, steps = every_queue(access, capacity, arrival, start)
    shares = (states[..., None] == np.arange(capacity + 1)).mean(axis=1)
    found = contention.exact(access, capacity, arrival)
    np.testing.assert_allclose(found.number_pmf, stationary(steps) @ shares, rtol=1e-9)
    assert found.throughput == pytest.approx(len(used) * arrival * (1 - found.loss))
    later = contention.transient(access, capacity, arrival, start, [3])[0]
    np.testing.assert_allclose(later, np.linalg.matrix_power(steps, 3)[0] @ shares, atol=1e-12)


def test_the_tables_are_matched_to_their_digits():
    def system(row):
        return int(row["queues"]), row["access"], float(row["arrival_probability"])

    for (queues, rule, arrival), rows in itertools.groupby(
        table("contention", "contention"), system
    ):
        access = [0.1] * queues if rule == "0.1" else getattr(contention, rule)(queues)
        right, near = (f(access, 3, arrival) for f in (contention.exact, contention.tagged_queue))
        for row in rows:
            assert f"{getattr(right, row['metric']):.6f}" == row["recomputed_exact"]
            printed = pytest.approx(float(row["printed_approx"]), rel=3e-4)
            assert getattr(near, row["metric"]) == printed


@pytest.mark.parametrize(("queues", "capacity"), [(12, 1), (1, 6)])
def test_the_approximation_is_exact_where_it_assumes_nothing(queues, capacity):
    given = 0.7 * contention.aloha(queues), capacity, 0.3 / queues
    near, right = contention.tagged_queue(*given), contention.exact(*given)
    np.testing.assert_allclose(near.number_pmf, right.number_pmf, rtol=1e-9)


def test_long_queues_approach_the_unbounded_formula():
    found, limit = contention.exact([1, 0.5], 30, 0.3), contention.unbounded([1, 0.5], 0.3)
    assert (found.number, found.response) == pytest.approx((limit["number"], limit["response"]))


def test_an_iteration_that_does_not_converge_gives_no_number():
    with pytest.raises(ArithmeticError, match="did not converge in 3 rounds"):
        contention.tagged_queue(contention.aloha(10), 3, 0.05, iterations=3)


@quick
@given(chances, chances, st.integers(1, 6))
def test_the_slotted_laws_solve_both_chains(arrival, service, capacity):
    arrive = np.diag([1 - arrival] * capacity + [1]) + np.diag([arrival] * capacity, 1)
    leave = np.diag([1] + [1 - service] * capacity) + np.diag([service] * capacity, -1)
    found = slotted.equilibrium(arrival, service, capacity)
    np.testing.assert_allclose(found.number_edge_pmf, stationary(arrive @ leave), rtol=1e-9)
    np.testing.assert_allclose(found.number_pmf, stationary(leave @ arrive), rtol=1e-9)
    assert found.throughput == pytest.approx(service * found.number_pmf[1:].sum())
    assert found.number == pytest.approx(found.number_pmf @ np.arange(capacity + 1))
    for wait, mean in ((True, found.wait), (False, found.response)):
        tail = slotted.delay_tail(arrival, service, capacity, np.arange(2000), wait=wait)
        assert tail.sum() == pytest.approx(mean, abs=1e-9)
        slots = slotted.delay_quantile(arrival, service, capacity, [0.3141, 0.987], wait=wait)
        assert slots.tolist() == [(tail > 0.6859).sum(), (tail > 0.013).sum()]
    centre, edge = slotted.transient(arrival, service, capacity, 1, [4])
    known = np.linalg.matrix_power(arrive @ leave, 4)[1]
    np.testing.assert_allclose(edge[0, : capacity + 1], known, atol=1e-12)
    np.testing.assert_allclose(centre[0, : capacity + 1], known @ arrive, atol=1e-12)


def test_the_unbounded_slotted_queue_is_the_limit_of_large_buffers():
    found, large = slotted.equilibrium(0.4, 0.5, levels=201), slotted.equilibrium(0.4, 0.5, 200)
    for ours, theirs in zip(found, large, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
    assert found.number == pytest.approx(0.4 * 0.6 / 0.1)
    assert found.departure_scv == pytest.approx(0.6)  # the departures are Bernoulli too
    for wait in (True, False):
        tails = [slotted.delay_tail(0.4, 0.5, k, [0, 2.5, 9], wait=wait) for k in (None, 200)]
        np.testing.assert_allclose(*tails)
