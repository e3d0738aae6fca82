"""Finite Markov chains: their classes and periods, and their laws in time and in the long run.

A matrix, dense or sparse, holds rates or transition probabilities. States are numbered from 0.
The results are those of Dattatreya, "Performance of Queuing and Computer Networks".
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from mcq.analytic.stationary import stationary
from mcq.errors import InputError, brief

__all__ = [
    "StateClass",
    "classes",
    "jump_chain",
    "long_run_law",
    "period",
    "stationary_law",
    "transient_law",
]

_MOST_SECONDS = 20  # roughly, for one transient law
_LARGEST_DENSE = 6000
_SERIES_TERMS = 20  # of exp(x) for x up to 1


class StateClass(NamedTuple):
    """States that can all reach one another."""

    states: tuple[int, ...]
    closed: bool  # never left; the states of the other classes are transient
    period: int  # 1 if aperiodic; 0 for a state that is never returned to
    endless: bool = False  # in an unbounded chain: it holds all later states too

    def __str__(self) -> str:
        runs = np.split(self.states, np.flatnonzero(np.diff(self.states) > 1) + 1)
        parts = [f"{r[0]} to {r[-1]}" if len(r) > 2 else ", ".join(map(str, r)) for r in runs]
        return f"{{{_some(parts)}{' and on' * self.endless}}} ({'closed' if self.closed else 'transient'})"


def _some(items: Sequence[Any], most: int = 8) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def _moves(matrix: Any, diagonal: bool = True) -> sparse.csr_array:
    """The positive entries. A generator's negative diagonal is dropped."""
    try:
        entries = sparse.coo_array(matrix if sparse.issparse(matrix) else np.array(matrix, float))
    except (TypeError, ValueError):
        entries = sparse.coo_array((0, 0))
    if entries.ndim != 2 or entries.shape[0] != entries.shape[1] or not entries.shape[0]:
        raise InputError(f"{brief(matrix)} is not a square matrix of numbers; give one.", "matrix")
    between = entries.row != entries.col
    if not np.isfinite(entries.data).all() or (entries.data[between] < 0).any():
        raise InputError("has a negative or non-finite entry; correct it.", "matrix")
    keep = (entries.data > 0) & (between | diagonal)
    places = entries.row[keep], entries.col[keep]
    return sparse.csr_array((entries.data[keep], places), shape=entries.shape, dtype=float)


def _check_steps(moves: sparse.csr_array) -> None:
    sums = moves.sum(axis=1)
    if abs(sums[row := np.abs(sums - 1).argmax()] - 1) > 1e-6:
        raise InputError(f"sums to {sums[row]:.9g}; probabilities must sum to 1.", f"matrix[{row}]")


def classes(matrix: Any, *, discrete: bool = True) -> list[StateClass]:
    """The communicating classes, by their first states. In continuous time nothing is periodic."""
    from scipy.sparse import csgraph  # slow to import

    moves = _moves(matrix)
    count, labels = csgraph.connected_components(moves, connection="strong")
    sources, targets = moves.nonzero()
    inside = labels[sources] == labels[targets]
    closed = np.bincount(labels[sources[~inside]], minlength=count) == 0
    members = np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])
    periods = np.full(count, int(not discrete))
    if discrete:  # the greatest common divisor of the detours from a breadth-first tree
        sources, targets = sources[inside], targets[inside]
        within = sparse.csr_array((np.ones(len(sources)), (sources, targets)), shape=moves.shape)
        roots = [states[0] for states in members]
        depth = csgraph.dijkstra(within, indices=roots, min_only=True).astype(int)
        np.gcd.at(periods, labels[sources], depth[sources] + 1 - depth[targets])
    groups = (tuple(states.tolist()) for states in members)
    return sorted(map(StateClass, groups, closed.tolist(), periods.tolist()))


def check_irreducible(found: Sequence[StateClass], field: str, remedy: str) -> None:
    if len(found) > 1:
        named = _some(sorted(found, key=lambda each: not each.closed))
        raise InputError(f"the chain is reducible, with the classes {named}; {remedy}.", field)


def period(probabilities: Any) -> int:
    """The period of an irreducible chain in discrete time."""
    found = classes(probabilities)
    check_irreducible(found, "probabilities", "`classes` gives the period of each")
    return found[0].period


def jump_chain(rates: Any) -> tuple[np.ndarray, np.ndarray]:
    """Where a chain in continuous time goes next, and its mean stay in each state."""
    moves = _moves(rates, diagonal=False).toarray()
    leaving = moves.sum(axis=1)
    with np.errstate(divide="ignore"):
        stays = 1 / leaving
    moves += np.diag(leaving == 0)
    return moves / moves.sum(axis=1, keepdims=True), stays


def stationary_law(matrix: Any) -> np.ndarray:
    """The one solution of an irreducible chain's balance equations, in either kind of time."""
    remedy = "use `long_run_law`, which takes a start"
    check_irreducible(classes(matrix, discrete=False), "matrix", remedy)
    return stationary(matrix if sparse.issparse(matrix) else np.asarray(matrix, float))


def long_run_law(matrix: Any, start: int = 0) -> np.ndarray:
    """The expected share of time in each state from `start`, for any chain, reducible or not."""
    from scipy.sparse import csgraph

    moves = _moves(matrix, diagonal=False)
    law = np.zeros_like(_first_law(start, moves.shape[0]))
    reached = np.sort(csgraph.breadth_first_order(moves, start, return_predecessors=False))
    moves = moves[reached][:, reached]
    ends = [list(each.states) for each in classes(moves, discrete=False) if each.closed]
    chances = np.ones(1)
    if len(ends) > 1:
        # Send the chain back to its start whenever it is caught: each class is then entered in
        # proportion to its chance.
        passing = np.setdiff1d(np.arange(len(reached)), np.concatenate(ends))
        rows = moves[passing]
        caught = np.column_stack([rows[:, end].sum(axis=1) for end in ends])
        back = np.outer(caught.sum(axis=1), reached[passing] == start)
        chances = stationary(rows[:, passing] + sparse.csr_array(back)) @ caught
    for end, chance in zip(ends, chances / chances.sum(), strict=True):
        law[reached[end]] = chance * stationary(moves[end][:, end])
    return law


def _first_law(start: ArrayLike, count: int) -> np.ndarray:
    given = np.asarray(start)
    if given.shape == () and given.dtype.kind in "iu" and 0 <= given < count:
        return (np.arange(count) == given).astype(float)
    if given.shape == (count,) and given.min() >= 0 and abs(given.sum() - 1) < 1e-6:
        return given / given.sum()
    raise InputError(
        f"{brief(start)} is neither a state from 0 to {count - 1} nor a law on them.", "start"
    )


def transient_law(matrix: Any, start: ArrayLike, times: ArrayLike, *, discrete: bool) -> np.ndarray:
    """The law at each of `times`, shaped (times, states), from a state or a law at time 0.

    In discrete time these are the Chapman-Kolmogorov equations, and a time is rounded down. In
    continuous time the chain is uniformised (Jensen, "Markoff chains as an aid in the study of
    Markoff processes"). Far times are reached by squaring.
    """
    steps = _moves(matrix, diagonal=discrete)
    count, asked = steps.shape[0], np.asarray(times, float)
    first = _first_law(start, count)
    if not (np.isfinite(asked) & (asked >= 0)).all():
        raise InputError(f"{brief(times)} has a negative or non-finite time; remove it.", "times")
    ticks, order = np.unique(asked, return_inverse=True)
    if discrete:
        _check_steps(steps)
        ticks = np.floor(ticks * (1 + 1e-12))
    else:
        leaving = steps.sum(axis=1)
        fastest = leaving.max() or 1.0
        steps = sparse.csr_array(steps / fastest + sparse.diags_array(1 - leaving / fastest))
        ticks = ticks * fastest
    last = ticks.max(initial=0)
    by_steps = (last + 60 * len(ticks) * (not discrete)) * (1e-5 + 2e-9 * steps.nnz)
    products = math.log2(last + 2) + _SERIES_TERMS * (not discrete)
    by_squares = products * (2e-5 + 5e-11 * count**3) if count <= _LARGEST_DENSE else math.inf
    if min(by_steps, by_squares) > _MOST_SECONDS:
        raise ArithmeticError(f"a law on {count} states after {last:.1e} steps is out of reach")
    solve = _by_steps if by_steps < by_squares else _by_squares
    return solve(steps, first, ticks, discrete)[order].reshape(*asked.shape, count)


def _by_steps(steps: Any, law: np.ndarray, ticks: np.ndarray, discrete: bool) -> np.ndarray:
    forward, laws = steps.T.tocsr(), np.zeros((len(ticks), len(law)))
    for i, gap in enumerate(np.diff(ticks, prepend=0)):
        n = np.arange(int(gap if discrete else gap + 9 * math.sqrt(gap) + 30) + 1)
        weights = n == gap if discrete else _poisson(n, gap)
        for weight in weights.tolist():
            if weight:
                laws[i] += weight * law
            law = forward @ law
        law = laws[i] = laws[i] / laws[i].sum()
    return laws


def _poisson(n: np.ndarray, mean: Any) -> np.ndarray:
    return np.exp(special.xlogy(n, mean) - mean - special.gammaln(n + 1))


def _by_squares(steps: Any, law: np.ndarray, ticks: np.ndarray, discrete: bool) -> np.ndarray:
    power, laws, whole = steps.toarray(), np.tile(law, (len(ticks), 1)), np.floor(ticks)

    def after(rows: np.ndarray, time: Any) -> np.ndarray:
        total = term = rows
        for n in range(1, _SERIES_TERMS):
            term = term @ power * (time / n)
            total = total + term
        return total * np.exp(-time)

    if not discrete:
        laws, power = after(laws, (ticks - whole)[:, None]), after(np.eye(len(law)), 1.0)
    while whole.any():
        power /= power.sum(axis=1, keepdims=True)
        power[power < 1e-150] = 0  # subnormal products are very slow
        whole, odd = np.divmod(whole, 2)
        laws[odd == 1] = laws[odd == 1] @ power
        power = power @ power
    return laws
