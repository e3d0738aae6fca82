"""Le Ny and Woodside's closed forms against the general ones, and their first table."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import mcq
from mcq.analytic import finite_source, queues, series
from mcq.analytic.inversion import invert_generating_function
from mcq.analytic.rendezvous import Server, interdeparture_transform
from mcq.distributions import Deterministic, Erlang, Exponential, LogNormal, Uniform
from mcq.models.case import table

ONE, ZERO = Exponential(mean=1), Deterministic(mean=0)
LOADS, CHANCES = st.floats(0.05, 0.95), st.floats(0.01, 0.99)
N = np.arange(12)


def as_printed(pmf):
    """The report counts the idle state as p(0, 1)."""
    return [pmf[0] + pmf[1], pmf[2]]


@given(LOADS, CHANCES)
def test_equations_3_and_4(load, share):
    mu1, mu2 = 1 / share, 1 / (1 - share)

    def first(z):
        return (
            mu1
            * (1 - load)
            * (mu2 - load * z)
            / ((mu1 + load * (1 - z)) * (mu2 - load * z) - mu2 * load)
        )

    transforms = first, lambda z: load / (mu2 - load * z) * first(z)
    found = Server(load, Exponential(rate=mu1), Exponential(rate=mu2)).phase_pmf(len(N))
    expected = [invert_generating_function(q, len(N)) for q in transforms]
    np.testing.assert_allclose(as_printed(found), expected, atol=1e-9)


@given(LOADS, CHANCES)
def test_equations_14_to_16(load, alpha):
    mu1 = 1 / (1 - alpha)
    fast, weight = load / (load + mu1), (mu1 - 1) / (load + mu1 - 1)
    first = (1 - load) * ((1 - weight) * load**N + weight * fast**N)
    second = (1 - load) * weight * (load ** (N + 1) - fast ** (N + 1))
    server = Server(load, Exponential(rate=mu1), ONE, alpha)
    np.testing.assert_allclose(as_printed(server.phase_pmf(len(N))), [first, second], atol=1e-9)
    np.testing.assert_allclose(server.number_pmf(len(N))[:-1], mu1 / load * first[1:], atol=1e-9)


def test_the_limits_without_either_phase():
    np.testing.assert_allclose(
        Server(0.6, ZERO, ONE).phase_pmf(12)[1:], [0 * N, 0.4 * 0.6 ** (N + 1)], atol=1e-10
    )
    s = np.array([0.3, 2 + 5j])
    np.testing.assert_allclose(interdeparture_transform(0.6, ONE, ONE, 0)(s), 0.6 / (0.6 + s))
    service = Uniform(low=0, high=2)
    assert Server(0.6, service, ZERO).departure_scv == pytest.approx(
        queues.mg1(0.6, service).departure_scv
    )


@pytest.mark.parametrize("vacation", [None, Erlang(k=3, mean=0.8)])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_densities_and_laws_have_the_stated_moments(vacation, unit):
    away = vacation and Erlang(k=3, mean=vacation.mean * unit)
    server = Server(0.7 / unit, Erlang(k=2, mean=0.5 * unit), Exponential(mean=unit), 0.4, away)
    t = np.linspace(1e-9, 45, 2001)
    density = server.interdeparture_density(t * unit) * unit
    moments = [integrate.simpson(density * t**k, x=t) * unit**k for k in range(3)]
    np.testing.assert_allclose(moments, [1, *server.interdeparture_moments], rtol=1e-4)
    pmf = server.phase_pmf(100)
    np.testing.assert_allclose(pmf.sum(1), [0.37, 0.35, 0.28], atol=1e-8)
    assert pmf.sum(0) @ np.arange(100) == pytest.approx(server.number)


def test_the_departures_variability_with_a_law_that_has_no_closed_transform():
    """Equation 8 gives E[D²] through E[X | no arrival during X] of the second phase X."""
    density = stats.lognorm(math.sqrt(math.log(3)), scale=0.5 / math.sqrt(3))
    none, weighted = (density.expect(lambda x, k=k: x**k * math.exp(-0.6 * x)) for k in (0, 1))
    square = 1.75 + 0.8 / 0.6 * (weighted / none + 1 / 0.6 + 0.5)
    server = Server(0.6, Exponential(mean=0.5), LogNormal(mean=0.5, scv=2))
    assert server.departure_scv == pytest.approx(0.36 * square - 1, rel=1e-7)


@pytest.mark.parametrize("row", table("finite_source", "rendezvous_finite_source"))
def test_table_1(row):
    alpha, rate = float(row["alpha"]), float(row["think_rate"])
    found = (
        finite_source.rendezvous(12, rate, 1, 1 - alpha, alpha),
        finite_source.markovian(12, rate, 1 - alpha),
    )
    expected = [float(row[f"recomputed_{kind}"]) for kind in ("exact", "approx")]
    np.testing.assert_allclose([one.throughput for one in found], expected, atol=5.1e-7)


@given(st.integers(1, 40), st.floats(0.01, 3))
def test_the_finite_source_solvers_meet_at_an_exponential_server(population, rate):
    expected = finite_source.markovian(population, rate, 1)
    for found in (
        finite_source.general_service(population, rate, ONE),
        finite_source.rendezvous(population, rate, 1, math.inf),
    ):
        assert (found.throughput, found.number) == pytest.approx(
            (expected.throughput, expected.number)
        )


def test_a_large_population_sees_an_open_server():
    found = finite_source.rendezvous(5000, 0.5 / 5000, 2, 1, 0.6, 3).phase_pmf[:, :8]
    server = Server(0.5, Exponential(rate=2), ONE, 0.6, Exponential(rate=3))
    np.testing.assert_allclose(found, server.phase_pmf(8), atol=3e-4)


def test_qna_passes_the_variability_on():
    stations = [
        mcq.Queue(service=Deterministic(mean=1)),
        mcq.Queue(service=ONE),
        mcq.Queue(service=ONE, capacity=3),
    ]
    first, second = series.qna(0.8, 1, stations)
    assert first == pytest.approx((2, 3, 0.36))
    assert second.departure_scv == pytest.approx(0.64 + 0.36 * 0.36)
    assert second.wait == pytest.approx(4 * 0.68 * math.exp(-2 * 0.2 * 0.64**2 / (3 * 0.8 * 1.36)))


def test_the_time_through_two_equal_stations_is_erlang():
    assert series.markovian_tail(0.5, [1, 1], 3) == pytest.approx(2.5 * math.exp(-1.5))


def test_overload_is_refused():
    with pytest.raises(mcq.InputError, match="no steady state"):
        Server(0.6, ONE, ONE)
