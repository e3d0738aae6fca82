"""What a rare-event estimator gives back."""

from typing import NamedTuple

import numpy as np

from mcq.stats.estimate import Estimate
from mcq.stats.intervals import interval
from mcq.stats.metric import Metric

FLOOR = 1e-20  # smaller probabilities are only bounded
BELOW_FLOOR = f"is below {FLOOR:g}, the least that mcq estimates, so only that bound is given"


class Goal(NamedTuple):
    precision: float
    tolerance: float
    budget: float  # steps, of all lanes or paths together
    key: np.ndarray  # one uint64, from which all randomness follows


class Answer(NamedTuple):
    """A value for each entry of a metric. `problem` says why it is not to be trusted, if it is not."""

    value: np.ndarray
    se: np.ndarray
    low: np.ndarray
    high: np.ndarray
    estimator: str
    problem: str = ""

    def shortfall(self, goal: Goal) -> np.ndarray:
        """The factor by which the work must grow for each entry to be precise enough."""
        allowed = np.maximum(goal.precision * self.value, goal.tolerance)
        with np.errstate(all="ignore"):
            found = (np.maximum(self.high - self.value, self.value - self.low) / allowed) ** 2
        return np.where(self.value >= FLOOR, found, 0)

    def bounded(self) -> "Answer":
        """With only a bound for what is below the floor."""
        value, se, low = (np.where(self.value < FLOOR, 0, own) for own in self[:3])
        high = np.where(self.value < FLOOR, np.maximum(self.high, FLOOR), self.high)
        return self._replace(value=value, se=se, low=low, high=high)


def from_groups(value: np.ndarray, deviations: np.ndarray, estimator: str) -> Answer:
    """`deviations` has each independent group's influence on the value, along a last axis."""
    groups = deviations.shape[-1]
    se = deviations.std(-1, ddof=1) / np.sqrt(groups)
    found = Estimate(value, se, np.full(se.shape, groups - 1.0), deviations, np.array(estimator))
    return Answer(value, se, *interval(Metric(), found, np.ones(1)), estimator)
