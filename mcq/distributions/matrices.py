"""Laws and processes that a small Markov chain drives, as matrices of rates."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcq.errors import InputError

MAX_PHASES = 64
_ROUNDING = 1e-9  # of a row's largest rate: what its sum may be off by


class Markovian(NamedTuple):
    """A Markovian arrival process: the rates of the moves without an arrival, and with one.

    See Neuts, "A versatile Markovian point process".
    """

    d0: np.ndarray
    d1: np.ndarray

    def merged(self, other: "Markovian") -> "Markovian":
        """The arrivals of both processes, which are independent."""
        own, others = np.eye(len(self.d0)), np.eye(len(other.d0))
        return Markovian(
            *(np.kron(a, others) + np.kron(own, b) for a, b in zip(self, other, strict=True))
        )


class Phases(NamedTuple):
    """A phase-type law: the chances of starting in each phase, and the rates between phases."""

    initial: np.ndarray
    generator: np.ndarray

    @property
    def exits(self) -> np.ndarray:
        """The rate of ending from each phase."""
        return np.maximum(-self.generator.sum(1), 0)

    def moment(self, k: int) -> float:
        weights = self.initial
        for order in range(1, k + 1):
            weights = order * np.linalg.solve(-self.generator.T, weights)
        return float(weights.sum())

    def renewals(self) -> Markovian:
        return Markovian(self.generator, np.outer(self.exits, self.initial))


def in_series(parts: Sequence[Phases | None]) -> Phases | None:
    """The law of a sum, if every part has phases and they are not too many."""
    joined = _side_by_side(parts)
    if joined is None:
        return None
    known, starts, generator = joined
    for i, (part, following) in enumerate(pairwise(known)):
        here, there = slice(*starts[i : i + 2]), slice(*starts[i + 1 : i + 3])
        generator[here, there] = np.outer(part.exits, following.initial)
    return Phases(np.pad(known[0].initial, (0, len(generator) - starts[1])), generator)


def mixed(parts: Sequence[Phases | None], chances: Sequence[float]) -> Phases | None:
    """The law of a mixture, if every part has phases and they are not too many."""
    joined = _side_by_side(parts)
    if joined is None:
        return None
    known, _, generator = joined
    initial = [chance * part.initial for chance, part in zip(chances, known, strict=True)]
    return Phases(np.concatenate(initial), generator)


def _side_by_side(
    parts: Sequence[Phases | None],
) -> tuple[list[Phases], list[int], np.ndarray] | None:
    known = [part for part in parts if part is not None]
    starts = np.cumsum([0, *(len(part.initial) for part in known)]).tolist()
    if len(known) < len(parts) or starts[-1] > MAX_PHASES:
        return None
    generator = np.zeros((starts[-1],) * 2)
    for part, (start, end) in zip(known, pairwise(starts), strict=True):
        generator[start:end, start:end] = part.generator
    return known, starts, generator


def square(rows: Sequence[Sequence[float]], field: str, size: int | None = None) -> np.ndarray:
    """A user's matrix, with `size` rows if that is given."""
    for i, row in enumerate(rows):
        if len(row) != len(rows):
            raise InputError(
                f"has {len(row)} entries, but the matrix has {len(rows)} rows; make it square.",
                f"{field}[{i}]",
            )
    if size is not None and len(rows) != size:
        raise InputError(f"has {len(rows)} rows for {size} phases; give a row for each.", field)
    return np.array(rows, float)


def off_diagonal(matrix: np.ndarray) -> np.ndarray:
    return matrix - np.diag(matrix.diagonal())


def check_rates(rates: np.ndarray, field: str) -> None:
    for i, j in np.argwhere(rates < 0)[:1]:
        raise InputError(
            f"{rates[i, j]:g} is a negative rate; give 0 or more.", f"{field}[{i}][{j}]"
        )


def row_sums(*matrices: np.ndarray) -> np.ndarray:
    """Over all the matrices, and zero where a sum differs from zero by rounding alone."""
    joined = np.hstack(matrices)
    sums = joined.sum(1)
    return np.where(np.abs(sums) <= _ROUNDING * np.abs(joined).max(1), 0, sums)


def reachable(rates: np.ndarray) -> np.ndarray:
    """Whether each phase (row) leads to each other (column), in any number of moves."""
    leads = (rates > 0) | np.eye(len(rates), dtype=bool)
    for _ in range(len(rates).bit_length()):
        leads = leads @ leads
    return leads
