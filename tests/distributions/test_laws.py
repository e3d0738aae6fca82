import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import mcq
from mcq.distributions import (
    Deterministic,
    Erlang,
    Exponential,
    Gamma,
    Hyperexponential,
    LogNormal,
    Mixture,
    Pareto,
    Sum,
    Uniform,
    Weibull,
)
from mcq.distributions.base import parse_law
from mcq.distributions.light import gamma_polynomial

WITH_TWINS = [
    (Exponential(rate=4), stats.expon(scale=0.25)),
    (Erlang(k=3, mean=2), stats.gamma(3, scale=2 / 3)),
    (Gamma(scv=0.01, mean=2), stats.gamma(100, scale=0.02)),
    (Gamma(scv=3, mean=2), stats.gamma(1 / 3, scale=6)),
    (LogNormal(scv=2, mean=3), stats.lognorm(math.sqrt(math.log(3)), scale=3 / math.sqrt(3))),
    (LogNormal(scv=0.02, mean=1), stats.lognorm(math.sqrt(math.log(1.02)), scale=1.02**-0.5)),
    (Weibull(shape=0.5, mean=2), stats.weibull_min(0.5)),
    (Weibull(shape=4, mean=math.gamma(1.25)), stats.weibull_min(4)),
    (Pareto(shape=5, scale=2), stats.pareto(5, scale=2)),
    (Uniform(low=1, high=3), stats.uniform(1, 2)),
    (
        Sum(components=[Exponential(mean=1), Erlang(k=2, mean=2), Deterministic(mean=1)]),
        stats.gamma(3, loc=1),
    ),
    (
        Mixture(
            components=[Uniform(low=0, high=1), Uniform(low=1, high=4)], probabilities=[0.25, 0.75]
        ),
        stats.uniform(0, 4),
    ),
]
OTHERS = [
    Hyperexponential(mean=2, scv=6),
    Hyperexponential(probabilities=[0.2, 0.5, 0.3], rates=[1, 2, 9]),
]
LAWS = [law for law, _ in WITH_TWINS] + OTHERS
twins = pytest.mark.parametrize(
    ("law", "twin"),
    WITH_TWINS,
    ids=lambda law: getattr(law, "dist", "") if isinstance(getattr(law, "dist", 0), str) else "",
)


@twins
def test_samples_follow_the_law(law, twin):
    assert stats.kstest(mcq.sample(law, 200_000, seed=5), twin.cdf).pvalue > 1e-4


@twins
def test_moments(law, twin):
    for k in (1, 2, 3):
        assert law.moment(k) == pytest.approx(twin.moment(k), rel=1e-9)
    assert law.scv == pytest.approx(twin.var() / twin.mean() ** 2)
    assert law.rate == pytest.approx(1 / twin.mean())


@twins
def test_the_transform_at_real_and_complex_arguments(law, twin):
    def direct(s):
        def integrand(u):
            return np.exp(-s * twin.ppf(u))

        return integrate.quad_vec(integrand, 0, 1, epsabs=1e-9)[0]

    s = np.array([0, 0.01, 2, 0.5 + 3j, 1 - 12j]) / law.mean
    np.testing.assert_allclose(law.laplace(s), direct(s), atol=1e-8)
    assert np.isrealobj(law.laplace(1.0))


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist)
def test_sample_means_and_the_stored_form(law):
    values = mcq.sample(law, 2_000_000, seed=6)
    for function, truth in (
        (values, law.mean),
        (np.exp(-values / law.mean), law.laplace(1 / law.mean)),
    ):
        se = function.std() / math.sqrt(function.size)
        assert se < 0.002 * truth
        assert abs(function.mean() - truth) < 4.5 * se
    assert parse_law(json.loads(law.model_dump_json())).moment(2) == pytest.approx(law.moment(2))


@pytest.mark.parametrize("shape", [1, 1.0001, 1.5, 2, 7.3, 100, 1e6])
def test_the_gamma_polynomial_has_the_right_moments(shape):
    z = np.linspace(-6.5, 6.5, 20_001)
    x = (
        np.polynomial.polynomial.polyval(z / 6.5, gamma_polynomial(shape).astype(float)).clip(0)
        ** 3
    )
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    assert weights @ x == pytest.approx(1, rel=3e-7)
    assert weights @ x**2 == pytest.approx(1 + 1 / shape, rel=1e-6)
    if shape <= 100:
        assert np.abs(special.gammainc(shape, shape * x) - special.ndtr(z)).max() < 1e-6


def test_constants_stay_exact_inside_a_mixture():
    law = Mixture(
        components=[Deterministic(mean=0.1), Deterministic(mean=0.3)], probabilities=[0.5, 0.5]
    )
    assert set(mcq.sample(law, 1000).tolist()) == {0.1, 0.3}


@given(st.floats(1e-9, 1e9), st.floats(1, 1e4))
def test_mean_and_scv_are_what_was_asked_for(mean, scv):
    for law in (Gamma, LogNormal, Hyperexponential):
        made = law(mean=mean, scv=scv)
        assert made.moment(1) == pytest.approx(mean)
        assert made.squared_cv == pytest.approx(scv)


def test_pareto_moments_become_infinite():
    assert Pareto(shape=2, mean=1).variance == math.inf
    assert Pareto(shape=0.9, scale=1).mean == math.inf


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"dist": "uniform", "low": 2, "high": 1}, "high: 1 is not above low"),
        ({"dist": "pareto", "shape": 1, "mean": 1}, "shape: 1 makes the mean infinite"),
        ({"dist": "pareto", "shape": 2, "mean": 1, "scale": 1}, "both scale"),
        ({"dist": "hyperexponential", "mean": 1, "scv": 0.5}, "scv: 0.5"),
        ({"dist": "hyperexponential", "probabilities": [0.5, 0.4], "rates": [1, 2]}, "sum to 0.9"),
        (
            {"dist": "hyperexponential", "probabilities": [1], "rates": [1], "mean": 1},
            "remove `mean`",
        ),
        ({"dist": "erlang", "mean": 1, "k": 1.5}, "k: 1.5"),
        ({"dist": "sum", "components": []}, "at least 1"),
        ({"dist": "sum", "components": Exponential(mean=1)}, "components: is a single table"),
        (
            {"dist": "sum", "components": [{"dist": "exponential", "mean": -1}]},
            r"components\[0\].mean: -1",
        ),
    ],
)
def test_bad_laws(table, words):
    with pytest.raises(mcq.InputError, match=words):
        parse_law(table)


def test_nesting_is_limited():
    table = {"dist": "exponential", "mean": 1}
    for _ in range(50):
        table = {"dist": "sum", "components": [table]}
    with pytest.raises(mcq.InputError, match="over 8 deep"):
        parse_law(table)
