"""Arrivals that a hidden Markov chain drives."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_serializer, model_validator

from mcq.analytic import markovian
from mcq.arrivals.markov_generators import wire
from mcq.distributions import matrices
from mcq.distributions.base import Scaled
from mcq.distributions.jumps import check_jumps
from mcq.distributions.matrices import MAX_PHASES, Markovian, Phases
from mcq.distributions.phase_type import Matrix
from mcq.distributions.process import Process
from mcq.engine.processes import Wiring
from mcq.errors import InputError
from mcq.schema.spec import NonNegative, Positive


class _Modulated(Process, Scaled):
    mean: Positive = Field(default=math.nan, description="rescales time to give this mean gap")
    chain_field: ClassVar[str]  # the one to blame for the chain as a whole

    def _as_given(self) -> Markovian:
        """The user's matrices, checked entry by entry, before any rescaling."""
        raise NotImplementedError

    @cached_property
    def _unscaled(self) -> Markovian:
        d0, d1 = given = self._as_given()
        for i, j in np.argwhere(~matrices.reachable(matrices.off_diagonal(d0) + d1))[:1]:
            raise InputError(
                f"is reducible: phase {i} never leads to phase {j}; add a rate that does, or "
                "leave a phase out.",
                self.chain_field,
            )
        if len(d0) > 2:
            check_jumps(
                matrices.off_diagonal(d0), d1, markovian.after_arrival(given), self.chain_field
            )
        return given

    @model_validator(mode="after")
    def _checked(self) -> Self:
        self._mean_otherwise()
        return self

    def _mean_otherwise(self) -> float:
        return 1 / markovian.rate(self._unscaled)

    @model_serializer(mode="wrap")
    def _with_name(self, handler: Any) -> dict[str, Any]:
        table = {"dist": self.dist, **handler(self)}
        if not self.model_fields_set & {"mean", "rate"}:
            del table["mean"]
        return table

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.model_dump() == other.model_dump()

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    def markovian(self) -> Markovian:
        speed = self._mean_otherwise() / self.mean
        return Markovian(self._unscaled.d0 * speed, self._unscaled.d1 * speed)

    def moment(self, k: int) -> float:
        """Of a typical gap."""
        own = self.markovian()
        return Phases(markovian.after_arrival(own), own.d0).moment(k)

    @cached_property
    def variance(self) -> float:
        return self.moment(2) - self.mean**2

    @property
    def dispersion(self) -> float:
        return markovian.dispersion_limit(self._unscaled)

    @property
    def memory(self) -> float:
        rates = np.sort(-np.linalg.eigvals(self._unscaled.d0 + self._unscaled.d1).real)
        return 1 / (self._mean_otherwise() * max(rates[1], 1e-300)) if len(rates) > 1 else 0.0

    def wiring(self, stationary: bool) -> Wiring:
        own = self._unscaled
        start = markovian.after_arrival(own) if stationary else markovian.phase_law(own)
        return wire(own, start, self.mean / self._mean_otherwise())

    def thinned(self, kept: float) -> "MAP":
        """What is left if each arrival is kept with this chance."""
        d0, d1 = self.markovian()
        return MAP(d0=d0 + (1 - kept) * d1, d1=kept * d1)


class MMPP(_Modulated):
    """Poisson arrivals at a rate that a Markov chain switches."""

    dist: ClassVar[str] = "mmpp"
    chain_field = "switching"
    rates: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=MAX_PHASES)] = Field(
        description="the rate of arrivals in each phase"
    )
    switching: Matrix = Field(
        description="the rate from each phase (row) to each other; the diagonal is ignored"
    )

    if TYPE_CHECKING:

        def __init__(
            self, *, rates: ArrayLike, switching: ArrayLike, mean: float = ..., rate: float = ...
        ) -> None: ...

    def _as_given(self) -> Markovian:
        moves = matrices.off_diagonal(matrices.square(self.switching, "switching", len(self.rates)))
        matrices.check_rates(moves, "switching")
        if not any(self.rates):
            raise InputError("are all zero; give a phase some arrivals.", "rates")
        return Markovian(moves - np.diag(moves.sum(1) + self.rates), np.diag(self.rates))


class MAP(_Modulated):
    """A Markovian arrival process. `d0` + `d1` is the generator of its phases."""

    dist: ClassVar[str] = "map"
    chain_field = "d0"
    d0: Matrix = Field(
        description="rates of the moves without an arrival, with minus each phase's total on the diagonal"
    )
    d1: Matrix = Field(description="rates of the moves with an arrival")

    if TYPE_CHECKING:

        def __init__(
            self, *, d0: ArrayLike, d1: ArrayLike, mean: float = ..., rate: float = ...
        ) -> None: ...

    def _as_given(self) -> Markovian:
        d0 = matrices.square(self.d0, "d0")
        d1, moves = matrices.square(self.d1, "d1", len(d0)), matrices.off_diagonal(d0)
        matrices.check_rates(moves, "d0")
        matrices.check_rates(d1, "d1")
        leaving, sums = moves.sum(1) + d1.sum(1), matrices.row_sums(d0, d1)
        for i in np.flatnonzero(sums)[:1]:
            raise InputError(
                f"{d0[i, i]:g} makes row {i} of d0 + d1 sum to {sums[i]:g}, so that is not a "
                f"generator; make it {-leaving[i]:.12g}.",
                f"d0[{i}][{i}]",
            )
        if not d1.any():
            raise InputError("is all zero; give a move that brings an arrival.", "d1")
        return Markovian(moves - np.diag(leaving), d1)
