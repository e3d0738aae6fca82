"""A finite Markov chain, in continuous or discrete time."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse

from mcq.analytic import chains
from mcq.errors import InputError
from mcq.models.base import Theory, exact
from mcq.models.parts.chain import Chain, Equilibrium, Solved
from mcq.models.parts.occupancy import to_levels
from mcq.schema.settings import Settings

MAX_STATES = 4000
_ROUNDING = 1e-6  # how far a row's sum may be off, relatively

Matrix = Annotated[tuple[tuple[float, ...], ...], Field(min_length=1)]


class _Solved(Solved):
    def _equilibrium(self) -> Equilibrium:
        rates = self.matrix.toarray()
        law, states = chains.stationary(rates), np.arange(len(rates))
        falls = (rates * np.maximum(states[:, None] - states, 0)).sum(axis=1)
        return Equilibrium(law, law @ states, law @ falls, _mixing_time(rates, law))


def _mixing_time(rates: np.ndarray, law: np.ndarray) -> float:
    """The most time by which any start upsets the shares of time, from the deviation matrix."""
    np.fill_diagonal(rates, 0)
    leaving = rates.sum(axis=1)
    scale = leaving.max() or 1.0
    try:
        deviation = np.linalg.inv((np.diag(leaving) - rates) / scale + law) - law
    except np.linalg.LinAlgError:
        return 1e16 / scale
    return float(np.abs(deviation).sum(axis=1).max() / 2 / scale)


class MarkovChain(Chain):
    """A finite Markov chain: `rates` in continuous time, or `probabilities` in discrete time."""

    kind: ClassVar[str] = "markov_chain"
    default_metrics = ("number", "number_pmf")

    rates: Matrix | None = Field(
        default=None, description="matrix of rates from row to column, for continuous time"
    )
    probabilities: Matrix | None = Field(
        default=None, description="matrix of transition probabilities, for discrete time"
    )

    if TYPE_CHECKING:

        def __init__(self, *, rates: Any = ..., probabilities: Any = ...) -> None: ...
    else:

        def __init__(self, /, **given: Any) -> None:
            for name, value in given.items():  # before the entries are read one by one
                count = len(value) if isinstance(value, list | tuple) else 0
                count = max(getattr(value, "shape", ()), default=count)
                if count > MAX_STATES:
                    raise InputError(
                        f"has {count:,} states, over the limit of {MAX_STATES:,}; merge some, or use "
                        "birth_death if the chain moves one state at a time.",
                        name,
                    )
                given[name] = value.toarray() if sparse.issparse(value) else value
            super().__init__(**given)

    @model_validator(mode="after")
    def _is_a_chain(self) -> Self:
        if (self.rates is None) == (self.probabilities is None):
            raise InputError(
                "give either this (continuous time) or `probabilities` (discrete time).", "rates"
            )
        self._solved  # noqa: B018 (reading the matrix checks it)
        return self

    @property
    def _field(self) -> str:
        return "probabilities" if self.rates is None else "rates"

    def _solve(self) -> Solved:
        field, discrete = self._field, self.rates is None
        rows = getattr(self, field)
        for i, row in enumerate(rows):
            if len(row) != len(rows):
                raise InputError(
                    f"has {len(row)} entries, but there are {len(rows)} rows; make it square.",
                    f"{field}[{i}]",
                )
        matrix = np.array(rows)
        diagonal = matrix.diagonal().copy()
        if not discrete:
            np.fill_diagonal(matrix, 0)
        allowed = (matrix >= 0) & (matrix <= 1e60) & (discrete | (matrix == 0) | (matrix >= 1e-60))
        if not allowed.all():
            i, j = np.argwhere(~allowed)[0]
            need = "from 0 to 1" if discrete else "0, or from 1e-60 to 1e60"
            raise InputError(
                f"{matrix[i, j]:g} is not allowed; make it {need}.", f"{field}[{i}][{j}]"
            )
        sums = matrix.sum(axis=1)
        if discrete:
            if abs(sums[i := np.abs(sums - 1).argmax()] - 1) > _ROUNDING:
                raise InputError(
                    f'sums to {sums[i]:.9g}; make it 1 (an entry may be a fraction, as in "1/3").',
                    f"{field}[{i}]",
                )
            matrix /= sums[:, None]
        elif not (fits := (diagonal == 0) | (np.abs(diagonal + sums) <= _ROUNDING * sums)).all():
            i = fits.argmin()
            raise InputError(
                f"{diagonal[i]:g} is on the diagonal; make it 0 or {-sums[i]:.9g}, or for discrete "
                "time use `probabilities`.",
                f"{field}[{i}][{i}]",
            )
        return _Solved(sparse.csr_array(matrix), discrete)

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        if found := self._solved.equilibrium:
            yield from self._means()
            yield exact("number_pmf", to_levels(found.law, settings), self._method)
