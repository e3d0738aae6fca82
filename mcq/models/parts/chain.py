"""What `markov_chain` and `birth_death` share."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mcq.analytic import chains
from mcq.distributions import Exponential
from mcq.engine.inputs import Bits, Input, Table
from mcq.errors import InputError
from mcq.metrics import Metric, Ratio
from mcq.models.base import Model, Setup, Theory, exact
from mcq.models.parts.jumps import JumpKernel, alias_tables
from mcq.models.parts.occupancy import law_theory, occupancy_metrics
from mcq.schema.settings import Settings
from mcq.stats.timing import Timing

_STAY = Exponential(mean=1)


@dataclass(frozen=True)
class Equilibrium:
    """Shares of time, and what follows from them."""

    law: np.ndarray  # a share for each row of the matrix
    number: float
    throughput: float
    relaxation_time: float


class Solved:
    """A chain's matrix and what is costly to derive from it."""

    def __init__(self, matrix: sparse.csr_array, discrete: bool) -> None:
        self.matrix, self.discrete = matrix, discrete
        matrix.eliminate_zeros()

    @cached_property
    def classes(self) -> list[chains.StateClass]:
        return self._classes()

    def _classes(self) -> list[chains.StateClass]:
        return chains.classes(self.matrix, discrete=self.discrete)

    @cached_property
    def leaving(self) -> np.ndarray:
        return self.matrix.sum(axis=1)

    @cached_property
    def tables(self) -> dict[str, Table]:
        """An absorbing state leads to itself, as slowly as any state is left."""
        stuck = self.leaving == 0
        slowest = self.leaving[~stuck].min(initial=math.inf if not stuck.all() else 1)
        moves = self.matrix
        if stuck.any():
            moves = moves + sparse.diags_array(stuck * 1.0, shape=moves.shape)
        stays = Table(1 / np.where(stuck, slowest, self.leaving))
        return {**alias_tables(sparse.csr_array(moves)), "stays": stays}

    @cached_property
    def phases(self) -> Table:
        """A state from each phase of the period: replications start in any of them alike."""
        states = [0]
        for _ in range(self.classes[0].period - 1):
            states.append(self.matrix.indices[self.matrix.indptr[states[-1]]])
        return Table(np.array(states, np.int32))

    @cached_property
    def equilibrium(self) -> Equilibrium | None:
        """None if there is no single stationary law."""
        return self._equilibrium() if len(self.classes) == 1 else None

    def _equilibrium(self) -> Equilibrium | None:
        raise NotImplementedError


class Chain(Model):
    unit = "transitions"
    takes_initial = True

    def _solve(self) -> Solved:
        raise NotImplementedError

    @property
    def _field(self) -> str:
        """The field to name if the chain is reducible."""
        raise NotImplementedError

    @property
    def _last_state(self) -> int | None:
        return self._solved.matrix.shape[0] - 1

    @cached_property
    def _solved(self) -> Solved:
        return self._solve()

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        copy = super().model_copy(update=update, deep=deep)
        copy.__dict__.pop("_solved", None)
        return copy

    def classes(self) -> list[chains.StateClass]:
        """The communicating classes, each with whether it is closed, and its period."""
        return list(self._solved.classes)

    def transient_law(self, start: int, times: ArrayLike) -> np.ndarray:
        """The exact law at each of `times`, shaped (times, states)."""
        return chains.transient_law(
            self._solved.matrix, start, times, discrete=self._solved.discrete
        )

    def inputs(self) -> Mapping[str, Input]:
        return {"choice": Bits(wide=True), **({} if self._solved.discrete else {"stay": _STAY})}

    def kernel(self, setup: Setup) -> JumpKernel:
        if not setup.transient:
            remedy = "it has no one stationary law. Join them, or give `times` for a transient run"
            chains.check_irreducible(self._solved.classes, self._field, remedy)
        return JumpKernel(self._solved.discrete, setup.wants("departure"), setup.transient)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        (start,), last = setup.initial_counts(1), self._last_state
        if last is not None and start > last:
            raise InputError(f"{start} is not a state; give one from 0 to {last}.", "run.initial")
        starts = Table(np.zeros(1, np.int32)) if setup.transient or start else self._solved.phases
        return {**self._solved.tables, "starts": starts, "initial": start}

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        return {
            **occupancy_metrics(settings, "number", "state", discrete=self._solved.discrete),
            "utilization": Ratio(
                ("busy", "time"),
                "time",
                about="share of time outside state 0",
                bounds=(0, 1),
                rare=True,
                reduce=False,
            ),
            "throughput": Ratio("fall", "time", about="steps down per unit time", reduce=False),
            "response": Ratio(
                ("number", "time"), "fall", about="mean state over throughput: Little's law"
            ),
        }

    def timing(self) -> Timing:
        return Timing({}, {"fall": ("-time",) if self._solved.discrete else ()})

    def relaxation(self) -> float | None:
        found = self._solved.equilibrium
        return found.relaxation_time / self.step_time() if found else None

    def step_cost(self, setup: Setup) -> float:
        return 2.0

    def step_time(self) -> float:
        solved = self._solved
        if solved.discrete:
            return 1.0
        stays = solved.tables["stays"].values
        if solved.equilibrium is None:
            return math.sqrt(stays.min() * stays.max())
        return float(1 / (solved.equilibrium.law @ (1 / stays)))

    def levels(self) -> int | None:
        return self._solved.matrix.shape[0]

    def _means(self) -> Iterator[Theory]:
        found = self._solved.equilibrium
        assert found is not None
        yield exact("number", found.number, self._method)
        yield exact("utilization", found.law[1:].sum(), self._method)
        yield exact("throughput", found.throughput, self._method)
        if found.throughput:
            yield exact("response", found.number / found.throughput, self._method)

    @property
    def _method(self) -> str:
        period = self._solved.classes[0].period
        return "balance equations" + f" (period {period}: shares of time, not limits)" * (
            period > 1
        )

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        law = self.transient_law((settings.initial or (0,))[0], settings.times or ())
        method = "Chapman-Kolmogorov equations" if self._solved.discrete else "uniformisation"
        return law_theory("number", law, settings, method)
