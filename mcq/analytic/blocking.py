"""Exponential stations in series with bounded room, from their Markov chain."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcq.analytic.stationary import explore, stationary

__all__ = ["MAX_STATES", "Solution", "Stage", "line", "states"]

MAX_STATES = 8000  # by the count of `states`
State = tuple[int, ...]  # those present at each station, and then those blocked


class Stage(NamedTuple):
    """A station. Its `capacity` counts those in service and those who are blocked."""

    rate: float
    servers: float
    capacity: int


@dataclass(frozen=True)
class Solution:
    """Each has the stations as its first axis."""

    number_pmf: np.ndarray
    waiting: np.ndarray
    busy: np.ndarray  # servers at work
    blocked: np.ndarray  # servers that hold a finished customer
    throughput: np.ndarray
    loss: np.ndarray  # of those who come to the station

    @property
    def number(self) -> np.ndarray:
        return self.waiting + self.busy + self.blocked


def states(stages: Sequence[Stage], saturated: bool) -> float:
    """About how many the chain has."""
    first, *rest = stages
    # Only a full station blocks, so each adds a state for each server of the one before it.
    later = (
        own.capacity + 1 + min(before.servers, before.capacity)
        for before, own in zip(stages, rest, strict=False)
    )
    return math.prod(map(float, later)) * (1 if saturated else first.capacity + 1)


@lru_cache(256)
def line(arrival_rate: float | None, stages: tuple[Stage, ...], blocking: bool = True) -> Solution:
    """With Poisson arrivals or, for None, a first station that always has work.

    With `blocking`, a finished customer holds its server until the next station has room. Without,
    and always at the first station, a customer who finds no room is lost.
    """
    count = len(stages)

    def after_leaving(state: list[int], station: int) -> State:
        """The place that is freed passes up the line."""
        while station and state[count + station - 1]:
            station -= 1
            state[count + station] -= 1
        state[station] -= bool(station or arrival_rate)
        return tuple(state)

    def moves(state: State) -> Iterator[tuple[State, float]]:
        if arrival_rate and state[0] < stages[0].capacity:
            yield (state[0] + 1, *state[1:]), arrival_rate
        for i, stage in enumerate(stages):
            if (rate := (min(state[i], stage.servers) - state[count + i]) * stage.rate) > 0:
                then, full = list(state), i + 1 < count and state[i + 1] == stages[i + 1].capacity
                if full and blocking:
                    then[count + i] += 1
                    yield tuple(then), rate
                else:
                    if i + 1 < count and not full:
                        then[i + 1] += 1
                    yield after_leaving(then, i), rate

    first = 0 if arrival_rate else int(stages[0].servers)
    found, rates = explore((first,) + (0,) * (2 * count - 1), moves)
    law, (present, blocked) = stationary(rates), np.split(np.array(found).T, 2)
    rate, servers, capacity = np.array(stages).T[..., None]
    busy, full = np.minimum(present, servers) - blocked, present == capacity
    throughput, loss = (busy * rate) @ law, np.zeros(count)
    loss[0] = full[0] @ law if arrival_rate else 0
    if not blocking:
        loss[1:] = (busy * rate)[:-1] * full[1:] @ law / throughput[:-1]
    pmf = np.array([np.bincount(own, law, present.max() + 1) for own in present])
    return Solution(
        pmf, (present - blocked - busy) @ law, busy @ law, blocked @ law, throughput, loss
    )
