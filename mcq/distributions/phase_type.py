"""The time until a Markov chain is absorbed."""

import math
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from mcq.distributions import matrices
from mcq.distributions._atoms import padded
from mcq.distributions.base import Distribution
from mcq.distributions.jumps import bounds_of, check_jumps, choose, jumps, until_marked
from mcq.distributions.matrices import MAX_PHASES, Phases
from mcq.engine.inputs import Sampler, Table
from mcq.engine.random import Source
from mcq.errors import InputError
from mcq.schema.spec import Number, Probability

Matrix = Annotated[tuple[tuple[Number, ...], ...], Field(min_length=1, max_length=MAX_PHASES)]


def _draw_phase_type(params: Any, source: Source) -> Array:
    initial, tables = params
    phase = choose(initial, 0, len(initial), source.bits(wide=True))
    return until_marked(tables, phase, source.bits(wide=True))[0]


class PhaseType(Distribution):
    """The time until a Markov chain leaves its phases."""

    dist: ClassVar[str] = "phase_type"
    initial: Annotated[tuple[Probability, ...], Field(min_length=1, max_length=MAX_PHASES)] = Field(
        description="the chance of starting in each phase"
    )
    generator: Matrix = Field(
        description="rates between phases, with minus each phase's total rate on the diagonal"
    )

    if TYPE_CHECKING:

        def __init__(self, *, initial: ArrayLike, generator: ArrayLike) -> None: ...

    @model_validator(mode="after")
    def _is_absorbed(self) -> Self:
        generator = matrices.square(self.generator, "generator", len(self.initial))
        if abs(math.fsum(self.initial) - 1) > 1e-9:
            raise InputError(
                f"they sum to {math.fsum(self.initial):.10g}; make them sum to 1.", "initial"
            )
        moves, exits = matrices.off_diagonal(generator), -matrices.row_sums(generator)
        matrices.check_rates(moves, "generator")
        for i in np.flatnonzero(exits < 0)[:1]:
            raise InputError(
                f"sums to {-exits[i]:g}, so this is not a generator; make its diagonal entry "
                f"{-moves[i].sum():g} or less.",
                f"generator[{i}]",
            )
        for i in np.flatnonzero(~matrices.reachable(moves)[:, exits > 0].any(1))[:1]:
            raise InputError(
                f"never ends from phase {i}; make a row that it leads to sum to less than 0.",
                "generator",
            )
        check_jumps(moves, np.diag(exits), np.array(self.initial), "generator")
        return self

    @property
    def mean(self) -> float:
        return self.moment(1)

    def phases(self) -> Phases:
        """Without the phases that are never entered."""
        initial, generator = np.array(self.initial), np.array(self.generator)
        used = matrices.reachable(generator)[initial > 0].any(0)
        return Phases(initial[used], generator[np.ix_(used, used)])

    def moment(self, k: int) -> float:
        return self.phases().moment(k)

    def laplace(self, s: ArrayLike) -> np.ndarray:
        phases = self.phases()
        shifted = np.asarray(s)[..., None, None] * np.eye(len(phases.initial)) - phases.generator
        return np.linalg.solve(shifted, phases.exits) @ phases.initial

    def sampler(self) -> Sampler:
        phases = self.phases()
        tables = jumps(matrices.off_diagonal(phases.generator), np.diag(phases.exits))
        return Sampler(_draw_phase_type, (Table(bounds_of(padded(phases.initial))), tables), 1.0)

    @property
    def memoryless(self) -> bool:
        return bool(np.allclose(self.phases().exits * self.mean, 1, rtol=1e-12, atol=0))

    @property
    def smooth(self) -> bool:
        return True
