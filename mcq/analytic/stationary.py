"""Stationary laws of finite, irreducible Markov chains."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

__all__ = ["explore", "stationary"]

State = TypeVar("State", bound=Hashable)
_DENSE_STATES = 400


def stationary(matrix: Any) -> np.ndarray:
    """The stationary law, from rates or transition probabilities; the diagonal is ignored.

    Small chains use the elimination of Grassmann, Taksar and Heyman, which never subtracts and
    so gets even tiny probabilities right. Large ones use a sparse factorisation.
    """
    if matrix.shape[0] <= _DENSE_STATES:
        return _eliminate(np.array(matrix.toarray() if sparse.issparse(matrix) else matrix, float))
    return _factorise(sparse.csr_array(matrix, dtype=float))


def _eliminate(rates: np.ndarray) -> np.ndarray:
    count = len(rates)
    leaving = np.zeros(count)
    for k in range(count - 1, 0, -1):
        leaving[k] = rates[k, :k].sum()
        if leaving[k] <= 0:
            raise ArithmeticError(f"state {k} of the chain cannot reach state 0")
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k] / leaving[k])
    law = np.zeros(count)
    law[0] = 1
    for k in range(1, count):
        law[k] = law[:k] @ rates[:k, k] / leaving[k]
        law[: k + 1] /= law[: k + 1].sum()
    return law


def _factorise(rates: sparse.csr_array) -> np.ndarray:
    """Inverse iteration, which unlike fixing one state's weight cannot overflow."""
    from scipy.sparse.linalg import splu  # slow to import

    rates = rates - sparse.diags_array(rates.diagonal())
    leaving = rates.sum(axis=1)
    shifted = sparse.diags_array(leaving + 1e-12 * leaving.max()) - rates.T
    factors = splu(shifted.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    law = np.full(len(leaving), 1 / len(leaving))
    for _ in range(50):
        before, law = law, np.abs(factors.solve(law))
        law /= law.sum()
        if np.abs(law - before).sum() < 1e-13:
            return law
    raise ArithmeticError("the chain's stationary law did not converge")


def explore(
    start: State, moves: Callable[[State], Iterable[tuple[State, float]]]
) -> tuple[list[State], sparse.csr_array]:
    """The states that `start` leads to, and the matrix of the rates that `moves` gives."""
    states, numbers = [start], {start: 0}
    sources, targets, rates = [], [], []
    for source, state in enumerate(states):
        for target, rate in moves(state):
            if rate > 0:
                if target not in numbers:
                    numbers[target] = len(states)
                    states.append(target)
                sources.append(source)
                targets.append(numbers[target])
                rates.append(rate)
    return states, sparse.csr_array((rates, (sources, targets)), shape=(len(states),) * 2)
