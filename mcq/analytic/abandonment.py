"""M/M/c with customers who leave once they have waited for their patience."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from mcq.analytic.queues import erlang_b

__all__ = ["Solution", "erlang_a", "fate", "general_patience"]

_MOST_LEVELS = 4_000_000


@dataclass(frozen=True)
class Solution:
    """The shares are of all arrivals. `wait` and `wait_tail` are of those who are served."""

    served: float
    abandonment: float
    loss: float
    wait: float
    waiting: float  # the mean number, those who will give up included
    wait_tail: Callable[[float], float]  # P(wait > t)
    number_pmf: np.ndarray | None = None

    def service_level(self, threshold: float) -> float:
        return self.served * (1 - self.wait_tail(threshold))


def erlang_a(
    arrival_rate: float,
    service_rate: float,
    servers: int,
    patience_rate: float,
    capacity: int | None = None,
) -> Solution:
    """M/M/c/K with exponential patience, at any load, as a birth-and-death chain.

    The model is Palm's.
    """
    full_rate = servers * service_rate
    top = capacity
    if top is None:
        crowd = arrival_rate / patience_rate
        reach = max(crowd - full_rate / patience_rate, 0) + 14 * math.sqrt(crowd) + 60
        if arrival_rate < full_rate:
            reach = min(reach, 90 / math.log(full_rate / arrival_rate) + 2)
        if reach > _MOST_LEVELS:
            raise ArithmeticError(f"Erlang A is solved for up to {_MOST_LEVELS:,} waiting")
        top = servers + math.ceil(reach)
    n = np.arange(top + 1)
    queued = np.maximum(n - servers, 0)
    deaths = (n - queued) * service_rate + queued * patience_rate
    pmf = special.softmax(np.append(0, np.cumsum(np.log(arrival_rate / deaths[1:]))))
    return fate(pmf, service_rate, servers, patience_rate, bounded=capacity is not None)


def fate(
    found: np.ndarray, service_rate: float, servers: int, patience_rate: float, bounded: bool
) -> Solution:
    """What befalls a customer who finds a number present with the law `found`.

    If `bounded`, the last number is a full station. Whoever finds j waiting and is served passes
    stages of the rates cμ + θ, ..., cμ + (j + 1)θ, so that exp(-θ wait) has a beta law.
    """
    full_rate, place = servers * service_rate, np.arange(1, len(found) - servers)
    stages = full_rate + place * patience_rate
    delayed = found[servers:-1] * full_rate / stages
    served = found[:servers].sum() + delayed.sum()
    likely = delayed > 1e-20 * delayed.max(initial=0)

    def wait_tail(t: float) -> float:
        gone = -math.expm1(-patience_rate * t)
        later = special.betaincc(place[likely], full_rate / patience_rate + 1, gone)
        return float(delayed[likely] @ later / served)

    return Solution(
        served,
        found[servers:-1] @ (place * patience_rate / stages),
        found[-1] * bounded,
        delayed @ np.cumsum(1 / stages) / served,
        found[servers + 1 :] @ place,
        wait_tail,
        found,
    )


@dataclass(frozen=True)
class OfferedWait:
    """The law of the wait of a customer who would never give up, in stretches of time.

    In each stretch the density is exponential, and the chance that a patience lasts is constant.
    """

    none: float  # the probability of no wait
    starts: np.ndarray
    widths: np.ndarray  # the last is infinite
    chances: np.ndarray
    slopes: np.ndarray  # of the logarithm of the density
    means: np.ndarray  # of the wait, given the stretch
    lasts: np.ndarray  # the chance that a patience outlasts the stretch
    ended: np.ndarray  # 1 - `lasts`, with its own digits


def offered_wait(
    arrival_rate: float, service_rate: float, servers: int, values: np.ndarray, chances: np.ndarray
) -> OfferedWait:
    """For a patience that takes each of the ascending `values` with its chance.

    Baccelli and Hébuterne, "On queues with impatient customers": the density at x is in proportion
    to exp(λ E[min(patience, x)] - cμx).
    """
    starts, widths = np.append(0, values), np.diff(values, prepend=0)
    lasts = np.append(np.cumsum(chances[::-1])[::-1], 0)
    slopes = arrival_rate * lasts - servers * service_rate
    rises = slopes[:-1] * widths
    heights = np.append(0, np.cumsum(rises))
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        spans = np.log(widths * special.exprel(-np.abs(rises))) + rises.clip(0)
        logs = math.log(arrival_rate) + heights + np.append(spans, -math.log(-slopes[-1]))
        middle = np.where(np.abs(rises) < 1e-4, 0.5 + rises / 12, -1 / np.expm1(-rises) - 1 / rises)
        weights = np.append(-np.log(erlang_b(servers - 1, arrival_rate / service_rate)), logs)
    law = special.softmax(weights.clip(max=1e300))
    means = starts + np.append(middle * widths, -1 / slopes[-1])
    ended = np.append(0, np.cumsum(chances))
    return OfferedWait(
        law[0], starts, np.append(widths, math.inf), law[1:], slopes, means, lasts, ended
    )


def general_patience(
    arrival_rate: float, service_rate: float, servers: int, values: np.ndarray, chances: np.ndarray
) -> Solution:
    """M/M/c+G with unbounded room, at any load. The arguments are those of `offered_wait`."""
    offered = offered_wait(arrival_rate, service_rate, servers, values, chances)
    delayed = offered.chances * offered.lasts
    served = offered.none + delayed.sum()
    later = np.append(np.cumsum(delayed[::-1])[::-1], 0)
    spent_giving_up = np.append(0, np.cumsum(values * chances))

    def wait_tail(t: float) -> float:
        i = int(np.searchsorted(offered.starts, t, "right")) - 1
        if i == len(values):
            return 0.0
        slope, width = offered.slopes[i], offered.widths[i]
        left = offered.starts[i] + width - t
        share = (
            left * special.exprel(-abs(slope) * left) / width / special.exprel(-abs(slope) * width)
        )
        share *= math.exp(min(slope, 0) * (width - left))
        return float(later[i + 1] + delayed[i] * share) / served

    return Solution(
        served,
        offered.chances @ offered.ended,
        0.0,
        delayed @ offered.means / served,
        arrival_rate * (delayed @ offered.means + offered.chances @ spent_giving_up),
        wait_tail,
    )
