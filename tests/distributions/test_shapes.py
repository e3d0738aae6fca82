"""The normal, triangular, phase-type and SciPy laws, and the other ways to give a spread."""

import json

import numpy as np
import pytest
from scipy import stats

import mcq
from mcq import distributions as d
from tests.support import limit

CHAIN = d.PhaseType(initial=[1, 0, 0], generator=[[-2, 2, 0], [0, -2, 2], [0, 0, -2]])
TWINS = [
    (d.Normal(mean=1, sd=0.8), stats.truncnorm(-1.25, np.inf, 1, 0.8)),
    (d.Triangular(low=1, mode=2, high=5), stats.triang(0.25, 1, 4)),
    (d.Triangular(low=0, mode=0, high=1), stats.triang(0)),
    (CHAIN, stats.gamma(3, scale=0.5)),
    (d.SciPyLaw(frozen=stats.fisk(7, scale=2)), stats.fisk(7, scale=2)),
    (d.LogNormal(mu=-1, sigma=0.5), stats.lognorm(0.5, scale=np.exp(-1))),
    (d.Gamma(mean=3, sd=1.5), stats.gamma(4, scale=0.75)),
]


@pytest.mark.parametrize(("law", "twin"), TWINS, ids=lambda one: str(getattr(one, "dist", ""))[:10])
def test_moments_transform_and_variates_are_those_of_the_law(law, twin):
    assert [law.moment(k) for k in (1, 2, 3)] == pytest.approx([twin.moment(k) for k in (1, 2, 3)])
    for s in (1e-3, 0.7, 2 + 3j):
        parts = [
            twin.expect(lambda x, s=s, part=part: part(np.exp(-s * x)))
            for part in (np.real, np.imag)
        ]
        assert law.laplace(s) == pytest.approx(complex(*parts), abs=1e-7)
    assert stats.kstest(mcq.sample(law, 200_000), twin.cdf).pvalue > 1e-4
    stored = mcq.Queue(service=json.loads(law.model_dump_json())).service
    assert (stored.mean, stored.sd) == pytest.approx((law.mean, law.sd))


def test_a_chain_with_loops_is_sampled_and_built_laws_know_their_phases():
    law = d.PhaseType(initial=[0.3, 0.7], generator=[[-4, 3], [1, -2]])
    values = mcq.sample(law, 200_000)
    for k in (1, 2):
        assert (
            abs((values**k).mean() - law.moment(k))
            < limit(2) * stats.sem(values**k)
            < 0.03 * law.moment(k)
        )
    built = d.Split(
        stream=d.Sum(
            components=[
                law,
                d.Mixture(
                    components=[CHAIN, d.Hyperexponential(mean=1, sd=2)], probabilities=[0.4, 0.6]
                ),
            ]
        ),
        probability=0.3,
    )
    assert [built.phases().moment(k) for k in (1, 2, 3)] == pytest.approx(
        [built.moment(k) for k in (1, 2, 3)]
    )
    assert d.LogNormal(mean=1, scv=1).phases() is None


def test_any_frozen_law_serves_as_it_is():
    histogram = stats.rv_histogram(([1, 3], [0, 1, 2]), density=False)
    for frozen in (stats.nbinom(3, 0.4), histogram, histogram.freeze(), stats.pareto(2.5)):
        law = mcq.Queue(service=frozen).service
        values = mcq.sample(law, 100_000)
        assert law.mean == pytest.approx(frozen.mean())
        share = frozen.cdf(1.5)
        assert abs((values <= 1.5).mean() - share) < limit(4) * np.sqrt(
            share * (1 - share) / len(values)
        )
        assert law.model_dump_json()
    assert (law.tail_index, law.moment(3)) == (2.5, np.inf)
    assert mcq.Queue(service=stats.lognorm(2)).service.tail_index == np.inf


def test_a_cut_that_moves_the_mean_is_noted():
    model = {
        "kind": "queue",
        "arrival": d.Exponential(mean=9),
        "service": {"dist": "normal", "mean": 1, "sd": "sd"},
    }
    with pytest.warns(mcq.McqWarning, match="cut off at zero"):
        result = mcq.run_sweep(model, {"sd": [0.2, 0.5]}, metrics=["utilization"], length=1000)
    assert result["note"][0] == "" and "makes its mean 1.028" in result["note"].values[1]


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ({"dist": "gamma", "mean": 1, "sd": 1, "scv": 1}, "both scv"),
        ({"dist": "gamma", "mean": 1}, "scv: is missing"),
        ({"dist": "hyperexponential", "mean": 2, "sd": 1}, "sd: 1 is not allowed.*between 2 and"),
        ({"dist": "lognormal", "mu": 0}, "sigma: is missing"),
        ({"dist": "lognormal", "mu": 0, "sigma": 1, "mean": 1}, "both mu and mean"),
        ({"dist": "triangular", "low": 0, "mode": 3, "high": 2}, "mode: 3 is not between"),
        ({"dist": "phase_type", "initial": [0.5], "generator": [[-1]]}, "initial.*sum to 0.5"),
        (
            {"dist": "phase_type", "initial": [1, 0], "generator": [[-1, 2], [0, -1]]},
            "not a generator",
        ),
        ({"dist": "phase_type", "initial": [1, 0], "generator": [[-1, 1], [1, -1]]}, "never ends"),
        ({"dist": "scipy", "name": "kstest"}, "name.*not a law"),
        ({"dist": "scipy", "name": "gamma"}, "parameters.*give a"),
        (stats.norm(5), "down to -inf"),
        (stats.gamma, "freeze it"),
        (stats.gamma(-1), "valid parameters"),
    ],
)
def test_bad_laws_are_refused(law, message):
    with pytest.raises(mcq.InputError, match=message):
        mcq.Queue(service=law)
