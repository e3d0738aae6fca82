"""The families that are fitted, each with its estimators by moments and by likelihood.

Estimators get positive values of mean 1, so that no time unit upsets them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize, special, stats

MOMENTS, LIKELIHOOD, RECIPROCAL = "moments", "likelihood", "moments of 1/X"
Parameters = Sequence[float]
Estimates = Iterator[tuple[str, Parameters]]


@dataclass(frozen=True)
class Family:
    """`curve` has SciPy's cdf, sf, logpdf and ppf, which take `arguments(*parameters)`."""

    curve: Any
    arguments: Callable[..., tuple[float, ...]]
    table: Callable[..., dict[str, Any]]  # the law in a config, from the time unit and parameters
    estimates: Callable[[np.ndarray], Estimates] = field(default=lambda x: iter(()))
    whole_shape: bool = False  # the first parameter is a count

    def call(self, function: str, x: Any, parameters: Parameters) -> np.ndarray:
        with np.errstate(all="ignore"):
            return getattr(self.curve, function)(x, *self.arguments(*parameters))


def maximise(score: Callable[[Parameters], float], start: Parameters, fixed: int = 0) -> Parameters:
    """The positive parameters near `start` with the highest score. The first `fixed` stay."""

    def loss(logs: np.ndarray) -> float:
        found = score([*start[:fixed], *np.exp(logs.clip(-200, 200))])
        return -found if math.isfinite(found) else 1e300

    logs = np.log(np.maximum(start[fixed:], 1e-9))
    simplex = logs + 0.1 * np.eye(len(logs) + 1, len(logs), -1)
    options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-7, "maxfev": 800}
    best = optimize.minimize(loss, logs, method="Nelder-Mead", options=options)
    return [*start[:fixed], *np.exp(best.x)]


def bin_starts(ordered: np.ndarray, most: int = 1000) -> np.ndarray:
    """Where groups of sorted positive values start: each alone if few, else equal steps in log x."""
    if len(ordered) <= most:
        return np.arange(len(ordered))
    logs = np.log(ordered / ordered[0])
    return np.unique(np.floor(logs / logs[-1] * most), return_index=True)[1]


def _root(function: Callable[[float], float], low: float, high: float) -> Iterator[float]:
    if function(low) * function(high) < 0:
        yield math.exp(optimize.brentq(lambda y: function(math.exp(y)), *np.log([low, high])))


def _scv(x: np.ndarray) -> float:
    return float(x.var(ddof=1) / x.mean() ** 2)


def _exponential(x: np.ndarray) -> Estimates:
    yield from ((MOMENTS, [1.0]), (LIKELIHOOD, [1.0]))


def _gamma(x: np.ndarray) -> Estimates:
    yield MOMENTS, [1 / _scv(x), 1.0]
    spread = -np.log(x).mean()
    for shape in _root(lambda a: math.log(a) - special.digamma(a) - spread, 1e-4, 1e6):
        yield LIKELIHOOD, [shape, 1.0]


def _erlang(x: np.ndarray) -> Estimates:
    logs = np.log(x).mean()
    for method, (shape, mean) in _gamma(x):
        near = max(math.floor(shape), 1), math.ceil(shape)
        likeliest = max(near, key=lambda k: k * (math.log(k) + logs - 1) - math.lgamma(k))
        if (k := round(shape) if method == MOMENTS else likeliest) > 1:
            yield method, [k, mean]


def _lognormal(x: np.ndarray) -> Estimates:
    variance, logs = math.log1p(_scv(x)), np.log(x)
    yield MOMENTS, [math.sqrt(variance), math.exp(-variance / 2)]
    yield LIKELIHOOD, [logs.std(), math.exp(logs.mean())]


def _weibull(x: np.ndarray) -> Estimates:
    target, logs = math.log1p(_scv(x)), np.log(x / x.max())
    excess = lambda k: math.lgamma(1 + 2 / k) - 2 * math.lgamma(1 + 1 / k) - target  # noqa: E731
    for shape in _root(excess, 0.1, 1000):
        yield MOMENTS, [shape, 1 / math.gamma(1 + 1 / shape)]

    def slope(k: float) -> float:
        return 1 / k + logs.mean() - np.average(logs, weights=np.exp(k * logs))

    for shape in _root(slope, 0.1, 1000):
        yield LIKELIHOOD, [shape, x.max() * np.exp(shape * logs).mean() ** (1 / shape)]


def _pareto(x: np.ndarray) -> Estimates:
    shape = 1 + math.sqrt(1 + 1 / _scv(x))
    yield MOMENTS, [shape, 1 - 1 / shape]
    # Dattatreya, "Performance of Queuing and Computer Networks": 1/X has all its moments.
    shape = math.sqrt(1 + 1 / _scv(1 / x)) - 1
    yield RECIPROCAL, [shape, shape / (shape + 1) / (1 / x).mean()]
    yield LIKELIHOOD, [1 / np.log(x / x.min()).mean(), x.min()]


def _uniform(x: np.ndarray) -> Estimates:
    if (half := math.sqrt(3 * _scv(x))) <= 1:
        yield MOMENTS, [1 - half, 2 * half]
    yield LIKELIHOOD, [x.min(), (x.max() - x.min()) * (1 + 1e-12)]


class _TwoPhases:
    """An exponential of mean `slow` with probability p, else one of mean `fast`."""

    def sf(self, x: Any, p: float, slow: float, fast: float) -> Any:
        x = np.maximum(x, 0)
        return p * np.exp(-x / slow) + (1 - p) * np.exp(-x / fast)

    def cdf(self, x: Any, p: float, slow: float, fast: float) -> Any:
        x = np.maximum(x, 0)
        return -p * np.expm1(-x / slow) - (1 - p) * np.expm1(-x / fast)

    def logpdf(self, x: Any, p: float, slow: float, fast: float) -> Any:
        return np.logaddexp(np.log(p / slow) - x / slow, np.log((1 - p) / fast) - x / fast)

    def ppf(self, q: Any, *arguments: float) -> Any:
        low, high = (-np.log1p(-q) * mean for mean in sorted(arguments[1:]))
        for _ in range(60):
            middle = np.sqrt(low * high)
            below = self.cdf(middle, *arguments) < q
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return high


def _hyperexponential(x: np.ndarray) -> Estimates:
    if (scv := _scv(x)) <= 1:
        return
    rare = 1 / (scv + 1) / (1 + math.sqrt((scv - 1) / (scv + 1)))
    balanced = [rare / (1 - rare), 0.5 / rare, 0.5 / (1 - rare)]
    yield MOMENTS, balanced
    x = np.sort(x)
    starts = bin_starts(x, 4000)
    counts = np.diff(starts, append=len(x))
    means = np.add.reduceat(x, starts) / counts

    def score(parameters: Parameters) -> float:
        return (counts * HYPEREXPONENTIAL.call("logpdf", means, parameters)).sum()

    halves = [1.0, x[len(x) // 2 :].mean(), x[: len(x) // 2].mean()]
    yield LIKELIHOOD, max((maximise(score, start) for start in (balanced, halves)), key=score)


HYPEREXPONENTIAL = Family(
    _TwoPhases(),
    lambda odds, slow, fast: (odds / (1 + odds), slow, fast),
    lambda unit, odds, slow, fast: {
        "dist": "hyperexponential",
        "probabilities": [odds / (1 + odds), 1 / (1 + odds)],
        "rates": [1 / (slow * unit), 1 / (fast * unit)],
    },
    _hyperexponential,
)
CONTINUOUS = (
    Family(
        stats.expon,
        lambda mean: (0, mean),
        lambda unit, mean: {"dist": "exponential", "mean": mean * unit},
        _exponential,
    ),
    Family(
        stats.gamma,
        lambda k, mean: (k, 0, mean / k),
        lambda unit, k, mean: {"dist": "erlang", "k": k, "mean": mean * unit},
        _erlang,
        whole_shape=True,
    ),
    Family(
        stats.gamma,
        lambda shape, mean: (shape, 0, mean / shape),
        lambda unit, shape, mean: {"dist": "gamma", "mean": mean * unit, "scv": 1 / shape},
        _gamma,
    ),
    Family(
        stats.lognorm,
        lambda sigma, median: (sigma, 0, median),
        lambda unit, sigma, median: {
            "dist": "lognormal",
            "mean": median * math.exp(sigma**2 / 2) * unit,
            "scv": math.expm1(sigma**2),
        },
        _lognormal,
    ),
    Family(
        stats.weibull_min,
        lambda shape, scale: (shape, 0, scale),
        lambda unit, shape, scale: {
            "dist": "weibull",
            "mean": scale * math.gamma(1 + 1 / shape) * unit,
            "shape": shape,
        },
        _weibull,
    ),
    HYPEREXPONENTIAL,
    Family(
        stats.pareto,
        lambda shape, scale: (shape, 0, scale),
        lambda unit, shape, scale: {"dist": "pareto", "shape": shape, "scale": scale * unit},
        _pareto,
    ),
    Family(
        stats.uniform,
        lambda low, width: (low, width),
        lambda unit, low, width: {
            "dist": "uniform",
            "low": low * unit,
            "high": (low + width) * unit,
        },
        _uniform,
    ),
)


def counting(counts: np.ndarray) -> Iterator[tuple[Family, tuple[str, ...], Parameters]]:
    """The laws of counts that suit these whole numbers, with the methods that give them."""
    mean, both = float(counts.mean()), (MOMENTS, LIKELIHOOD)
    yield (
        Family(stats.poisson, lambda m: (m,), lambda _, m: {"dist": "poisson", "mean": m}),
        both,
        [mean],
    )
    start = int(counts.min() > 0)
    table = lambda _, p: {"dist": "geometric", "p": p, "start": start}  # noqa: E731
    yield Family(stats.geom, lambda p: (p, start - 1), table), both, [1 / (mean + 1 - start)]
    if (p := 1 - counts.var(ddof=1) / mean) > 0:
        n = max(round(mean / p), int(counts.max()))
        binomial = lambda _, n, p: {"dist": "binomial", "n": n, "p": p}  # noqa: E731
        yield Family(stats.binom, lambda n, p: (n, p), binomial), (MOMENTS,), [n, mean / n]
