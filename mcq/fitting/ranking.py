"""Fits every family to a sample, and scores each fit."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mcq.distributions.base import Distribution, parse_law
from mcq.errors import InputError
from mcq.fitting.families import (
    CONTINUOUS,
    LIKELIHOOD,
    MOMENTS,
    Family,
    Parameters,
    bin_starts,
    counting,
    maximise,
)

_DIGITS = 6
_ZEROS = " with zeros"
_LISTED = 12  # up to so many distinct values may be their own law


@dataclass(frozen=True)
class Candidate:
    """A fitted law. `table` is its config, and `distance` is Kolmogorov and Smirnov's."""

    name: str
    method: str
    table: dict[str, Any]
    law: Distribution = field(repr=False)
    log_likelihood: float
    bic: float
    distance: float
    quantile: Callable[[np.ndarray], np.ndarray] = field(repr=False, compare=False)


class Sample:
    """Values with their ties counted.

    If they were rounded to a `step`, each stands for an interval, and a zero is merely a short
    time. If not, zeros can only be an atom of their own.
    """

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.size = values, len(values)
        self.distinct, self.counts = np.unique(values, return_counts=True)
        self.zeros = int(self.counts[0]) if self.distinct[0] == 0 else 0
        self.constant = np.ptp(values) <= 1e-12 * self.distinct[-1]
        tied = self.zeros > 0 or len(self.distinct) <= 0.9 * self.size
        self.step = _step(self.distinct) if tied and not self.constant else 0.0
        self.left_out: dict[str, str] = {}  # fits with a parameter beyond its limits
        if self.step:
            starts = bin_starts(self.distinct + self.step)
            lasts = np.append(starts[1:], len(self.distinct)) - 1
            self._edges = np.array([self.distinct[starts], self.distinct[lasts]])
            self._edges += np.array([[-0.5], [0.5]]) * self.step
            self._weights = np.add.reduceat(self.counts, starts)

    def log_likelihood(self, family: Family, unit: float, atom: float, given: Parameters) -> float:
        with np.errstate(all="ignore"):
            if self.step:
                cdf, sf = (family.call(name, self._edges / unit, given) for name in ("cdf", "sf"))
                mass = (1 - atom) * np.where(cdf[1] < 0.5, cdf[1] - cdf[0], sf[0] - sf[1])
                mass[0] += atom
                total = (self._weights * np.log(mass)).sum()
            else:
                positive = slice(int(self.zeros > 0), None)
                logs = family.call("logpdf", self.distinct[positive] / unit, given)
                total = (self.counts[positive] * (logs + math.log((1 - atom) / unit))).sum()
                total += self.zeros * math.log(atom or 1)
        return float(total) if total < math.inf else -math.inf

    def distance(self, cdf: Callable[[np.ndarray], np.ndarray]) -> float:
        after, half = self.counts.cumsum() / self.size, self.step / 2
        high = cdf(self.distinct + half)
        low = np.where(self.distinct > 0, cdf(self.distinct - half) if half else high, 0)
        return float(max(abs(after - high).max(), abs(after - self.counts / self.size - low).max()))


def _step(distinct: np.ndarray) -> float:
    """The coarsest grid from zero that holds all values, or 0 if there is none."""
    gaps = np.diff(distinct, prepend=0)
    least = gaps[gaps > 1e-11 * distinct[-1]].min()
    for parts in range(1, 101):
        multiples = np.round(distinct / least * parts)
        step = distinct[-1] / multiples[-1]
        if abs(distinct / step - multiples).max() < 1e-4:
            return float(step)
    return 0.0


def _rounded(value: Any, key: str = "") -> Any:
    """With the digits that are printed. Probabilities still sum to 1, and bounds keep theirs."""
    if isinstance(value, dict):
        return {name: _rounded(item, name) for name, item in value.items()}
    if isinstance(value, list):
        items = [_rounded(item, key) for item in value]
        if key == "probabilities":
            largest = items.index(max(items))
            items[largest] = float(f"{items[largest] + 1 - math.fsum(items):.12g}")
        return items
    digits = 10 if key in ("low", "high", "values") else _DIGITS
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


def _scored(
    sample: Sample,
    family: Family,
    methods: Sequence[str],
    given: Parameters,
    unit: float,
    atom: float,
) -> Iterator[Candidate]:
    """Nothing, if the law lies outside what mcq can simulate."""
    with suppress(OverflowError):
        table = family.table(unit, *given)
        name = table["dist"] + _ZEROS * bool(atom)
        try:
            parse_law(_rounded(table))
        except InputError as error:
            sample.left_out[f"{name} by {' and '.join(methods)}"] = error.field
            return
        if atom:
            parts = [{"dist": "deterministic", "mean": 0}, table]
            table = {"dist": "mixture", "probabilities": [atom, 1 - atom], "components": parts}
        table = _rounded(table)
        law, score = parse_law(table), sample.log_likelihood(family, unit, atom, given)
        distance = sample.distance(
            lambda x: atom + (1 - atom) * family.call("cdf", x / unit, given)
        )
        # Schwarz's penalty is the price of a real parameter's precision; a whole one has none.
        bic = (len(given) - family.whole_shape + bool(atom)) * math.log(sample.size) - 2 * score
        quantile = partial(_quantile, family, given, unit, atom)
        yield Candidate(name, " and ".join(methods), table, law, score, bic, distance, quantile)


def _quantile(family: Family, given: Parameters, unit: float, atom: float, q: Any) -> np.ndarray:
    inner = (np.asarray(q) - atom) / (1 - atom)
    return np.where(inner > 0, family.call("ppf", inner.clip(1e-300), given) * unit, 0)


def _continuous(sample: Sample, atom: float) -> Iterator[Candidate]:
    x = sample.values[sample.values > 0] if atom else sample.values
    unit = float(x.mean())
    if np.ptp(x) <= 1e-9 * unit:
        return
    # Where a zero is a short time, estimators that take logarithms start from a quarter step.
    raised = np.maximum(x, sample.step / 4)
    for family in CONTINUOUS:
        found = dict(family.estimates(raised / raised.mean()))
        if x.min() == 0:
            with np.errstate(all="ignore"):
                method, estimate = next(family.estimates(np.maximum(x / unit, 1e-30)), ("", ()))
            found = {m: e for m, e in found.items() if m == LIKELIHOOD}
            found.update({MOMENTS: estimate} if method == MOMENTS else {})
        if sample.step and LIKELIHOOD in found:
            score = partial(sample.log_likelihood, family, unit, atom)
            found[LIKELIHOOD] = maximise(score, found[LIKELIHOOD], family.whole_shape)
        methods: dict[tuple[float, ...], list[str]] = {}
        for method, estimate in found.items():
            methods.setdefault(tuple(estimate), []).append(method)
        for given, names in methods.items():
            yield from _scored(sample, family, names, given, unit, atom)


def _listed(sample: Sample) -> Candidate:
    """The few values themselves, at their observed shares."""
    shares = sample.counts / sample.size
    table: dict[str, Any] = {"dist": "discrete", "values": sample.distinct.tolist()}
    table["probabilities"] = shares.tolist()
    score, free = float(sample.counts @ np.log(shares)), len(shares) - 1
    if sample.constant:
        table, score, free = {"dist": "deterministic", "mean": sample.distinct[-1].item()}, 0.0, 1
    table, bic = _rounded(table), free * math.log(sample.size) - 2 * score
    quantile = partial(np.quantile, sample.values, method="inverted_cdf")
    return Candidate(table["dist"], LIKELIHOOD, table, parse_law(table), score, bic, 0.0, quantile)


def rank(sample: Sample, may_count: bool) -> list[Candidate]:
    """Best first, by Schwarz's criterion. `may_count` lets whole numbers be taken for counts."""
    found: list[Candidate] = []
    if not sample.constant:
        if sample.step or not sample.zeros:
            found += _continuous(sample, 0.0)
        if sample.zeros:
            found += _continuous(sample, sample.zeros / sample.size)
        if may_count and sample.step == 1:
            for family, methods, given in counting(sample.values):
                found += _scored(sample, family, methods, given, 1.0, 0.0)
    few = len(sample.distinct) <= min(_LISTED, sample.size / 10)
    if few and not sample.step:  # a probability is infinitely more than a density
        return [_listed(sample)]
    if few or not found:
        found.append(_listed(sample))
    found.sort(key=lambda one: (one.bic, one.distance))
    # Of a family with an atom at zero and without one, only the better is kept.
    better = {one.name.removesuffix(_ZEROS): one.name for one in reversed(found)}
    return [one for one in found if one.name in better.values()]
