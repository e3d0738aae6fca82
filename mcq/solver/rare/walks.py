"""The far tail of the wait at one first-come, first-served server.

The wait has the law of the highest point of the random walk of services less gaps. For a light
tail, the walk is twisted to drift upwards, and each path counts by its likelihood ratio (Siegmund,
"Importance sampling in the Monte Carlo study of sequential tests"). For a heavy one in M/G/1, the
wait is a geometric sum whose largest term is integrated out (Asmussen and Kroese, "Improved
algorithms for rare event simulation with heavy tails").
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcq.distributions import Distribution, twisting
from mcq.solver.rare.answer import FLOOR, Answer, Goal, from_groups
from mcq.stats.metric import pooled_ratio

_GROUPS, _PATHS = 64, 32  # a round has so many paths in each group
_FEWEST_EFFECTIVE_PATHS = 500
_DRAWS_AT_ONCE = 1 << 19
_DRAW_COST = 8  # in steps of a kernel
_GRID = np.linspace(-1, 1, 33)


class Paths(NamedTuple):
    """The tail is the sum of the `values`, (thresholds, paths), over that of the `weights`."""

    values: np.ndarray
    weights: np.ndarray
    draws: int


class Walk(NamedTuple):
    paths: Callable[[np.random.Generator, np.ndarray, int], Paths]  # for thresholds, so many
    guess: Callable[[float], float]  # roughly the wait that is exceeded with a given probability
    name: str


def walk_of(arrival: Distribution, service: Distribution) -> Walk | None:
    if twisting.is_heavy(service):
        left = twisting.remaining(service) if arrival.memoryless else None
        return left and _largest_term(left, service.mean / arrival.mean, service.mean)
    root = twisting.lundberg_root(arrival, service)
    return _twisted(arrival, service, root) if root else None


def _twisted(arrival: Distribution, service: Distribution, root: float) -> Walk:
    gaps, services = twisting.twisted(arrival, -root), twisting.twisted(service, root)
    slack = 1e-9 * service.mean  # a wait that ties with a threshold does not exceed it

    def paths(generator: np.random.Generator, thresholds: np.ndarray, count: int) -> Paths:
        # Farther out, the bound exp(-root x) is below the floor already.
        marks = thresholds[root * thresholds < 2 - math.log(FLOOR)] * (1 + 1e-12) + slack
        found, draws, steps = np.zeros((len(thresholds), count)), 0, 8
        going, height = np.arange(count if len(marks) else 0), np.zeros(count)
        while len(going):
            steps = min(2 * steps, max(_DRAWS_AT_ONCE // len(going), 4))
            size = steps * len(going)
            changes = (services(generator, size) - gaps(generator, size)).reshape(-1, steps)
            heights = height[going, None] + changes.cumsum(1)
            highest = heights.max(1)
            for i, mark in enumerate(marks):
                crossing = np.flatnonzero((highest > mark) & (found[i, going] == 0))
                first = (heights[crossing] > mark).argmax(1)
                found[i, going[crossing]] = np.maximum(
                    np.exp(-root * heights[crossing, first]), 1e-300
                )
            height[going], draws = heights[:, -1], draws + 2 * size
            going = going[highest <= marks[-1]]
        return Paths(found, np.ones(count), draws)

    return Walk(paths, lambda chance: -math.log(chance) / root, "exponential twisting")


def _largest_term(left: twisting.Remaining, load: float, scale: float) -> Walk:
    def paths(generator: np.random.Generator, thresholds: np.ndarray, count: int) -> Paths:
        # The number of terms is drawn in proportion to its chance times itself, which takes the
        # factor that it contributes out of the variance.
        others = generator.negative_binomial(2, 1 - load, count)
        terms, firsts = (
            np.append(left.variates(generator, others.sum()), 0),
            others.cumsum() - others,
        )
        # A second long term is too rare to be met, and yet makes most of the variance. So in half
        # of the paths, one term is spread evenly over the orders of magnitude up to the threshold.
        orders = math.log(max(thresholds[-1] / scale, 2))
        chosen = np.flatnonzero((others > 0) & (generator.random(count) < 0.5))
        spread = scale * np.exp(orders * generator.random(len(chosen)))
        terms[firsts[chosen] + generator.integers(others[chosen])] = spread
        inside = (scale <= terms) & (terms <= scale * math.exp(orders))
        odds = inside / np.maximum(orders * terms * left.density(terms), 1e-200)
        total, largest, odds = (
            each.reduceat(values, firsts) * (others > 0)
            for each, values in ((np.add, terms), (np.maximum, terms), (np.add, odds))
        )
        weights = np.where(others > 0, 2 / (1 + odds / np.maximum(others, 1)), 1)
        beyond = left.tail(np.maximum(largest, thresholds[:, None] - total))
        return Paths(load / (1 - load) * beyond * weights, weights, len(terms) + count)

    def guess(chance: float) -> float:
        waits = scale * np.geomspace(1e-3, 1e60, 2000)
        return float(waits[(load / (1 - load) * left.tail(waits) < chance).argmax()])

    return Walk(paths, guess, "Asmussen–Kroese")


class Tails:
    """Estimates P(wait > x) from paths of a walk, within one budget."""

    def __init__(self, walk: Walk, goal: Goal, check: Callable[[], None]) -> None:
        self._walk, self._goal, self._check = walk, goal, check
        self._generator, self._work = np.random.default_rng(goal.key), 0.0

    def at(self, thresholds: np.ndarray, precision: float | None = None) -> Answer:
        """`thresholds` ascend, and share their paths."""
        goal = (
            self._goal
            if precision is None
            else self._goal._replace(precision=precision, tolerance=0)
        )
        sums, squares = np.zeros((len(thresholds), _GROUPS)), np.zeros(len(thresholds))
        weights = np.zeros(_GROUPS)
        done, batch, wanted = 0, _PATHS // 8, _PATHS
        while True:
            self._check()
            values, own, draws = self._walk.paths(self._generator, thresholds, _GROUPS * batch)
            weights += own.reshape(_GROUPS, batch).sum(-1)
            sums += values.reshape(len(thresholds), _GROUPS, batch).sum(-1)
            squares += (values * values).sum(-1)
            done, self._work = done + batch, self._work + _DRAW_COST * draws
            spent = self._work > goal.budget
            if done >= wanted or spent:
                found = from_groups(*pooled_ratio(sums, weights), self._walk.name)
                sought = found.value >= FLOOR
                effective = (sums[sought].sum(1) ** 2 / squares[sought]).min(initial=np.inf)
                need = max(found.shortfall(goal).max(), _FEWEST_EFFECTIVE_PATHS / effective)
                if need <= 1 or spent:
                    break
                wanted = math.ceil(done * min(max(1.2 * need, 1.5), 16))
            batch = int(
                np.clip(4 * _DRAWS_AT_ONCE * batch / (draws + values.size), 1, wanted - done)
            )
        if effective < _FEWEST_EFFECTIVE_PATHS / 2:
            problem = (
                f"has uneven weights: it rests on about {effective:.0f} equal paths; raise `budget`"
            )
            return found._replace(problem=problem)
        return found

    def quantile(self, probability: float) -> Answer:
        """Where the estimated tail and the ends of its interval cross 1 - `probability`."""
        chance, centre, reach = 1 - probability, self._walk.guess(1 - probability), 1.0
        precision = 0.1  # of the tail
        for _ in range(12):
            waits = np.append(0, centre * np.exp(reach * _GRID))
            tail = self.at(waits, precision)
            low, high = (
                _crossing(waits, end, chance, side) for end, side in ((tail.low, 0), (tail.high, 1))
            )
            value = _crossing(waits, tail.value, chance, None)
            allowed = max(self._goal.precision * value, self._goal.tolerance)
            if max(high - value, value - low) <= allowed or self._work > self._goal.budget:
                break
            inside = waits[1] <= low and high < math.inf
            if inside:
                error = _crossing(waits, tail.high, chance, None) - _crossing(
                    waits, tail.low, chance, None
                )
                reached = float(
                    np.interp(value, waits, 2 * tail.se / np.maximum(tail.value, 1e-300))
                )
                precision = min(precision, max(reached * allowed / max(error, 1e-300), 1e-4))
            centre, reach = value or centre / 4, math.log(high / low) if inside else 2.0
        found = np.array([[value], [(high - low) / 4], [low], [high]])
        return tail._replace(value=found[0], se=found[1], low=found[2], high=found[3])


def _crossing(waits: np.ndarray, tail: np.ndarray, chance: float, side: int | None) -> float:
    """The wait at which `tail` falls to `chance`: interpolated, or the grid's point on a `side`."""
    if tail[0] <= chance:
        return 0.0
    if tail[-1] > chance:
        return math.inf if side == 1 else float(waits[-1])
    after = int((tail <= chance).argmax())
    if side is not None:
        return float(waits[after - 1 + side])
    logs = np.log(np.maximum(tail[after - 1 : after + 1], 1e-300))
    return float(np.interp(-math.log(chance), -logs, waits[after - 1 : after + 1]))
