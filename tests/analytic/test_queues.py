import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from mcq.analytic import approximations, queues
from mcq.analytic.stationary import stationary
from mcq.distributions import Deterministic, Erlang, Exponential, Gamma


def generator(arrival, service, servers, capacity):
    down = service * np.minimum(np.arange(1, capacity + 1), servers)
    rates = np.diag(np.full(capacity, float(arrival)), 1) + np.diag(down, -1)
    return rates - np.diag(rates.sum(1))


@given(st.floats(0.05, 20), st.integers(1, 8), st.integers(0, 12))
def test_mmck_is_the_stationary_law_of_its_chain(rate, servers, room):
    law = stationary(generator(rate, 1.3, servers, servers + room))
    found = queues.mmck(rate, 1.3, servers, servers + room)
    np.testing.assert_allclose(found.number_pmf(len(law)), law, rtol=1e-9)
    assert found.number == pytest.approx(law @ np.arange(len(law)))
    assert found.loss == pytest.approx(law[-1])


@pytest.mark.parametrize(("servers", "load"), [(1, 0.9), (3, 0.5), (2000, 0.99), (10_000, 0.3)])
def test_mmc_is_the_limit_of_mmck_also_for_many_servers(servers, load):
    free, bounded = (
        queues.mmc(load * servers, 1, servers),
        queues.mmck(load * servers, 1, servers, servers + 6000),
    )
    assert free.wait == pytest.approx(bounded.wait, rel=1e-8, abs=1e-300)
    assert free.wait_tail(0.1) == pytest.approx(bounded.wait_tail(0.1), rel=1e-8, abs=1e-300)
    np.testing.assert_allclose(
        free.number_pmf(servers + 9), bounded.number_pmf(servers + 9), atol=1e-11
    )


def test_heavy_overload_does_not_overflow():
    assert queues.mmck(50, 1, 5, 20_000).throughput == pytest.approx(5)
    assert queues.erlang_loss(2e4, 1, 10_000).loss == pytest.approx(queues.erlang_b(10_000, 2e4))


def test_textbook_values():
    assert queues.erlang_b(10, 5) == pytest.approx(0.018385, abs=1e-6)
    assert queues.erlang_c(2, 1) == pytest.approx(1 / 3)
    assert queues.mg1(0.5, Deterministic(mean=1)).wait == pytest.approx(0.5)
    assert queues.gm1(Deterministic(mean=2), 1).wait_tail(0) == pytest.approx(0.2031879, abs=1e-7)
    np.testing.assert_allclose(queues.mg_inf(3, 2).number_pmf(20), stats.poisson(6).pmf(range(20)))


@pytest.mark.parametrize("load", [0.01, 0.6, 0.999])
def test_the_general_solutions_reduce_to_mm1(load):
    truth = queues.mm1(load, 1)
    for found in (queues.mg1(load, Gamma(mean=1, scv=1)), queues.gm1(Exponential(rate=load), 1)):
        assert found.wait == pytest.approx(load / (1 - load), rel=1e-8)
        assert found.departure_scv == pytest.approx(1)
        np.testing.assert_allclose(
            found.number_pmf(9), (1 - load) * load ** np.arange(9), atol=1e-9
        )
        for t in (0.3, truth.response, 4 * truth.response):
            assert found.response_tail(t) == pytest.approx(math.exp(-(1 - load) * t), abs=1e-6)
            assert truth.response_tail(t) == pytest.approx(math.exp(-(1 - load) * t))


@pytest.mark.parametrize(
    ("rate", "initial", "time"), [(0.7, 0, 3), (1, 4, 10), (1.5, 2, 30), (0.2, 30, 0.01), (9, 0, 5)]
)
def test_the_transient_law_solves_the_forward_equations(rate, initial, time):
    truth = linalg.expm(generator(rate, 1, 1, 300) * time)[initial]
    found = queues.mm1_transient(rate, 1, time, initial)
    np.testing.assert_allclose(np.pad(found, (0, 301))[:301], truth, atol=1e-9)


def test_the_approximations():
    exact = queues.gm1(Erlang(k=2, rate=0.8), 1).wait
    assert approximations.kingman(0.8, 1, 0.5, 1) == pytest.approx(3)
    assert approximations.kraemer_langenbach_belz(0.8, 1, 0.5, 1) == pytest.approx(
        3 * math.exp(-1 / 36)
    )
    assert exact < approximations.kraemer_langenbach_belz(0.8, 1, 0.5, 1) < 3
    assert approximations.allen_cunneen(0.8, 2, 1, 1, 5) == pytest.approx(
        queues.mmc(2, 0.5, 5).wait
    )
