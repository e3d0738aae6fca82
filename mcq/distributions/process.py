"""What an input with memory tells the solver. The processes themselves are in `mcq.arrivals`."""

from typing import TYPE_CHECKING

import numpy as np

from mcq.distributions.base import Distribution
from mcq.engine.inputs import Sampler
from mcq.engine.processes import Wiring


class Process(Distribution):
    """Successive values that depend on each other or on the time: most often, gaps between arrivals.

    It has a `mean` and a `variance`, for judging loads and planning runs, but no transform, so
    that no formula for independent values can be applied to it.
    """

    @property
    def is_process(self) -> bool:
        return True

    def wiring(self, stationary: bool) -> Wiring:
        """How to generate the values: just after a typical arrival, or else from time zero."""
        raise NotImplementedError

    def sampler(self) -> Sampler:
        """A constant holds the place that the generator fills."""
        return Sampler(None, (), self.mean)

    @property
    def dispersion(self) -> float:
        """The variance of a long sum of values, per value, over the squared mean."""
        raise NotImplementedError

    @property
    def memory(self) -> float:
        """Roughly over how many values the dependence lasts."""
        raise NotImplementedError

    @property
    def forgets(self) -> bool:
        """False if a replication never forgets where in a cycle it started."""
        return self.period is None

    if TYPE_CHECKING:  # a field in some processes, a property in others, and otherwise None

        @property
        def period(self) -> float | None:
            """The time after which its rate repeats, if that changes with the time."""

    else:

        def __getattr__(self, name):
            return None if name == "period" else super().__getattr__(name)

    def expected(self, times: np.ndarray) -> np.ndarray:
        """The mean number of arrivals from time zero to each of `times`."""
        return times / self.mean


def period_of(law: Distribution) -> float | None:
    return law.period if isinstance(law, Process) else None


def dispersion_of(law: Distribution) -> float:
    """The index of dispersion for long windows, of a process or of renewals with this law."""
    return law.dispersion if isinstance(law, Process) and law.is_process else law.squared_cv
