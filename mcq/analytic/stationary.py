"""Stationary laws of finite, irreducible Markov chains."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

__all__ = ["explore", "stationary"]

State = TypeVar("State", bound=Hashable)
_SMALL, _LARGEST_DENSE = 400, 6000  # states
_CROWDED = 24  # moves per state, from which a sparse factorisation fills in
_PANEL = 64


def stationary(matrix: Any) -> np.ndarray:
    """The stationary law, from rates or transition probabilities; the diagonal is ignored.

    Small or dense chains use the elimination of Grassmann, Taksar and Heyman ("Regenerative
    analysis and steady state distributions for Markov chains"), which never subtracts and so gets
    even tiny probabilities right. Large, sparse ones use a sparse factorisation.
    """
    count, is_sparse = matrix.shape[0], sparse.issparse(matrix)
    dense = not is_sparse or matrix.nnz > _CROWDED * count
    if count <= (_LARGEST_DENSE if dense else _SMALL):
        return _eliminate(np.array(matrix.toarray() if is_sparse else matrix, float))
    return _factorise(sparse.csr_array(matrix, dtype=float))


def _eliminate(rates: np.ndarray) -> np.ndarray:
    """Censor the states from the last down, a panel at a time, then put them back."""
    count = len(rates)
    leaving = np.zeros(count)
    for end in range(count, 1, -_PANEL):
        start = max(end - _PANEL, 1)
        # States before these have no move into the panel, or from it: a band stays a band.
        top = int(np.append(rates[:start, start:end].any(axis=1), True).argmax())
        left = int(np.append(rates[start:end, :start].any(axis=0), True).argmax())
        for k in range(end - 1, start - 1, -1):
            row, done = rates[k, left:k], slice(k + 1, end)
            row += rates[k, done] @ rates[done, left:k]
            rates[top:k, k] += rates[top:k, done] @ rates[done, k]
            leaving[k] = row.sum()
            if leaving[k] <= 0:
                raise ArithmeticError(f"state {k} of the chain cannot reach state 0")
            row /= leaving[k]
        rates[top:start, left:start] += rates[top:start, start:end] @ rates[start:end, left:start]
    law = np.zeros(count)
    law[0] = 1
    for k in range(1, count):
        inflow = law[:k] @ rates[:k, k]
        law[:k] *= leaving[k] / (leaving[k] + inflow)
        law[k] = inflow / (leaving[k] + inflow)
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
