import tomllib
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import signal, stats

import mcq
from mcq.data.dependence import dependence
from mcq.distributions import Empirical
from mcq.distributions.base import parse_law
from mcq.sweep.config import read_config
from tests.support import command

EXAMPLE = Path(__file__).parents[2] / "configs" / "data" / "synthetic-desk.csv"
N = 4000
SOURCES = {  # drawn by NumPy, with the true parameters
    "exponential": (lambda r: r.exponential(3, N), {"mean": 3}),
    "erlang": (lambda r: r.gamma(4, 0.5, N), {"k": 4, "mean": 2}),
    "gamma": (lambda r: r.gamma(0.4, 5, N), {"mean": 2, "scv": 2.5}),
    "lognormal": (lambda r: r.lognormal(-0.125, 0.5, N), {"mean": 1, "scv": 0.284}),
    "weibull": (lambda r: r.weibull(2, N), {"mean": 0.886, "shape": 2}),
    "pareto": (lambda r: 2 * (1 + r.pareto(2.5, N)), {"shape": 2.5, "scale": 2}),
    "uniform": (lambda r: r.uniform(1, 3, N), {"low": 1, "high": 3}),
    "hyperexponential": (
        lambda r: r.exponential(np.where(r.random(N) < 0.4, 20, 1)),
        {"probabilities": [0.4, 0.6], "rates": [0.05, 1]},
    ),
    "poisson": (lambda r: r.poisson(3, N), {"mean": 3}),
    "binomial": (lambda r: r.binomial(8, 0.7, N), {"n": 8, "p": 0.7}),
    "geometric": (lambda r: r.geometric(0.3, N), {"p": 0.3, "start": 1}),
    "discrete": (lambda r: r.choice([64, 576, 1500], N), {"values": [64, 576, 1500]}),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def by(found, name, method):
    return next(one for one in found.candidates if one.name == name and method in one.method)


def pasted(line):
    return parse_law(*tomllib.loads(line).values())


@pytest.mark.parametrize("name", SOURCES)
def test_the_true_law_ranks_first(name, rng):
    draw, truth = SOURCES[name]
    found = mcq.fit(draw(rng))
    best = found.candidates[0]
    assert best.name == name
    for key, value in truth.items():  # no estimate here has a standard error above 3%
        assert best.table[key] == pytest.approx(value, rel=0.12)
    assert pasted(found.line) == found.law
    assert [pasted(f"x = {text}") for text in found.table["config"]] == [
        one.law for one in found.candidates
    ]


def test_estimates_and_scores_match_scipy(rng):
    x = rng.gamma(1.7, 2, 500)
    found = mcq.fit(x)
    for name, family in (
        ("gamma", stats.gamma),
        ("weibull", stats.weibull_min),
        ("lognormal", stats.lognorm),
    ):
        theirs, ours = family(*family.fit(x, floc=0)), by(found, name, "likelihood")
        assert (ours.law.mean, ours.law.variance) == pytest.approx(theirs.stats(), rel=1e-3)
        assert ours.log_likelihood == pytest.approx(theirs.logpdf(x).sum(), abs=1e-3)
        assert ours.distance == pytest.approx(stats.kstest(x, theirs.cdf).statistic, abs=1e-4)
        matched = by(found, name, "moments").law
        assert (matched.mean, matched.variance) == pytest.approx(
            (x.mean(), x.var(ddof=1)), rel=1e-4
        )


def test_reciprocals_find_a_pareto_law_without_variance(rng):
    with warnings.catch_warnings(action="ignore"):
        found = mcq.fit(5 * (1 + rng.pareto(1.2, 20_000)))
    law = by(found, "pareto", "1/X").law
    assert (law.shape, law.scale) == pytest.approx((1.2, 5), rel=0.05)
    assert (
        next(c for c in found.candidates if (c.name, c.method) == ("pareto", "moments")).law.shape
        > 2
    )


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_does_not_matter(unit, rng):
    x = rng.weibull(0.7, 300)
    one, other = mcq.fit(x).table, mcq.fit(x * unit).table
    assert list(one["law"]) == list(other["law"])
    np.testing.assert_allclose(one["mean"] * unit, other["mean"], rtol=1e-4)


def test_zeros_from_rounding_are_short_times(rng):
    x = rng.exponential(0.3, N).round(1)
    found = mcq.fit(x)
    assert (x == 0).mean() > 0.1
    assert found.candidates[0].name == "exponential"
    assert found.law.mean == pytest.approx(0.3, rel=4 / N**0.5)


@pytest.mark.parametrize("digits", [2, 17])
def test_other_zeros_are_an_atom(digits, rng):
    x = (rng.lognormal(0, 0.5, N) * (rng.random(N) < 0.7)).round(digits)
    found = mcq.fit(x)
    assert found.candidates[0].name == "lognormal with zeros"
    assert pasted(found.line).probabilities[0] == pytest.approx((x == 0).mean(), rel=1e-5)


def test_constant_data():
    found = mcq.fit([0.1] * 40)
    assert found.line == 'service = { dist = "deterministic", mean = 0.1 }'
    plt.close(mcq.plot.qq(found).figure)
    assert mcq.fit(np.arange(40) * 0.1, kind="timestamps").law.mean == pytest.approx(0.1)


@pytest.mark.parametrize("x", [[1, 2], [0, 5], [0, 0, 1e-9, 1e9], [1, 1 + 1e-10, 1], [3, 0, 3, 3]])
def test_tiny_samples_fit_with_a_warning(x):
    with pytest.warns(mcq.McqWarning) as caught:
        found = mcq.fit(x)
    assert any("too few" in str(one.message) for one in caught)
    assert pasted(found.line).mean > 0


def test_autocorrelation_is_reported(rng):
    x = np.exp(0.3 * signal.lfilter([1], [1, -0.5], rng.normal(size=500)))
    with pytest.warns(mcq.McqWarning, match=r"autocorrelated \(\+0\.\d+ at lag 1\)"):
        mcq.fit(x)
    alarms = sum(
        dependence(one) is not None
        for _ in range(500)
        for one in (rng.pareto(1, 200), rng.poisson(0.02, 200))
    )
    assert alarms <= 8  # about 1 is expected


def test_a_poor_fit_is_reported(rng):
    with pytest.warns(mcq.McqWarning, match="no law fits well"):
        mcq.fit(rng.normal(rng.choice([5, 9], N), 0.3))


@pytest.mark.parametrize(
    ("data", "options", "said"),
    [
        ([], {}, "flat list"),
        ([[1, 2], [3, 4]], {}, "flat list"),
        ([1], {}, "only one"),
        ([0, 0], {}, "zero"),
        ([1, -2], {}, "row 1, -2, is negative"),
        ([1, float("nan")], {}, "row 1"),
        ([1, None], {}, "row 1"),
        (range(9), {}, "ambiguous"),
        ([1, 2], {"column": "a"}, "applies to a file"),
        ([1, 2], {"kinds": "a"}, "Did you mean 'kind'"),
    ],
)
def test_bad_input(data, options, said):
    with pytest.raises(mcq.InputError, match=said):
        mcq.fit(data, **options)


def test_qq_plots_the_data_against_the_law(rng):
    x = rng.exponential(2, 100)
    found = mcq.fit(x)
    ax = mcq.plot.qq(found, 1, log=False)
    fitted, measured = ax.lines[0].get_data()
    np.testing.assert_array_equal(measured, np.sort(x))
    np.testing.assert_allclose(fitted, -x.mean() * np.log1p(-(np.arange(100) + 0.5) / 100))
    plt.close(ax.figure)


def test_the_command_prints_lines_for_a_config(tmp_path):
    figure = tmp_path / "qq.png"
    service = command("fit", EXAMPLE, "--column", "Service", "--plot", figure)
    arrival = command("fit", EXAMPLE, "--timestamps")
    assert (service.status, service.err, arrival.status, arrival.err) == (0, "", 0, "")
    assert figure.read_bytes().startswith(b"\x89PNG")
    printed = [line for line in (arrival.out + service.out).splitlines() if " = { " in line[:12]]
    assert [pasted(line).dist for line in printed] == [
        "exponential",
        "empirical",
        "lognormal",
        "empirical",
    ]
    assert pasted(printed[3]) == Empirical(file=EXAMPLE, column="service")
    config = tmp_path / "queue.toml"
    config.write_text("\n".join(["[model]", 'kind = "queue"', printed[0], printed[2]]))
    assert read_config(config).model_at({}).service == pasted(printed[2])
    for arguments, said in (
        (["--column", "service", "--plot", figure], "--force"),
        ([], "'arrived', 'service'"),
        (["--decimal", "dot"], "--decimal: 'dot'"),
    ):
        refused = command("fit", EXAMPLE, *arguments)
        assert refused.status == 2 and said in refused.err
