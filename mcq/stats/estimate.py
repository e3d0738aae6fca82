"""From sums per replication to estimates with intervals."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mcq.stats.metric import Metric, Sums

CONFIDENCE = 0.95
PLAIN, CONTROLLED = "plain", "control variates"
REPLICATIONS_PER_CONTROL = 16
_FEW_EVENTS = 50


class Estimate(NamedTuple):
    """Arrays shaped (..., points); `deviations` has the replications as a further axis."""

    value: np.ndarray
    se: np.ndarray
    freedom: np.ndarray
    deviations: np.ndarray
    estimator: np.ndarray

    def where(self, better: np.ndarray, other: "Estimate") -> "Estimate":
        """`other` in the places where it is `better`."""
        return Estimate(
            *(
                np.where(better[..., None] if name == "deviations" else better, new, old)
                for name, old, new in zip(self._fields, self, other, strict=True)
            )
        )


class Controls:
    """Least squares on quantities whose mean is known to be zero.

    Lavenberg and Welch, "A perspective on the use of control variables to increase the
    efficiency of Monte Carlo simulations".
    """

    def __init__(self, values: np.ndarray) -> None:
        """`values` is (controls, points, replications); a control with a NaN is left out."""
        values = np.moveaxis(values, 0, -1)
        spread = values.std(axis=1, keepdims=True)
        usable = spread > 0
        values = np.where(usable, values, 0) / np.where(usable, spread, 1)
        self.mean = values.mean(axis=1)
        self.centred = values - self.mean[:, None]
        gram = self.centred.swapaxes(1, 2) @ self.centred
        self.inverse = np.linalg.pinv(gram, rtol=1e-9, hermitian=True)
        self.rank = np.einsum("pij,pji->p", self.inverse, gram).round()

    def apply(self, plain: Estimate, name: str) -> Estimate:
        count = plain.deviations.shape[-1]
        slopes = plain.deviations[..., None, :] @ self.centred @ self.inverse
        residuals = plain.deviations - (slopes @ self.centred.swapaxes(1, 2))[..., 0, :]
        freedom = count - 1 - self.rank
        leverage = 1 / count + np.einsum("pi,pij,pj->p", self.mean, self.inverse, self.mean)
        se = np.sqrt((residuals**2).sum(-1) / freedom * leverage)
        value = plain.value - (slopes[..., 0, :] * self.mean).sum(-1)
        # When the controls explain nearly everything, what is left is the curvature that the
        # linearisation ignores, or the input's mean passed off as a result.
        gain = plain.se / se
        sound = (gain < 5) | ((gain * plain.se < 0.05 * np.abs(plain.value)) & (gain < 1e3))
        return plain.where(
            (gain > 1.05) & sound, Estimate(value, se, freedom, residuals, np.array(name))
        )


def estimate(
    metric: Metric, sums: Sums, params: Mapping[str, Any], reduce: bool, controls: Controls | None
) -> Estimate:
    """The best estimate allowed: with `reduce` false, the plain pooled average."""

    def one(metric: Metric, names: tuple[str, str]) -> Estimate:
        value, deviations = metric.linearise(sums, params)
        count = deviations.shape[-1]
        se = deviations.std(axis=-1, ddof=1) / np.sqrt(count)
        plain = Estimate(
            value, se, np.full(se.shape, count - 1.0), deviations, np.full(se.shape, names[0])
        )
        if controls is None or not metric.reduce:
            return plain
        controlled = controls.apply(plain, names[1])
        if metric.rare:  # a regression on a handful of events would only fit noise
            return controlled.where(value**2 < 4 * _FEW_EVENTS * se**2, plain)
        return controlled

    with np.errstate(all="ignore"):
        best = one(metric, (PLAIN, CONTROLLED))
        if reduce and metric.alternative is not None:
            name, other = metric.alternative
            found = one(other, (name, f"{name} with {CONTROLLED}"))
            best = best.where((found.se < 0.7 * best.se) & np.isfinite(found.value), found)
        return best._replace(se=np.hypot(best.se, metric.resolution(sums, params)))


def t_quantile(freedom: Any, probability: float = (1 + CONFIDENCE) / 2) -> np.ndarray:
    values, places = np.unique(freedom, return_inverse=True)
    return special.stdtrit(values, probability)[places].reshape(np.shape(freedom))


def interval(metric: Metric, found: Estimate, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Student's interval or, for a probability seen only a few times, Poisson's.

    `trials` is the number of independent chances that each point had to show an event.
    """
    half = t_quantile(found.freedom) * found.se
    low, high = found.value - half, found.value + half
    if metric.rare:
        tail = (1 - CONFIDENCE) / 2
        with np.errstate(all="ignore"):
            events = (found.value / found.se) ** 2
            few = (found.value > 0) & (events < _FEW_EVENTS)
        each = found.value[few] / events[few]
        low[few] = each * special.gammaincinv(events[few], tail)
        high[few] = np.maximum(high[few], each * special.gammaincinv(events[few] + 1, 1 - tail))
        high = np.where(found.value == 0, -np.log(tail) / trials, high)
    return np.clip(low, *metric.bounds), np.clip(high, *metric.bounds)
