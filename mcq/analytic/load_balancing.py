"""Exponential servers of mean 1 with a queue each, and Poisson arrivals sent to the best of some."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from mcq.analytic.queues import require_stable
from mcq.analytic.stationary import explore, stationary

__all__ = ["least_work_limit", "shortest_of_two", "shortest_queue_limit"]

_NEGLIGIBLE = 1e-13  # a chance
_WIDEST_GAP = 24  # between two queues; each further one is at least three times as rare


def shortest_queue_limit(load: float, choices: int) -> float:
    """The mean response when each joins the shortest of two or more of very many queues.

    Vvedenskaya, Dobrushin and Karpelevich, "Queueing system with selection of the shortest of two
    queues"; Mitzenmacher, "The power of two choices in randomized load balancing".
    """
    require_stable(load)
    found, term = 0.0, 1.0
    while term > _NEGLIGIBLE:
        found, term = found + term, (load * term) ** choices
    return found


def least_work_limit(load: float, choices: int) -> float:
    """The same when each joins the one with the least work.

    Hellemans and Van Houdt, "On the power-of-d-choices with least loaded server selection".
    """
    require_stable(load)
    return float(special.hyp2f1(1, 1 / (choices - 1), choices / (choices - 1), load**choices))


def shortest_of_two(load: float) -> np.ndarray:
    """The law of the number present at two servers, when each joins the shorter queue.

    It solves the chain, cut off where its chances fall below 1e-13.
    """
    require_stable(load)
    longest = math.ceil(math.log(_NEGLIGIBLE) / math.log(load) / 2) + 2

    def moves(state: tuple[int, int]) -> Iterator[tuple[tuple[int, int], float]]:
        short, long = state
        if short < longest:
            yield (min(short + 1, long), max(short + 1, long)), 2 * load
        if short > 0 and long - short < _WIDEST_GAP:
            yield (short - 1, long), 1.0
        if long > 0:
            yield (min(short, long - 1), max(short, long - 1)), 1.0

    states, rates = explore((0, 0), moves)
    return np.bincount(np.sum(states, 1), stationary(rates))
