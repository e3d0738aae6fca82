"""M/G/1 in orders of service other than first come, first served.

A law of sizes is given by its ascending `sizes` and their `chances`. Equal jobs go in their order
of arrival.
"""

from typing import TYPE_CHECKING

import numpy as np

from mcq.analytic.busy_periods import mg1_transform
from mcq.analytic.inversion import invert_laplace
from mcq.analytic.queues import require_stable

if TYPE_CHECKING:
    from mcq.distributions import Distribution

__all__ = ["lifo_wait_tail", "sjf_wait", "srpt_wait"]


def _spare(arrival_rate: float, sizes: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, ...]:
    """The share of time that is left by the jobs below each size, and by those up to it."""
    loads = arrival_rate * np.cumsum(sizes * chances)
    require_stable(loads[-1])
    return 1 - np.append(0, loads[:-1]), 1 - loads


def sjf_wait(
    arrival_rate: float, sizes: np.ndarray, chances: np.ndarray, second_moment: float
) -> np.ndarray:
    """The mean wait at each size under shortest job first: Phipps's form of Cobham's formula."""
    below, up_to = _spare(arrival_rate, sizes, chances)
    return arrival_rate * second_moment / (2 * below * up_to)


def srpt_wait(arrival_rate: float, sizes: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """The mean response less the size, at each size, under shortest remaining processing time.

    Schrage and Miller, "The queue M/G/1 with the shortest remaining processing time discipline".
    """
    below, up_to = _spare(arrival_rate, sizes, chances)
    larger = np.append(np.cumsum(chances[:0:-1])[::-1], 0)
    ahead = arrival_rate * (np.cumsum(sizes**2 * chances) + sizes**2 * larger) / 2
    preempted = np.cumsum(np.diff(sizes, prepend=0) * (1 - below) / below)
    return ahead / (below * up_to) + preempted


def lifo_wait_tail(arrival_rate: float, service: "Distribution", t: float) -> float:
    """P(wait > t) under last come, first served, for a smooth service law.

    A wait is the busy period that the rest of the service in progress starts.
    """
    require_stable(load := arrival_rate * service.mean)

    def transform(s: np.ndarray) -> np.ndarray:
        unended = arrival_rate * (1 - mg1_transform(arrival_rate, service, s))
        return (load - unended / (s + unended)) / s

    return float(invert_laplace(transform, t).clip(0, 1)) if t > 0 else load
