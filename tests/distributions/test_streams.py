import json

import numpy as np
import pytest
from scipy import stats

import mcq
from mcq import distributions as d
from mcq.distributions.base import parse_law
from tests.support import assert_agrees, plain

S = np.array([0, 0.3, 0.1 + 2j])
UNIFORM = d.Uniform(low=0.5, high=1.5)
POISSON = d.Exponential(rate=2)


@pytest.mark.parametrize(
    ("law", "same"),
    [
        (d.Split(stream=POISSON, probability=0.25), d.Exponential(rate=0.5)),
        (d.Split(stream=POISSON, every=3), d.Erlang(k=3, mean=1.5)),
        (d.Split(stream=UNIFORM, every=3), d.Sum(components=[UNIFORM] * 3)),
        (d.Split(stream=UNIFORM, probability=1), UNIFORM),
        (d.Split(stream=d.Deterministic(mean=2), every=4), d.Deterministic(mean=8)),
        (
            d.Split(stream=d.Deterministic(mean=2), probability=0.2),
            d.Geometric(p=0.2, start=1, scale=2),
        ),
        (d.Merged(streams=[POISSON, d.Erlang(k=1, rate=3)]), d.Exponential(rate=5)),
    ],
)
def test_known_results(law, same):
    assert [law.moment(k) for k in range(5)] == pytest.approx([same.moment(k) for k in range(5)])
    np.testing.assert_allclose(law.laplace(S), same.laplace(S), rtol=1e-12)
    assert (law.mean, law.memoryless) == (pytest.approx(same.mean), same.memoryless)
    assert parse_law(json.loads(law.model_dump_json())) == law
    assert stats.ks_2samp(mcq.sample(law, 50_000, 1), mcq.sample(same, 50_000, 2)).pvalue > 1e-4


def test_a_split_law_is_that_of_split_times():
    stream = d.Mixture(components=[UNIFORM, d.Empirical(values=[0.1, 4])], probabilities=[0.8, 0.2])
    law = d.Split(stream=d.Split(stream=stream, every=2), probability=0.3)
    whole = d.arrival_times(stream, count=400_000, seed=1)
    gaps = np.diff(d.split_times(d.split_times(whole, ways=2)[1], [0.3, 0.7], seed=1)[0])
    drawn = mcq.sample(law, 60_000, 2)
    assert stats.ks_2samp(gaps.round(6), drawn.round(6)).pvalue > 1e-4
    for x, exact in ((gaps, law.mean), (gaps**2, law.moment(2)), (np.exp(-gaps), law.laplace(1))):
        assert abs(x.mean() - exact) < 4 * stats.sem(x) < 0.05 * exact
    assert abs(stats.pearsonr(drawn[:-256], drawn[256:]).statistic) < 4 / drawn.size**0.5


def test_a_queue_fed_by_a_split_stream():
    def model(p):
        arrival = d.Split(stream=UNIFORM, probability=p)
        return mcq.Queue(arrival=arrival, service=d.Exponential(mean=1))

    settings = {"metrics": ["wait"], "replications": 128, "length": 20_000}
    both = plain(model, {"p": [0.3, 0.6]}, **settings)
    assert_agrees(both, "wait")
    assert plain(model, {"p": [0.6]}, **settings)["wait"].item() == pytest.approx(
        both["wait"][1].item()
    )


def test_heavy_tails_stay_heavy():
    assert d.Split(stream=d.Pareto(mean=1, shape=1.5), every=2).variance == np.inf


def test_poisson_arrivals_in_an_interval():
    counts = [len(d.arrival_times(POISSON, until=3, seed=seed)) for seed in range(300)]
    assert abs(np.mean(counts) - 6) < 4 * (6 / 300) ** 0.5
    assert abs(np.var(counts, ddof=1) - 6) < 4 * (78 / 300) ** 0.5
    times = d.arrival_times(POISSON, until=50_000, seed=0)
    assert stats.kstest(times / 50_000, "uniform").pvalue > 1e-4
    longer = d.arrival_times(POISSON, count=len(times) + 1, seed=0)
    assert (longer[:-1] == times).all() and times[-1] <= 50_000 < longer[-1]


def test_merging_and_the_race():
    laws = [POISSON, d.Exponential(rate=6)]
    one, other = (d.arrival_times(law, until=10_000, seed=i) for i, law in enumerate(laws))
    merged = d.merge_times(one, other)
    assert stats.kstest(np.diff(merged), stats.expon(scale=1 / 8).cdf).pvalue > 1e-4
    assert stats.binomtest(len(one), len(merged), d.Merged(streams=laws).shares[0]).pvalue > 1e-4
    parts = d.split_times(merged, [0.2, 0, 0.8])
    assert (d.merge_times(*parts) == merged).all() and not len(parts[1])


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: d.Split(stream=POISSON), "either"),
        (lambda: d.Split(stream=POISSON, probability=0.5, every=2), "either"),
        (lambda: d.Split(stream=POISSON, probability=0), "probability: 0"),
        (lambda: d.Split(stream=d.Split(stream=UNIFORM, every=50), every=50), "2500.*limit"),
        (lambda: d.Split(stream=d.Merged(streams=[POISSON, UNIFORM]), every=2), "stream: `merged`"),
        (lambda: d.arrival_times(POISSON, seed=0), "either"),
        (lambda: d.arrival_times(POISSON, until=1e12, seed=0), "until: .*limit"),
        (lambda: d.merge_times([1, 2], [3, 1]), r"streams\[1\]\[1\]: 1 comes after 3"),
        (lambda: d.split_times([1, 2], [0.5, 0.4]), "sum to 0.9"),
        (lambda: d.split_times([1, 2], [1], ways=2), "either"),
    ],
)
def test_bad_input(call, said):
    with pytest.raises(mcq.InputError, match=said):
        call()
