"""Each formula against another route to the same value."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

from mcq.analytic import busy_periods, departures, queues
from mcq.distributions import Deterministic, Erlang, Exponential, Gamma, LogNormal

loads = st.floats(0.05, 0.95)


@given(loads)
def test_every_route_to_the_gaps_of_mm1_is_poisson(load):
    times, service = np.array([0.1, 1, 5]), Exponential(mean=1)
    for transform in (
        departures.mg1_gap_transform(load, service),
        departures.gm1_gap_transform(Exponential(rate=load), 1),
    ):
        np.testing.assert_allclose(
            departures.gap_tail(transform)(times), np.exp(-load * times), atol=1e-7
        )
    np.testing.assert_allclose(departures.mg1_autocorrelation(load, service, 20), 0, atol=1e-9)


@given(st.floats(0.05, 0.6), st.floats(0.05, 3))
def test_correlations_add_up_to_the_dispersion_of_the_arrivals(load, scv):
    correlations = departures.mg1_autocorrelation(load, Gamma(mean=1, scv=scv), 600)
    assert (1 + load**2 * (scv - 1)) * (1 + 2 * correlations.sum()) == pytest.approx(1, abs=1e-5)


def test_the_exact_dispersion_tends_to_the_heavy_traffic_limit():
    load, windows = 0.97, np.array([250, 1000])
    correlations = departures.mg1_autocorrelation(load, Deterministic(mean=1), 1000)
    index = departures.dispersion_for_intervals(1 - load**2, correlations)[windows - 1]
    np.testing.assert_allclose(index, departures.arrival_weight(load, 1, 0, windows), rtol=0.04)


@pytest.mark.parametrize("load", [0.1, 0.8, 0.99, 0.9999])
@pytest.mark.parametrize("time", [0.3, 5, 400])
def test_the_busy_period_of_mm1_has_its_bessel_density(load, time):
    def density(t):
        root = math.sqrt(load)
        return special.ive(1, 2 * root * t) * math.exp(-((1 - root) ** 2) * t) / (t * root)

    tail = 1 - integrate.quad(density, 0, time, limit=200, epsabs=1e-11)[0]
    assert busy_periods.mg1_tail(load, Exponential(mean=1), time) == pytest.approx(tail, abs=1e-7)


@pytest.mark.parametrize("service", [Erlang(mean=1, k=3), LogNormal(mean=1, scv=0.5)])
def test_the_busy_periods_transform_has_its_moments(service):
    s = 1e-3j + 1e-12
    logarithm = np.log(busy_periods.mg1_transform(0.5, service, np.array([s]))[0])
    mean = busy_periods.mg1_mean(0.5, service)
    assert -logarithm.imag / 1e-3 == pytest.approx(mean, rel=1e-4)
    assert -2e6 * logarithm.real / mean**2 == pytest.approx(
        busy_periods.mg1_scv(0.5, service), rel=1e-3
    )


def test_borels_law_has_the_mean_busy_period():
    tails = [busy_periods.md1_tail(2, 0.3, 0.3 * n) for n in range(400)]
    assert 0.3 * sum(tails) == pytest.approx(busy_periods.mg1_mean(2, Deterministic(mean=0.3)))


@pytest.mark.parametrize("time", [0, 0.4, 1, 2.5, 7.3])
def test_the_wait_of_md1_follows_erlangs_formula(time):
    terms = [
        (0.8 * (k - time)) ** k / math.factorial(k) * math.exp(0.8 * (time - k))
        for k in range(int(time) + 1)
    ]
    assert queues.md1_wait_tail(0.8, 1, time) == pytest.approx(1 - 0.2 * sum(terms), abs=1e-9)


def test_the_wait_of_md1_has_its_mean_in_heavy_traffic():
    solution = queues.mg1(0.99, Deterministic(mean=1))
    times = np.append(np.arange(0, 5, 0.05), np.arange(5, 800, 1.0))
    area = np.trapezoid([solution.wait_tail(t) for t in times], times)
    assert area == pytest.approx(solution.wait, rel=2e-4)


@given(loads, st.floats(0.01, 30))
def test_the_response_time_of_mm1_is_exponential_by_every_route(load, time):
    service = Exponential(mean=1)
    routes = queues.mm1(load, 1), queues.mg1(load, service), queues.gm1(Exponential(rate=load), 1)
    for solution in routes:
        assert solution.response_tail(time) == pytest.approx(math.exp((load - 1) * time), abs=1e-7)
