"""The solvers for the synchronous server, parallel servers and round robin."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

from mcq import InputError
from mcq.analytic import parallel_servers, queues, synchronous
from mcq.analytic.round_robin import ResponseCurve
from mcq.analytic.stationary import explore, stationary
from mcq.distributions import Hyperexponential

quick = settings(max_examples=20, deadline=None, derandomize=True)
loads = st.floats(0.02, 0.95)
rates = st.floats(0.1, 10)
policies = st.sampled_from(parallel_servers.POLICIES)


@pytest.mark.parametrize(
    ("capacity", "number", "throughput", "loss"),
    [(3, 1.284412, 0.400182, 0.199635), (10, 3.285008, 0.473630, 0.052740)],
)
def test_two_finite_buffers_match_an_independent_solution(capacity, number, throughput, loss):
    found = synchronous.finite([0.5, 0.5], 1, capacity)
    np.testing.assert_allclose(found.number, number, atol=5e-7, rtol=0)
    np.testing.assert_allclose(found.throughput, throughput, atol=5e-7, rtol=0)
    np.testing.assert_allclose(found.loss, loss, atol=5e-7, rtol=0)


@quick
@given(st.lists(rates, min_size=2, max_size=3), rates, st.integers(1, 7))
def test_every_buffer_admits_what_the_server_takes(arrivals, service, capacity):
    found = synchronous.finite(arrivals, service, capacity)
    np.testing.assert_allclose((1 - found.loss) * arrivals, found.throughput, rtol=1e-8)


def test_finite_buffers_settle_and_unbounded_ones_grow_like_the_root_of_time():
    late = synchronous.transient([0.5, 0.8], 1, 3, [0, 400], [3, 1])
    np.testing.assert_array_equal(late[:, 0].argmax(-1), [3, 1])
    np.testing.assert_allclose(late[:, 1], synchronous.finite([0.5, 0.8], 1, 3).number_pmf)
    early, later = synchronous.transient([0.5, 0.5], 1, 150, [100, 400])[0] @ np.arange(151)
    assert later - early == pytest.approx(math.sqrt(0.5 / math.pi) * (20 - 10), rel=0.02)


@quick
@given(loads, rates)
def test_the_thesis_is_right_for_its_substitute_queue(load, rate):
    mix = Hyperexponential(probabilities=[0.5, 0.5], rates=[rate, load * rate])
    hur, substitute = synchronous.hur(load * rate, rate), queues.mg1(load * rate, mix)
    np.testing.assert_allclose(hur.number_pmf(12), substitute.number_pmf(12), atol=1e-8)
    assert hur.number == pytest.approx((load**2 + 3) / (2 * (1 - load)))  # eq. 26
    assert hur.wait == pytest.approx(substitute.response - 1 / rate)  # eq. 28 against eq. 27


def whole_chain(arrival, speeds, policy, capacity):
    """States are the idle servers, longest idle first, and the number waiting."""

    def moves(state):
        idle, waiting = state
        by_speed = sorted(idle, key=lambda server: (-speeds[server], server))
        takers = {"random": idle, "longest_idle": idle[:1], "fastest": by_speed[:1]}[policy]
        for taker in takers:
            yield (tuple(i for i in idle if i != taker), 0), arrival / len(takers)
        if not idle and waiting + len(speeds) < capacity:
            yield ((), waiting + 1), arrival
        for server in set(range(len(speeds))) - set(idle):
            yield ((), waiting - 1) if waiting else ((*idle, server), 0), speeds[server]

    states, matrix = explore((tuple(range(len(speeds))), 0), moves)
    law = stationary(matrix)
    busy = [[server not in idle for server in range(len(speeds))] for idle, _ in states]
    return np.bincount([len(speeds) - len(idle) + n for idle, n in states], law), law @ busy


@quick
@given(rates, st.lists(rates, min_size=1, max_size=4), policies, st.integers(0, 5))
def test_parallel_servers_match_their_whole_chain(arrival, speeds, policy, room):
    capacity = len(speeds) + room
    found = parallel_servers.steady(arrival, speeds, policy, capacity)
    pmf, busy = whole_chain(arrival, speeds, policy, capacity)
    np.testing.assert_allclose(found.station.number_pmf(capacity + 1), pmf)
    np.testing.assert_allclose(found.utilization, busy)
    assert found.station.number == pytest.approx(pmf @ np.arange(capacity + 1))
    assert found.share.sum() == pytest.approx(1)


@pytest.mark.parametrize(("policy", "servers"), [("random", 256), ("fastest", 5)])
def test_equal_servers_are_mmc(policy, servers):
    found = parallel_servers.steady(0.9 * servers, [1] * servers, policy).station
    same = queues.mmc(0.9 * servers, 1, servers)
    assert (found.wait, found.number) == pytest.approx((same.wait, same.number))
    assert found.wait_tail(0.1) == pytest.approx(same.wait_tail(0.1))
    np.testing.assert_allclose(found.number_pmf(300), same.number_pmf(300))


def test_under_random_choice_more_load_can_shorten_the_response():
    light, heavier = (parallel_servers.steady(rate, [10, 1], "random") for rate in (0.1, 3))
    assert heavier.station.response < light.station.response


@pytest.mark.parametrize("policy", parallel_servers.POLICIES)
def test_parallel_servers_settle_in_time(policy):
    start, late = parallel_servers.transient(2, [1, 2.5, 0.5], policy, 6, [0, 200], 5)
    assert start[5] == pytest.approx(1)
    steady = parallel_servers.steady(2, [1, 2.5, 0.5], policy, 6)
    np.testing.assert_allclose(late, steady.station.number_pmf(7))


def test_a_long_job_under_round_robin():
    curve = ResponseCurve(0.7, 1, 2)
    assert curve.exact(20) == pytest.approx(62.863, abs=5e-4)
    assert curve.line(20) == pytest.approx(51.89, abs=5e-3)


@quick
@given(loads, rates, rates, st.floats(0, 3), st.floats(0.01, 3))
def test_the_curve_averages_correctly(load, service, quantum, low, width):
    curve, high = ResponseCurve(load * service, service, quantum), low + width

    def mean(function, low, high):
        def weighted(size):
            return function(size) * service * math.exp(-service * (size - low))

        return integrate.quad(weighted, low, high)[0] / -math.expm1(-service * (high - low))

    assert curve.exact_between(low, high) == pytest.approx(mean(curve.exact, low, high))
    assert curve.mean_size(low, high) == pytest.approx(mean(float, low, high))
    for function in (curve.exact, curve.line):
        assert mean(function, 0, math.inf) == pytest.approx(1 / service / (1 - load))


def test_bad_input():
    for call, message in [
        (lambda: ResponseCurve(1, 1, 2), "load"),
        (lambda: ResponseCurve(0.5, 1, 0), "quantum_rate"),
        (lambda: synchronous.hur(2, 1), "load"),
        (lambda: parallel_servers.steady(3, [1, 2], "random"), "load"),
        (lambda: parallel_servers.steady(1, [1, 2], "slowest"), "policy"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
