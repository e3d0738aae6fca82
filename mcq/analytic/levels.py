"""Chains that move at most one level at a time: quasi-birth-death processes.

See Latouche and Ramaswami, "Introduction to Matrix Analytic Methods in Stochastic Modeling".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcq.analytic.stationary import stationary

__all__ = ["Level", "Steady", "as_matrices", "solve"]

_MOST_DOUBLINGS = 80


class Level(NamedTuple):
    """The rates from a level's phases to those of the level below, its own, and the one above.

    The diagonal of `within` is ignored.
    """

    down: np.ndarray
    within: np.ndarray
    up: np.ndarray


class Steady(NamedTuple):
    """`laws` has each level's probabilities. Past the last, each is the one before times `growth`."""

    laws: list[np.ndarray]
    growth: np.ndarray

    def beyond(self) -> np.ndarray:
        """The matrix that takes a level's probabilities to the sum of its and all later ones."""
        return np.linalg.inv(np.eye(len(self.growth)) - self.growth)

    def extended(self, count: int) -> list[np.ndarray]:
        """The probabilities of the first `count` levels."""
        laws = self.laws[:count]
        while len(laws) < count:
            laws.append(laws[-1] @ self.growth)
        return laws


def time_spent(within: np.ndarray, leaving: np.ndarray) -> np.ndarray:
    """The mean time in each phase before a move at the rates `leaving`, from each phase.

    The diagonal is a sum of rates and never a difference, so tiny probabilities keep their digits.
    """
    matrix = -within
    matrix.flat[:: len(matrix) + 1] = 0
    matrix.flat[:: len(matrix) + 1] = leaving - matrix.sum(1)
    return np.maximum(np.linalg.inv(matrix), 0)


def _first_descent(level: Level) -> np.ndarray:
    """The phase in which the level below is first reached, by logarithmic reduction."""
    stay = time_spent(level.within, level.down.sum(1) + level.up.sum(1))
    down, up = stay @ level.down, stay @ level.up
    found, climb = down, up
    for _ in range(_MOST_DOUBLINGS):
        twice_down, twice_up = down @ down, up @ up
        stay = time_spent(down @ up + up @ down, twice_down.sum(1) + twice_up.sum(1))
        down, up = stay @ twice_down, stay @ twice_up
        found, climb = found + climb @ down, climb @ up
        if climb.sum(1).max() < 1e-17:
            return found
    raise ArithmeticError("the chain is too close to unstable")


def solve(levels: Sequence[Level], repeating: Level | None = None) -> Steady:
    """The steady state of `levels`, which `repeating` levels without end may follow."""
    size = len(levels[-1].within)
    last_growth = returning = np.zeros((size, size))
    if repeating is not None:
        within = repeating.within + repeating.up @ _first_descent(repeating)
        last_growth = levels[-1].up @ time_spent(within, repeating.down.sum(1))
        returning = last_growth @ repeating.down
    growths = []
    for below, level in zip(levels[-2::-1], levels[:0:-1], strict=True):
        growths.append(below.up @ time_spent(level.within + returning, level.down.sum(1)))
        returning = growths[-1] @ level.down
    # Each level is kept at a sum of 1, with its weight apart, so that nothing overflows.
    shapes, log_weights = [stationary(levels[0].within + returning)], [0.0]
    for growth in reversed(growths):
        law = shapes[-1] @ growth
        shapes.append(law / law.sum())
        log_weights.append(log_weights[-1] + np.log(law.sum()))
    weights = np.exp(np.array(log_weights) - max(log_weights))
    steady = Steady(
        [shape * weight for shape, weight in zip(shapes, weights, strict=True)], last_growth
    )
    total = weights[:-1].sum() + (steady.laws[-1] @ steady.beyond()).sum()
    return Steady([law / total for law in steady.laws], last_growth)


def as_matrices(levels: Sequence[Level]) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The generator of a finite chain in two parts: all but the moves down, and those moves."""

    def joined(blocks: Sequence[np.ndarray], row: int, column: int) -> sparse.csr_array:
        """The blocks along a diagonal that starts at this row and column."""
        inner = sparse.coo_array(sparse.block_diag(blocks))
        return sparse.csr_array((inner.data, (inner.row + row, inner.col + column)), (size, size))

    size, first = sum(len(level.within) for level in levels), len(levels[0].within)
    down = joined([level.down for level in levels[1:]], first, 0)
    rest = joined([level.within for level in levels], 0, 0)
    rest += joined([level.up for level in levels[:-1]], 0, first)
    rest -= sparse.diags_array(rest.diagonal())
    return rest - sparse.diags_array(rest.sum(1) + down.sum(1)), down
