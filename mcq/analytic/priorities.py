"""Priority queues with Poisson arrivals. A lower `priority` is served first, and equals in order.

Cobham, "Priority assignment in waiting line problems". A class has no steady state, and gets NaN,
if it and those above it ask for all the servers or more.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mcq.analytic.queues import erlang_c

if TYPE_CHECKING:
    from mcq.distributions import Distribution

__all__ = ["Delays", "conserved_sum", "mg1", "mmc"]

_FULL = 1 - 1e-12  # a load of 1 may have been rounded to just below it


class Delays(NamedTuple):
    """Means, with an entry a class."""

    wait: np.ndarray  # until service first starts
    response: np.ndarray


def _ahead(priorities: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """For each class, a row that marks the classes above it; and one with its equals too."""
    ranks = np.asarray(priorities)
    return ranks < ranks[:, None], ranks <= ranks[:, None]


def _spare(loads: np.ndarray) -> np.ndarray:
    return np.where(loads < _FULL, 1 - loads, np.nan)


def mg1(
    rates: ArrayLike,
    services: Sequence["Distribution"],
    priorities: ArrayLike,
    preemptive: bool = False,
) -> Delays:
    """One server and any service laws. An interrupted service resumes where it stopped."""
    (above, level), means = _ahead(priorities), np.array([law.mean for law in services])
    loads = np.asarray(rates) * means
    rests = np.asarray(rates) * [law.moment(2) / 2 for law in services]  # of the service under way
    before, after = _spare(above @ loads), _spare(level @ loads)
    if preemptive:
        wait = np.where(level, rests, 0).sum(1) / before / after
        return Delays(wait, wait + means / before)
    # The first classes to starve take all the time that is left, and those below them none.
    steady = ~np.isnan(after)
    edge = ~steady & ~np.isnan(before)
    rest = rests[steady].sum()
    if edge.any():
        rest += rests[edge].sum() / loads[edge].sum() * (1 - loads[steady].sum())
    wait = rest / before / after
    return Delays(wait, wait + means)


def mmc(
    rates: ArrayLike,
    service_rate: float,
    servers: int,
    priorities: ArrayLike,
    preemptive: bool = False,
) -> Delays:
    """Exponential service at one rate for all. With preemption, only the top classes get a wait."""
    (above, level), offered = _ahead(priorities), np.asarray(rates) / service_rate
    before, after = _spare(above @ offered / servers), _spare(level @ offered / servers)
    if not preemptive:
        all_busy = 1 if np.isnan(after).any() else erlang_c(servers, offered.sum())
        wait = all_busy / (servers * service_rate) / before / after
        return Delays(wait, wait + 1 / service_rate)

    def waiting(spare: float) -> float:
        """The top classes never notice the rest, and so make an M/M/c queue."""
        if not spare < 1:
            return 0.0 if spare == 1 else np.nan
        return erlang_c(servers, servers * (1 - spare)) * (1 - spare) / spare

    own = np.array([waiting(a) - waiting(b) for a, b in zip(after, before, strict=True)])
    held_up = own / ((level & ~above) @ np.asarray(rates))
    return Delays(np.where(above.any(1), np.nan, held_up), held_up + 1 / service_rate)


def conserved_sum(rates: ArrayLike, services: Sequence["Distribution"]) -> float:
    """The sum of load times mean wait at one server, which no order without preemption changes.

    Kleinrock, "A conservation law for a wide class of queueing disciplines".
    """
    load = np.asarray(rates) @ [law.mean for law in services]
    return float(
        load / _spare(load) * (np.asarray(rates) @ [law.moment(2) / 2 for law in services])
    )
