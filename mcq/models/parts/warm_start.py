"""Starting many servers as they would be found in the steady state, rather than all idle.

From empty, c servers lack c customers where chance moves the count by only the root of c, and the
longest services are the last to appear. Here about as many servers are busy as the load calls for,
with the remaining times that an observer would find. A warm-up still follows.
"""

import numpy as np
from jax import Array

from mcq.distributions import Distribution
from mcq.distributions.tabulated import ROUGH, tabulate
from mcq.engine.protocol import Params
from mcq.models.parts.rows import numbered

# The remaining time is given at these probabilities of a longer one.
_KNOTS = np.concatenate([np.linspace(1, 0.25, 12, endpoint=False), 0.25 / 2 ** (np.arange(45) / 3)])
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, however many of them are taken


def remaining_times(service: Distribution) -> np.ndarray | None:
    """The parameter `remaining`, or None if the law does not tell."""
    if service.tail_index <= 2 or (law := tabulate(service, ROUGH)) is None:
        return None
    times = np.append(0, law.values)
    longer = np.cumsum(law.probabilities[::-1])[::-1]
    work_beyond = np.append(np.cumsum((longer * np.diff(times))[::-1])[::-1], 0)
    return np.interp(_KNOTS, work_beyond[::-1] / work_beyond[0], times[::-1])


def busy_until(params: Params, places: int) -> Array:
    """When each server falls free, from the parameters `remaining` and `busy`."""
    chance = 1 - (np.arange(places) + 0.5) * _GOLDEN % 1
    knot = np.interp(-chance, -_KNOTS, np.arange(len(_KNOTS)))
    below = knot.astype(np.int32).clip(0, len(_KNOTS) - 2)
    remaining = params["remaining"]
    share = (knot - below).astype(remaining.dtype)[:, None]
    times = remaining[below] * (1 - share) + remaining[below + 1] * share
    return times * (numbered(places) < params["busy"])
