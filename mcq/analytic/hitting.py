"""The chance that a Markov chain reaches a high level before level zero."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mcq.analytic.levels import time_spent
from mcq.analytic.stationary import explore

__all__ = ["before_zero", "of_birth_death"]

State = TypeVar("State", bound=Hashable)
MOST_STATES, MOST_WORK = 30_000, 3e9


class _TooMany(Exception):
    pass


def before_zero(
    start: State,
    moves: Callable[[State], Iterable[tuple[State, float]]],
    level: Callable[[State], int],
    reach: Sequence[int],
) -> np.ndarray:
    """From `start`, at level 1, for a chain that moves at most one level at a time.

    Nothing is subtracted, so the smallest chances keep their digits. NaN if the chain is too large.
    """
    top, seen = max(reach), set()

    def inside(state: State) -> Iterable[tuple[State, float]]:
        seen.add(state)
        if len(seen) > MOST_STATES:
            raise _TooMany
        return moves(state) if 0 < level(state) < top else ()

    try:
        states, rates = explore(start, inside)
    except _TooMany:
        return np.full(len(reach), np.nan)
    members = defaultdict(list)
    for number, state in enumerate(states):
        members[level(state)].append(number)
    if sum(len(own) ** 3 for own in members.values()) > MOST_WORK:
        return np.full(len(reach), np.nan)
    # From each state of the level below: where it first enters this one, and if it ends first.
    climbs, ends = np.zeros((len(members[0]), len(members[1]))), np.ones(len(members[0]))
    law, found = np.eye(len(members[1]))[0], np.zeros(top + 1)
    for here in range(1, top):
        if not members[here]:
            break
        down, within, up = (
            rates[members[here]][:, members[here + step]].toarray() for step in (-1, 0, 1)
        )
        stay = time_spent(within + down @ climbs, up.sum(1) + down @ ends)
        climbs, ends = stay @ up, stay @ down @ ends
        law = law @ climbs
        found[here + 1] = law.sum()
    return found[list(reach)]


def of_birth_death(births: ArrayLike, deaths: ArrayLike, reach: Sequence[int]) -> np.ndarray:
    """From state 1. `births[n]` leads from n to n + 1, and `deaths[n]` back."""
    up, down = np.asarray(births, float), np.asarray(deaths, float)
    with np.errstate(divide="ignore"):
        odds = np.append(0, np.cumsum(np.log(down[:-1]) - np.log(up[1:])))
    found = np.append(np.exp(-np.logaddexp.accumulate(odds)), 0)
    return found[np.minimum(np.array(reach) - 1, len(odds))]
