from fractions import Fraction
from math import gcd

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse, stats

from mcq import InputError
from mcq.analytic import birth_death, chains, queues
from mcq.analytic.stationary import stationary

quick = settings(max_examples=30, derandomize=True, deadline=None)
seeds = st.integers(0, 10**6)


def random_steps(seed, count, density):
    rng = np.random.default_rng(seed)
    steps = rng.random((count, count)) * (rng.random((count, count)) < density)
    steps[np.arange(count), rng.integers(count, size=count)] += 0.5
    return steps / steps.sum(axis=1, keepdims=True)


@quick
@given(seeds, st.integers(1, 9))
def test_classes_and_periods_match_their_definitions(seed, count):
    steps = random_steps(seed, count, 0.08)
    powers = np.array([np.linalg.matrix_power(steps, n) > 0 for n in range(3 * count + 1)])
    reach = powers.any(axis=0)
    found = chains.classes(steps)
    assert sorted(state for each in found for state in each.states) == list(range(count))
    for each in found:
        i = each.states[0]
        assert each.states == tuple(np.flatnonzero(reach[i] & reach[:, i]))
        assert each.closed == (reach[i].sum() == len(each.states))
        assert each.period == gcd(*np.flatnonzero(powers[:, i, i]))


@quick
@given(seeds, st.integers(1, 9))
def test_the_long_run_law_is_the_limit_of_the_lazy_chain(seed, count):
    steps = random_steps(seed, count, 0.08)
    limit = np.linalg.matrix_power((steps + np.eye(count)) / 2, 2**20)
    for start in range(count):
        np.testing.assert_allclose(chains.long_run_law(steps, start), limit[start], atol=1e-8)


def test_the_gambler_is_ruined_with_the_classical_odds():
    steps = birth_death.matrix([0, 0.4, 0.4, 0.4], [0.6, 0.6, 0.6, 0], discrete=True)
    wins = (1 - 1.5**2) / (1 - 1.5**4)
    np.testing.assert_allclose(chains.long_run_law(steps, 2), [1 - wins, 0, 0, 0, wins])
    with pytest.raises(InputError, match=r"\{0\} \(closed\), \{4\} \(closed\), \{1 to 3\} \(trans"):
        chains.stationary_law(steps)


@pytest.mark.parametrize("count", [1, 64, 65, 66, 200])
def test_the_stationary_law_balances(count):
    rates = random_steps(count, count, 0.05) + np.roll(np.eye(count), 1, axis=1)
    law = chains.stationary_law(rates)
    np.testing.assert_allclose(law @ rates, law * rates.sum(axis=1), rtol=1e-12)
    assert law.sum() == pytest.approx(1)


def test_tiny_probabilities_survive_a_thousand_states():
    rates = birth_death.matrix([1] * 999, [2] * 999)
    np.testing.assert_allclose(stationary(rates.toarray()), 0.5 ** np.arange(1, 1001), rtol=1e-11)
    np.testing.assert_allclose(stationary(rates), 0.5 ** np.arange(1, 1001), atol=1e-12)


@pytest.mark.parametrize("solver", ["_by_steps", "_by_squares"])
def test_transient_laws_match_the_matrix_exponential_and_power(solver, monkeypatch):
    other = {"_by_steps": "_by_squares", "_by_squares": "_by_steps"}[solver]
    monkeypatch.setattr(chains, other, getattr(chains, solver))
    steps, times = random_steps(1, 7, 0.2), [40.5, 0, 0.3, 3, 3]
    generator = 3 * (steps - np.eye(7))
    np.testing.assert_allclose(
        chains.transient_law(generator, 2, times, discrete=False),
        [linalg.expm(generator * t)[2] for t in times],
        atol=1e-13,
    )
    np.testing.assert_allclose(
        chains.transient_law(steps, np.full(7, 1 / 7), times, discrete=True),
        [np.linalg.matrix_power(steps, int(t)).mean(axis=0) for t in times],
        atol=1e-13,
    )


def test_a_stiff_chain_is_followed_to_far_times():
    rates = [[0, 1e3, 0], [1e3, 0, 2e-9], [0, 0, 0]]
    law = chains.transient_law(rates, 0, [1, 1e9], discrete=False)
    np.testing.assert_allclose(law[:, 2], [1e-9 * (1 - 1 / 2e3), 1 - np.exp(-1)], rtol=1e-6)


def test_a_periodic_chain_has_no_limit():
    urn = birth_death.matrix([1, 0.75, 0.5, 0.25], [0.25, 0.5, 0.75, 1], discrete=True)
    law = stats.binom.pmf(range(5), 4, 0.5)
    assert chains.period(urn) == 2
    np.testing.assert_allclose(chains.stationary_law(urn), law)
    far = chains.transient_law(urn, 0, [10**9, 10**9 + 1], discrete=True)
    np.testing.assert_allclose(far, law * [[2, 0, 2, 0, 2], [0, 2, 0, 2, 0]], atol=1e-12)


def test_the_jump_chain_and_its_stays():
    steps, stays = chains.jump_chain([[-4, 1, 3], [2, 0, 0], [0, 0, 0]])
    assert steps.tolist() == [[0, 0.25, 0.75], [1, 0, 0], [0, 0, 1]]
    assert stays.tolist() == [0.25, 0.5, np.inf]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: chains.classes([[0, 1], [1]]), "not a square matrix"),
        (lambda: chains.classes([[0, -1], [1, 0]]), "negative"),
        (lambda: chains.period(np.eye(20)), "and 12 more"),
        (lambda: chains.transient_law(np.eye(2), 2, [1], discrete=True), "start: 2"),
        (lambda: chains.transient_law(np.eye(2), 0, [-1], discrete=True), "times"),
        (lambda: chains.transient_law([[0, 2], [1, 0]], 0, [1], discrete=True), "sums to 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_law_out_of_reach_is_refused():
    ring = sparse.eye_array(10_000, k=1)
    with pytest.raises(ArithmeticError, match="out of reach"):
        chains.transient_law(ring, 0, [1e12], discrete=False)


@quick
@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), min_size=1, max_size=8))
def test_birth_death_laws_match_exact_arithmetic(moves):
    weights = [Fraction(1)]
    for birth, death in moves:
        weights.append(weights[-1] * birth / death)
    found = birth_death.equilibrium(*zip(*moves, strict=True))
    np.testing.assert_allclose(found.law, [float(w / sum(weights)) for w in weights], rtol=1e-12)


def test_an_unbounded_chain_is_the_mm2_queue():
    found = birth_death.equilibrium([1.5, 1.5], [1, 2], unbounded=True)
    assert found.number == pytest.approx(2 * 0.75 / (1 - 0.75**2))
    assert (found.throughput, found.departure_scv) == pytest.approx((1.5, 1))  # Burke
    assert found.pmf(200).sum() == pytest.approx(1)
    with pytest.raises(ArithmeticError, match="unstable"):
        birth_death.equilibrium([1], [1], unbounded=True)


@pytest.mark.parametrize("rate", [0.6, 1.0, 1.7])
def test_an_unbounded_chain_in_time_is_the_mm1_queue(rate):
    law = birth_death.transient([rate], [1], 4, [60], unbounded=True)[0]
    known = queues.mm1_transient(rate, 1, 60, 4)
    assert law @ np.arange(len(law)) == pytest.approx(known @ np.arange(len(known)), rel=1e-8)


def test_the_relaxation_time_sees_a_deep_second_well():
    assert birth_death.relaxation_time([0.81], [1], unbounded=True) == pytest.approx(100, rel=0.1)
    assert birth_death.relaxation_time([1] * 20 + [2] * 20, [2] * 20 + [1] * 20) > 2**20
