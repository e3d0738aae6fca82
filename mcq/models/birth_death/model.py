"""A chain that moves one state at a time: the state-dependent queue."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator
from scipy import sparse

from mcq.analytic import birth_death, chains, hitting
from mcq.errors import InputError
from mcq.metrics import DEFAULT_LEVELS, Metric, departure_metrics
from mcq.models.base import SATURATED, RareEvents, Theory, exact
from mcq.models.parts.chain import Chain, Equilibrium, Solved
from mcq.schema.settings import Settings
from mcq.schema.spec import NonNegative
from mcq.stats.departures import LIMIT

MAX_STATES = 1 << 16

Moves = Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=MAX_STATES - 1)]


class _Solved(Solved):
    """Without a bound, the last row keeps its birth, and stands for all later states."""

    def __init__(self, births: ArrayLike, deaths: ArrayLike, discrete: bool, unbounded: bool):
        self.moves, self.unbounded = (np.array(births), np.array(deaths)), unbounded
        if unbounded:
            births, deaths = (np.append(moves, moves[-1]) for moves in self.moves)
        matrix = birth_death.matrix(births, deaths, discrete=discrete)
        super().__init__(sparse.csr_array(matrix[:-1]) if unbounded else matrix, discrete)

    def _classes(self) -> list[chains.StateClass]:
        if not self.unbounded:
            return super()._classes()
        *found, last = chains.classes(self.matrix[:, :-1], discrete=self.discrete)
        birth, death = (bool(moves[-1]) for moves in self.moves)
        if birth and not death:  # like every later state, the last is left for ever
            return [*found, last._replace(closed=False)]
        return [*found, last._replace(endless=birth and death)]

    @property
    def grows(self) -> bool:
        return self.unbounded and self.moves[0][-1] >= SATURATED * self.moves[1][-1]

    def figures(self) -> birth_death.Equilibrium:
        return birth_death.equilibrium(
            *self.moves, unbounded=self.unbounded, discrete=self.discrete
        )

    def _equilibrium(self) -> Equilibrium | None:
        if self.grows:
            return None
        found = self.figures()
        law = np.append(found.law[:-1], found.law[-1] / (1 - found.ratio))
        settling = birth_death.relaxation_time(*self.moves, unbounded=self.unbounded)
        return Equilibrium(law, found.number, found.throughput, settling)


class BirthDeath(Chain):
    """A birth-death chain, or state-dependent queue, in continuous or discrete time."""

    kind: ClassVar[str] = "birth_death"
    default_metrics = ("number", "number_pmf", "throughput", "response")

    births: Moves = Field(description="births[n] leads from n to n + 1")
    deaths: Moves = Field(description="deaths[n] leads from n + 1 to n")
    time: Literal["continuous", "discrete"] = Field(
        default="continuous", description='"continuous" for rates, "discrete" for probabilities'
    )
    unbounded: bool = Field(
        default=False, description="whether the last birth and death hold for all later states"
    )

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            births: ArrayLike,
            deaths: ArrayLike,
            time: Literal["continuous", "discrete"] = ...,
            unbounded: bool = ...,
        ) -> None: ...

    @model_validator(mode="after")
    def _is_a_chain(self) -> Self:
        if len(self.births) != len(self.deaths):
            raise InputError(
                f"has {len(self.deaths)} entries, but `births` has {len(self.births)}; give as "
                "many: deaths[n] leads from n + 1 to n.",
                "deaths",
            )
        if self.time == "discrete":
            births = np.append(self.births, self.births[-1] * self.unbounded)
            leaving = births + np.append(0, self.deaths)
            if leaving[n := leaving.argmax()] > 1 + 1e-9:
                raise InputError(
                    f"state {n} is left with probability {leaving[n]:.10g}; lower its birth or "
                    'death, or use time = "continuous".',
                    f"births[{n}]" if n < len(self.births) else f"deaths[{n - 1}]",
                )
        return self

    def _solve(self) -> _Solved:
        return _Solved(self.births, self.deaths, self.time == "discrete", self.unbounded)

    @property
    def _chain(self) -> _Solved:
        assert isinstance(self._solved, _Solved)
        return self._solved

    @property
    def _field(self) -> str:
        return "births" if 0 in self.births else "deaths"

    @property
    def _last_state(self) -> int | None:
        return None if self.unbounded else len(self.births)

    def transient_law(self, start: int, times: ArrayLike) -> np.ndarray:
        discrete = self._solved.discrete
        return birth_death.transient(
            self.births, self.deaths, start, times, unbounded=self.unbounded, discrete=discrete
        )

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        return {**super().metrics(settings), **departure_metrics(settings, "gap", "departed")}

    def rare_events(self) -> RareEvents:
        def exact_hitting(reach: Sequence[int]) -> np.ndarray:
            more = (0, max(max(reach) - len(self.births), 0) * self.unbounded)
            births, deaths = (np.pad(own, more, "edge") for own in (self.births, self.deaths))
            return hitting.of_birth_death(births, deaths, reach)

        return RareEvents(exact_hitting=exact_hitting)

    def instability(self) -> str | None:
        if self._chain.grows:
            return (
                f"the last birth ({self.births[-1]:g}) is not below the last death "
                f"({self.deaths[-1]:g}); lower it, or remove `unbounded`"
            )
        return None

    def levels(self) -> int | None:
        return max(len(self.births) + 1, DEFAULT_LEVELS * self.unbounded)

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        if self._solved.equilibrium:
            found = self._chain.figures()
            yield from self._means()
            yield exact("number_pmf", found.pmf(settings.levels or len(found.law)), self._method)
            yield exact("departure_scv", found.departure_scv, "the time to the next death")
            if LIMIT in wanted:
                limit = birth_death.dispersion_limit(
                    self.births,
                    self.deaths,
                    unbounded=self.unbounded,
                    discrete=self._solved.discrete,
                )
                yield exact(LIMIT, limit, "Poisson's equation")
