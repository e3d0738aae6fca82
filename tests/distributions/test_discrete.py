import json

import numpy as np
import pytest
from scipy import stats

import mcq
from mcq.distributions import Bernoulli, Binomial, Discrete, Geometric, Poisson
from mcq.distributions.base import parse_law
from tests.support import assert_agrees, plain

S = np.array([0, 0.01, 0.7, 0.2 + 3j])
LAWS = [
    (Bernoulli(p=0.3), stats.bernoulli(0.3)),
    (Binomial(n=6, p=0.8), stats.binom(6, 0.8)),
    (Binomial(n=10**7, p=0.5), stats.binom(10**7, 0.5)),
    (Geometric(p=0.2), stats.geom(0.2, loc=-1)),
    (Geometric(p=0.001, start=1), stats.geom(0.001)),
    (Poisson(mean=0.01), stats.poisson(0.01)),
    (Poisson(mean=400), stats.poisson(400)),
    (
        Discrete(values=[7, 0, 2, 7, 9], probabilities=[0.1, 0.5, 0.3, 0.1, 0]),
        stats.rv_discrete(values=([0, 2, 7], [0.5, 0.3, 0.2])),
    ),
]


@pytest.mark.parametrize(("law", "truth"), LAWS, ids=lambda one: getattr(one, "dist", None))
def test_against_scipy(law, truth):
    x = mcq.sample(law, 500_000)
    k = np.arange(truth.ppf(1e-15), min(truth.ppf(1 - 1e-15) + 30, truth.support()[1]) + 1)
    assert np.isin(x, k[truth.pmf(k) > 0]).all()
    # The inequality of Dvoretzky, Kiefer and Wolfowitz, at 1e-4.
    found = np.searchsorted(np.sort(x), k, "right") / x.size
    assert abs(found - truth.cdf(k)).max() < np.sqrt(np.log(2e4) / 2 / x.size)
    for order in range(4):
        assert law.moment(order) == pytest.approx(truth.pmf(k) @ k**order, rel=1e-8)
    assert (law.mean, law.variance) == pytest.approx(truth.stats(), rel=1e-12)
    s = S / max(law.mean, 1)
    np.testing.assert_allclose(law.laplace(s), np.exp(-np.outer(s, k)) @ truth.pmf(k), rtol=1e-7)
    assert parse_law(json.loads(law.model_dump_json())) == law


@pytest.mark.parametrize(
    ("law", "value"),
    [
        (Bernoulli(p=0), 0),
        (Bernoulli(p=1, scale=1e-9), 1e-9),
        (Binomial(n=3, p=1), 3),
        (Geometric(p=1), 0),
        (Geometric(p=1, start=1, scale=0.1), 0.1),
        (Discrete(values=[0.1, 0.1, 0.1]), 0.1),
    ],
)
def test_certain_values_are_exact(law, value):
    assert set(mcq.sample(law, 100_000)) == {value}
    assert (law.mean, law.moment(2), law.variance) == (value, pytest.approx(value**2), 0)


def test_the_tail_reaches_rare_values():
    bounds, values = (table.values for table in Poisson(mean=3).sampler().params)
    last = np.flatnonzero(bounds)[-1]
    assert stats.poisson(3).sf(values[last]) < 2.0**-63
    np.testing.assert_allclose(bounds[:20] / 2.0**63, stats.poisson(3).sf(values[:20] - 1), 1e-6)


def test_common_random_numbers_order_the_variates():
    low, high = (mcq.sample(Poisson(mean=mean), 10_000) for mean in (400, 410))
    assert (low <= high).all()


def test_a_sweep_in_single_precision_compiles_once():
    def model(p):
        return mcq.Queue(arrival={"dist": "exponential", "mean": 6}, service=Binomial(n=6, p=p))

    result = plain(model, {"p": [0.2, 0.5]}, metrics=["wait"], dtype="float32")
    assert_agrees(result, "wait")
    assert result.attrs["compiles"] <= 1


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ({"dist": "poisson", "rate": 2}, 'rate: .*dist = "exponential"'),
        ({"dist": "poisson", "mean": 1e9}, "mean: .*limit"),
        ({"dist": "bernoulli", "p": 1.5}, "p: 1.5"),
        ({"dist": "binomial", "n": 2.5, "p": 0.5}, "n: 2.5"),
        ({"dist": "geometric", "p": 0}, "p: 0"),
        ({"dist": "geometric", "p": 0.5, "start": 2}, "start: 2"),
        ({"dist": "discrete", "values": [1, -2]}, r"values\[1\]"),
        ({"dist": "discrete", "values": [1, 2], "probabilities": [0.5, 0.6]}, "sum to 1.1"),
        ({"dist": "discrete", "values": [1, 2], "probabilities": [1]}, "1 entries for 2"),
    ],
)
def test_bad_input(table, said):
    with pytest.raises(mcq.InputError, match=said):
        parse_law(table)
