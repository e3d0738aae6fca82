"""95% intervals, and how many events an estimate rests on."""

import numpy as np
from scipy import special

from mcq.stats.estimate import CONFIDENCE, FEW_EVENTS, SKEWED, Estimate, skewness, t_quantile
from mcq.stats.metric import Metric

_TAIL = (1 - CONFIDENCE) / 2
UNSEEN_EVENTS = float(-np.log(_TAIL))  # how many may be expected where none was seen: 3.7
# A run that missed the large values understates its own skewness, by about this factor.
_UNDERSTATED_SKEW = 2
_LONE_EVENT, _HANDFUL = 2, 8


def interval(metric: Metric, found: Estimate, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Student's interval, stretched towards a long tail; for a rare probability, Poisson's.

    `trials` is the number of independent chances that each point had to show an event.
    """
    t = t_quantile(found.freedom)
    skew = skewness(found.deviations)
    # The first term of the Cornish-Fisher expansion of Student's statistic.
    stretch = _UNDERSTATED_SKEW * (2 * t * t + 1) / 6 * np.where(np.abs(skew) > SKEWED, skew, 0)
    low = np.asarray(found.value - (t - np.minimum(stretch, 0)) * found.se)
    high = np.asarray(found.value + (t + np.maximum(stretch, 0)) * found.se)
    if metric.rare:
        events = _events(found)
        few = (found.value > 0) & (events < FEW_EVENTS)
        each = found.value[few] / events[few]
        low[few] = each * special.gammaincinv(events[few], _TAIL)
        high[few] = np.maximum(high[few], each * special.gammaincinv(events[few] + 1, 1 - _TAIL))
        # A handful of small bursts says no more about the large ones than none at all.
        unseen = (found.value == 0) | (events < _HANDFUL)
        high = np.where(unseen, np.fmax(high, found.value + UNSEEN_EVENTS / trials), high)
        low = np.where(
            (found.value == 1) & (metric.bounds[1] == 1), 1 - UNSEEN_EVENTS / trials, low
        )
    return np.clip(low, *metric.bounds), np.clip(high, *metric.bounds)


def events_behind_mean(metric: Metric, found: Estimate) -> np.ndarray:
    """For a mean that a few replications carry, the equal events that would give its error.

    Infinite for other means, and for probabilities, whose interval allows for few events.
    """
    if metric.rare or metric.bounds[0] != 0:
        return np.full(found.value.shape, np.inf)
    events = _events(found)
    # A handful of replications cannot show skewness, but they can show that one carries the mean.
    lone = (events < _LONE_EVENT) & (metric.bounds[1] == np.inf)
    carried = (skewness(found.deviations) > SKEWED) | lone
    return np.where(carried & (found.value > 0), events, np.inf)


def _events(found: Estimate) -> np.ndarray:
    with np.errstate(all="ignore"):
        return (found.value / found.se) ** 2
