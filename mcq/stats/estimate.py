"""From sums per replication to estimates with standard errors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mcq.stats.metric import Metric, Sums

CONFIDENCE = 0.95
PLAIN, CONTROLLED = "plain", "control variates"
REPLICATIONS_PER_CONTROL = 16
FEW_EVENTS = 50
SKEWED = 0.15  # from this skewness of a mean, Student's interval loses half a point of coverage
_CLEAR_GAIN = 0.7  # an alternative estimator must cut the standard error to this share
_FALSE_DISAGREEMENTS = 1e-5
_STRAY_CONTROL = 7  # standard errors from zero: the input is not what its law says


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
        """`values` is (controls, points, replications); a control with a NaN is left out.

        So is one whose mean is far from zero, since correcting for it would hide a fault.
        """
        values = np.moveaxis(values, 0, -1)
        spread = values.std(axis=1, keepdims=True)
        error = spread / np.sqrt(values.shape[1])
        usable = (spread > 0) & (
            np.abs(values.mean(axis=1, keepdims=True)) < _STRAY_CONTROL * error
        )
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
    metric: Metric,
    sums: Sums,
    params: Mapping[str, Any],
    controls: Controls | None = None,
    names: tuple[str, str] = (PLAIN, CONTROLLED),
) -> Estimate:
    """The pooled average, improved by `controls` where they help. `names` labels the two."""
    with np.errstate(all="ignore"):
        value, deviations = metric.linearise(sums, params)
        count = deviations.shape[-1]
        se = deviations.std(axis=-1, ddof=1) / np.sqrt(count)
        found = Estimate(
            value, se, np.full(se.shape, count - 1.0), deviations, np.full(se.shape, names[0])
        )
        if controls is not None and metric.reduce:
            controlled = controls.apply(found, names[1])
            # A regression on a handful of events would only fit noise.
            few = value**2 < 4 * FEW_EVENTS * se**2
            few &= metric.rare | (skewness(deviations) > SKEWED)
            inside = np.clip(controlled.value, *metric.bounds) == controlled.value
            found = found.where(inside & ~few, controlled)
        return found._replace(
            value=np.clip(found.value, *metric.bounds),
            se=np.hypot(found.se, metric.resolution(sums, params)),
        )


def with_alternative(
    direct: Estimate,
    metric: Metric,
    sums: Sums,
    params: Mapping[str, Any],
    controls: Controls | None,
    allowed: np.ndarray,
) -> Estimate:
    """`direct`, or the metric's alternative at the `allowed` points where that is clearly better.

    An alternative leans on what is known of the inputs. Where the two disagree, the run was not
    what it assumes; where a few replications carry its error, that error is not yet known.
    """
    if metric.alternative is None:
        return direct
    name, other = metric.alternative
    found = estimate(other, sums, params, controls, (name, f"{name} with {CONTROLLED}"))
    with np.errstate(all="ignore"):
        limit = t_quantile(direct.freedom, 1 - _FALSE_DISAGREEMENTS / 2)
        agrees = np.abs(found.value - direct.value) <= limit * np.hypot(found.se, direct.se)
        even = np.abs(skewness(found.deviations)) <= SKEWED
        return direct.where(allowed & agrees & even & (found.se < _CLEAR_GAIN * direct.se), found)


def skewness(deviations: np.ndarray) -> np.ndarray:
    """Of the mean of the replications, or 0 where normal ones could show as much by chance."""
    centred = deviations - deviations.mean(-1, keepdims=True)
    with np.errstate(all="ignore"):
        centred = centred / np.sqrt((centred * centred).sum(-1, keepdims=True))
        found = (centred * centred * centred).sum(-1)
    chance = 3 * np.sqrt(6) / deviations.shape[-1]
    return np.where(np.abs(found) > chance, found, 0)


def t_quantile(freedom: Any, probability: float = (1 + CONFIDENCE) / 2) -> np.ndarray:
    values, places = np.unique(freedom, return_inverse=True)
    return special.stdtrit(values, probability)[places].reshape(np.shape(freedom))
