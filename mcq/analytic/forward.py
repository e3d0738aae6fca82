"""Kolmogorov's forward equations, for a banded chain whose rates change with the time."""

import warnings
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

__all__ = ["Course", "Piece", "TooCostly", "follow", "periodic"]

MOST_WORK = 1e8  # evaluations times states, in one call: a second or two
_FEW_EVENTS = 500  # up to so many in a piece, uniformisation beats an integrator
_FEWEST_PASSES, _FEWEST_EVALUATIONS = 6, 10
_OVERHEAD = 700  # an evaluation costs as much as so many more states


class TooCostly(Exception):
    """The equations would take longer than theory beside a simulation should."""


class Piece(NamedTuple):
    """A stretch of time in which the generator is `steady` + `rate(t)` × `arrivals`.

    A constant `rate` is quicker given as a number. `entry`, if any, is a matrix of the chances
    of the jumps that the state makes as it begins.
    """

    end: float
    steady: sparse.csr_array
    arrivals: sparse.csr_array
    rate: Callable[[float], float] | float
    entry: sparse.csr_array | None = None


class Course(NamedTuple):
    """Each is (pieces, states)."""

    laws: np.ndarray  # at the end of each piece
    held: np.ndarray  # the law's integral over each piece
    seen: np.ndarray  # the same, weighted by `rate`


def follow(pieces: Sequence[Piece], start: np.ndarray) -> Course:
    """From the law `start` at time zero."""
    return _Follower(pieces).follow(start)


def periodic(pieces: Sequence[Piece], guess: np.ndarray) -> Course:
    """One period of the steady state, if `pieces` repeat for ever."""
    from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

    if _FEWEST_PASSES * _FEWEST_EVALUATIONS * len(pieces) * (len(guess) + _OVERHEAD) > MOST_WORK:
        raise TooCostly
    follower = _Follower(pieces)

    def change(law: np.ndarray) -> np.ndarray:
        return law - follower.follow(law).laws[-1] + law.sum() * guess

    operator = LinearOperator((len(guess),) * 2, change, dtype=float)
    law, failed = gmres(operator, guess, guess, rtol=1e-9, restart=200, maxiter=2)
    if failed:
        raise TooCostly
    return follower.follow(law.clip(0) / law.clip(0).sum())


class _Follower:
    def __init__(self, pieces: Sequence[Piece]) -> None:
        self._pieces, self._work = pieces, 0.0
        self._chains: dict[int, tuple[sparse.csr_array, float]] = {}  # by a piece's identity

    def follow(self, law: np.ndarray) -> Course:
        found = []
        times = pairwise([0.0, *(piece.end for piece in self._pieces)])
        for piece, span in zip(self._pieces, times, strict=True):
            found.append(
                self._through(piece, span, law if piece.entry is None else law @ piece.entry)
            )
            law = found[-1][0]
        return Course(*np.array(found).swapaxes(0, 1))

    def _spend(self, evaluations: int, size: int) -> None:
        self._work += evaluations * (size + _OVERHEAD)
        if self._work > MOST_WORK:
            raise TooCostly

    def _through(self, piece: Piece, span: tuple[float, float], law: np.ndarray) -> np.ndarray:
        """The law at the piece's end, its integral, and that weighted by the rate."""
        if callable(rate := piece.rate):
            return self._integrated(piece, rate, span, law)
        if id(piece) not in self._chains:
            generator = piece.steady + rate * piece.arrivals
            pace = float(-generator.diagonal().min()) or 1.0
            self._chains[id(piece)] = (
                sparse.csr_array(sparse.eye_array(len(law)) + generator.T / pace),
                pace,
            )
        jumps, pace = self._chains[id(piece)]
        if (events := pace * (span[1] - span[0])) > _FEW_EVENTS:
            return self._integrated(piece, lambda time: rate, span, law)
        laws = np.empty((int(events + 8 * np.sqrt(events)) + 10, len(law)))
        self._spend(len(laws) // 4, len(law))
        for count in range(len(laws)):
            laws[count], law = law, jumps @ law
        more = special.pdtrc(np.arange(len(laws)), events)  # the chance of more events than that
        held = more @ laws / pace
        return np.array([-np.diff(more, prepend=1) @ laws, held, rate * held])

    def _integrated(
        self,
        piece: Piece,
        rate_at: Callable[[float], float],
        span: tuple[float, float],
        law: np.ndarray,
    ) -> np.ndarray:
        """The three values of each state lie side by side, so that the whole stays banded."""
        from scipy.integrate import ODEintWarning, odeint  # slow to import

        both, size = sparse.vstack([piece.steady.T, piece.arrivals.T], "csr"), len(law)
        entries = (abs(piece.steady) + abs(piece.arrivals)).tocoo()
        band = 3 * int(np.abs(entries.row - entries.col).max()) + 2
        (start, end), scale = span, span[1] - span[0]
        usual = max(rate_at(start + share * scale) for share in (0.1, 0.5, 0.9)) or 1.0

        def slope(values: np.ndarray, share: float) -> np.ndarray:
            self._spend(1, size)
            now, rate = values[::3], rate_at(min(start + share * scale, end))
            flows, found = both @ now, np.empty((size, 3))
            found[:, 0] = scale * (flows[:size] + rate * flows[size:])
            found[:, 1], found[:, 2] = now, rate / usual * now
            return found.ravel()

        first = np.column_stack([law, 0 * law, 0 * law]).ravel()
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                last = odeint(
                    slope,
                    first,
                    [0, 1],
                    ml=min(band, 3 * size - 1),
                    mu=min(band, 3 * size - 1),
                    rtol=1e-9,
                    atol=1e-13,
                    mxstep=10**6,
                )[-1]
            except ODEintWarning:
                raise TooCostly from None
        return last.reshape(size, 3).T * [[1], [scale], [scale * usual]]
