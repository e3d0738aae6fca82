"""A server that works on after its customer has left."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pydantic import Field, model_validator

from mcq.analytic.rendezvous import residual_life
from mcq.distributions import Deterministic, Distribution, Exponential, Law, Mixture, Sum
from mcq.distributions.base import LawLike, LawOrZero
from mcq.engine.inputs import Input
from mcq.errors import InputError
from mcq.metrics import (
    DEFAULT_LEVELS,
    Metric,
    Ratio,
    delay_metrics,
    departure_metrics,
    number_metrics,
)
from mcq.models.base import Infinite, Setup, Theory
from mcq.models.parts.fed import Fed
from mcq.models.parts.flow_metrics import throughput
from mcq.models.parts.identity import identity_params, with_identity
from mcq.models.parts.relaxation import station_relaxation
from mcq.models.parts.server import TwoPhases, vacations_of
from mcq.models.parts.tails import NO_MEAN, queueing_tails
from mcq.models.parts.ties import overloaded, tie_scale
from mcq.models.queue.model import Queue
from mcq.models.rendezvous import theory as rendezvous_theory
from mcq.models.rendezvous.kernel import RendezvousKernel
from mcq.schema.settings import Settings
from mcq.schema.spec import Probability
from mcq.stats.phases import phase_metrics
from mcq.stats.timing import Timing, by_arrival

MAX_VACATIONS = 10_000  # per customer, where each takes a step
NOTHING = Deterministic(mean=0)


class Rendezvous(Fed):
    """G/G+G/1: the customer leaves after phase 1, and the server works on through phase 2."""

    kind: ClassVar[str] = "rendezvous"
    default_metrics = ("wait", "response", "number", "utilization", "throughput", "departure_scv")
    takes_initial = True
    servers: ClassVar[int] = 1
    capacity: ClassVar[None] = None

    phase1: LawOrZero = Field(description="law of the service that the customer stays for")
    phase2: LawOrZero = Field(description="law of the server's work after the customer has left")
    phase2_probability: Probability = Field(default=1.0, description="chance that phase 2 occurs")
    vacation: Law | None = Field(
        default=None, description="law of the absences taken while nobody is waiting"
    )

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            arrival: LawLike | None = ...,
            phase1: LawLike,
            phase2: LawLike,
            phase2_probability: float = ...,
            vacation: LawLike | None = ...,
        ) -> None: ...

    @model_validator(mode="after")
    def _has_work(self) -> Self:
        if self.phase1.mean == 0 and 0 in (self.phase2.mean, self.phase2_probability):
            raise InputError("is zero, and there is no phase 2; give either a mean.", "phase1")
        if self.arrival is not None:
            self.check_vacations(self.arrival.mean - self.service.mean)
        return self

    def check_vacations(self, idle: float) -> None:
        """Refuse vacations that would take too many steps to fill the `idle` time per customer."""
        if MAX_VACATIONS < (count := self.vacation_steps(idle)) < math.inf:
            raise InputError(
                f"is so short that the server takes {count:.2g} per customer, over the limit of "
                f"{MAX_VACATIONS}; leave it out, or make it exponential or deterministic.",
                "vacation",
            )

    def vacation_steps(self, idle: float) -> float:
        """About how many steps per customer go to vacations, given the `idle` time per customer."""
        if self.vacation is None or vacations_of(self.vacation) != "general" or not idle > 0:
            return 0.0
        return idle / self.vacation.mean

    @property
    def afterwork(self) -> Distribution:
        """The law of the server's work after a departure, which is zero if phase 2 is skipped."""
        chance = self.phase2_probability
        if chance == 1:
            return self.phase2
        return Mixture(components=(self.phase2, NOTHING), probabilities=(chance, 1 - chance))

    @property
    def service(self) -> Distribution:
        """The law of both phases together."""
        first, second, chance = self.phase1, self.phase2, self.phase2_probability
        if 0 in (second.mean, chance):
            return first
        if first.mean == 0:
            return self.afterwork
        tied = math.isclose(first.mean, (1 - chance) * second.mean, rel_tol=1e-12)
        if tied and first.memoryless and second.memoryless:
            return Exponential(mean=second.mean)
        return Sum(components=(first, self.afterwork))

    @property
    def _load(self) -> float:
        return self.service.mean / self._arrival.mean

    @property
    def absence(self) -> float:
        """Roughly how long a vacation that an arrival meets goes on."""
        if self.vacation is None:
            return 0.0
        return min(residual_life(self.vacation), 100 * self.vacation.mean, 1e60)

    def inputs(self) -> Mapping[str, Input]:
        found = {"arrival": self._arrival, "phase1": self.phase1, "phase2": self.afterwork}
        return found | ({"vacation": self.vacation} if self.vacation else {})

    def kernel(self, setup: Setup) -> RendezvousKernel:
        server = TwoPhases(vacations_of(self.vacation), setup.wants("departure"))
        return RendezvousKernel(server, bool(setup.initial))

    def params(self, setup: Setup) -> Mapping[str, Any]:
        service = self.service
        return {
            "initial": setup.initial_counts(1)[0],
            "tie_scale": tie_scale(service, self._arrival),
            **identity_params(self._arrival, service.mean, service.variance, self.phase1.mean),
        }

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        even = vacations_of(self.vacation) != "general"
        found = {
            **delay_metrics(settings, "wait", "admitted"),
            **delay_metrics(settings, "response", "admitted"),
            **number_metrics(settings, "response", stays=True),
            **phase_metrics(settings.levels or DEFAULT_LEVELS),
            "utilization": Ratio(
                "service", "time", about="share of time in either phase", reduce=False
            ),
            "throughput": throughput("admitted"),
            **departure_metrics(settings, "gap", "admitted", known_rate=even),
        }
        return found if self.vacation else with_identity(found)

    def timing(self) -> Timing:
        return by_arrival(busy_until="release")

    def instability(self) -> str | None:
        service = self.service
        if math.inf in (service.mean, self._arrival.mean, self.vacation and self.vacation.mean):
            return NO_MEAN
        if overloaded(self._load, self._arrival, service):
            return f"the load of both phases together is {self._load:.6g}; bring it below 1"
        return None

    def relaxation(self) -> float:
        arrival = self._arrival
        plain = station_relaxation(arrival.mean, arrival.squared_cv, self.service, 1, None)
        return plain + 2 * self.absence / arrival.mean / max(1 - self._load, 1e-3)

    def pace(self) -> float:
        steps = self.vacation_steps(self._arrival.mean - self.service.mean)
        return 1 / (1 + min(steps, MAX_VACATIONS))

    def step_cost(self, setup: Setup) -> float:
        return 2.5 if self.vacation else 1.5

    def step_time(self) -> float:
        mean = self._arrival.mean
        return mean * self.pace() if mean < math.inf else super().step_time()

    def longest_stay(self) -> float:
        whole = Queue(arrival=self._arrival, service=self.service)
        return whole.longest_stay() + 15 * self.absence

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        index = min(
            self.service.tail_index, self.vacation.tail_index if self.vacation else math.inf
        )
        return queueing_tails(wanted, min(index, self._arrival.tail_index), index - 1)

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return rendezvous_theory.steady(self, self._arrival, settings, wanted)
