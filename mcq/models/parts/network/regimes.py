"""How a station whose speed depends on its crowd forgets its start, and whether it has two regimes.

The number present is taken for a birth-and-death chain with the station's real rates. This only
sizes and starts a run: no estimate comes from it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

_DEEP_ENOUGH = 1.0  # the dip in the logarithm of the chain's law that parts two regimes
_NEGLIGIBLE = 1e-4  # a regime's share in the mean number present; default runs cannot resolve it
_LARGEST_LOGARITHM = 200.0  # of a time, in mean services; beyond it, all is equally out of reach


class Regimes(NamedTuple):
    """What the chain says of one station."""

    station: int
    settling: float  # the time it takes to forget the start
    calm: int  # the usual number present in the emptiest regime
    congested: int  # and in the fullest; equal to `calm` if there is one regime
    recurrence: float  # the time between visits to the rarer regime; 0 if it does not matter


def regimes_of(station: int, births: np.ndarray, deaths: np.ndarray, scv: float) -> Regimes:
    """`births[n]` is the rate from n present to n + 1, and `deaths[n]` the rate back.

    `scv` is that of the service. Steadier service makes a barrier higher, as in a diffusion.
    """
    steadiness = 2 / (1 + min(scv, 1))
    logs = np.append(0, np.log(births / deaths).cumsum()) * steadiness
    logs -= special.logsumexp(logs)
    crossings = logs[1:] + np.log(deaths / deaths.max())  # how often each step is taken

    def time(logarithm: float) -> float:
        return math.exp(min(logarithm, _LARGEST_LOGARITHM)) / deaths.max()

    settling = 2 * time(_hardy_bound(logs, crossings)) * (1 + min(max(scv, 1), 100)) / 2
    left, right = np.maximum.accumulate(logs), np.maximum.accumulate(logs[::-1])[::-1]
    dips = np.minimum(left, right) - logs
    barrier = int(dips.argmax())
    if dips[barrier] < _DEEP_ENOUGH:
        return Regimes(station, settling, int(logs.argmax()), int(logs.argmax()), 0.0)
    calm, congested = int(logs[:barrier].argmax()), barrier + int(logs[barrier:].argmax())
    law, levels = np.exp(logs), np.arange(len(logs))
    rarer = min(law[:barrier].sum(), law[barrier:].sum())
    matters = rarer * (congested - calm) > _NEGLIGIBLE * (law @ levels)
    recurrence = time(special.logsumexp(-crossings[calm:congested])) if matters else 0.0
    return Regimes(station, settling, calm, congested, recurrence)


def _hardy_bound(logs: np.ndarray, crossings: np.ndarray) -> float:
    """The logarithm of the relaxation time, to within a factor of four.

    Miclo, "An example of application of discrete Hardy's inequalities". It sums positive terms
    only, so it also holds where an eigenvalue would be lost in rounding.
    """
    accumulate = np.logaddexp.accumulate
    below, above = accumulate(logs), accumulate(logs[::-1])[::-1]
    median = int(np.searchsorted(below, math.log(0.5)))
    upward = above[median + 1 :] + accumulate(-crossings[median:])
    downward = below[:median][::-1] + accumulate(-crossings[:median][::-1])
    return float(np.concatenate([upward, downward]).max())
