"""A fixed population around one station."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from mcq.distributions import Law
from mcq.distributions.base import LawLike
from mcq.engine.inputs import Input, laws_of
from mcq.errors import InputError
from mcq.metrics import Metric, Ratio, departure_metrics
from mcq.models.base import Infinite, Model, Setup, Theory
from mcq.models.finite_source import theory as finite_source_theory
from mcq.models.finite_source.kernel import FiniteSourceKernel
from mcq.models.parts.calendar import Calendar
from mcq.models.parts.fifo import Fifo, fifo_params
from mcq.models.parts.tails import NO_MEAN, queueing_tails
from mcq.models.parts.ties import tie_scale
from mcq.models.queue.kernel import QueueKernel
from mcq.models.queue.model import MAX_PLACES, Queue
from mcq.models.queue.sizes import BY_SIZE
from mcq.models.rendezvous.model import MAX_VACATIONS, Rendezvous
from mcq.models.station import Station
from mcq.schema.settings import Settings
from mcq.schema.spec import Count, TableLike
from mcq.stats.timing import Timing

_SMALLEST_CLASS = 4  # of the population
_SHARED = ("wait", "response", "number", "utilization", "throughput")


class FiniteSource(Model):
    """A fixed population, each thinking and then visiting one `queue` or `rendezvous` station."""

    kind: ClassVar[str] = "finite_source"
    default_metrics = ("wait", "response", "number", "utilization", "throughput", "loss")
    takes_initial = True

    population: Annotated[Count, Field(le=MAX_PLACES)] = Field(description="number of customers")
    think: Law = Field(description="law of the time from leaving, or being refused, to returning")
    station: Station = Field(description="a `queue` or `rendezvous` table without `arrival`")

    if TYPE_CHECKING:

        def __init__(
            self, *, population: int, think: LawLike, station: Queue | Rendezvous | TableLike
        ) -> None: ...

    @model_validator(mode="after")
    def _few_vacations(self) -> Self:
        try:
            if isinstance(self.station, Rendezvous) and self.station.vacation:
                self.station.check_vacations(self._interarrival - self.station.service.mean)
        except InputError as error:
            raise error.within("station") from None
        return self

    @property
    def _room(self) -> int:
        return min(self.station.capacity or self.population, self.population)

    @property
    def _interarrival(self) -> float:
        """Roughly the mean time between arrivals, refused ones included."""
        service, think = self.station.service.mean, self.think.mean
        away = self.station.absence if isinstance(self.station, Rendezvous) else 0
        if math.inf in (service, think):
            return 1.0
        served = min(self.population / (think + service + away), self.station.servers / service)
        return 1 / max(served, (self.population - self._room) / think)

    @property
    def _fed(self) -> Queue | Rendezvous:
        """The station as a model of its own, to ask for its inputs and metrics."""
        return self.station.model_copy(update={"arrival": self.think})

    def inputs(self) -> Mapping[str, Input]:
        own = dict(self._fed.inputs())
        return {"think": own.pop("arrival"), **own}

    def kernel(self, setup: Setup) -> FiniteSourceKernel:
        calendar, ordered = (
            Calendar.holding(max(self.population, _SMALLEST_CLASS)),
            setup.wants("departure"),
        )
        station = self.station
        if isinstance(station, Rendezvous):
            inner = Setup(("departure_scv",) if ordered else ())
            return FiniteSourceKernel(station.kernel(inner), calendar)
        if station.servers >= max(self.population, 2):
            fifo = Fifo(calendar) if ordered else None
        else:
            fifo = Fifo.sized(station.servers, self._room if self._room < self.population else None)
        return FiniteSourceKernel(QueueKernel(fifo), calendar)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        station = self.station
        ties = tie_scale(station.service, self.think) and station.service.mean + self.think.mean
        bounded = self._room < self.population
        return {
            "population": self.population,
            "thinking": self.population - setup.initial_counts(1, self._room)[0],
            **fifo_params(station.servers, self._room if bounded else None, min(ties, 1e60)),
        }

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        """The station's own, less the estimators that need arrivals from outside."""
        own = {
            n: m
            for n, m in self._fed.metrics(settings).items()
            if n.startswith(_SHARED) and n not in BY_SIZE
        }
        about, rare = "share of arrivals refused", self._room < self.population
        return {
            **{name: replace(metric, alternative=None) for name, metric in own.items()},
            "loss": Ratio("lost", "count", about=about, bounds=(0, 1), rare=rare),
            **departure_metrics(settings, "gap", "admitted"),
        }

    def timing(self) -> Timing | None:
        return self._fed.timing()

    def instability(self) -> str | None:
        if any(law.mean == math.inf for each in self.inputs().values() for law in laws_of(each)):
            return NO_MEAN
        return None

    def relaxation(self) -> float:
        """Two rounds of the population, the longest times, and the rounds to fall out of step."""
        laws = (self.think, self.station.service)
        longest = sum(
            min(law.moment(3) / law.moment(2) if law.tail_index > 3 else math.inf, 100 * law.mean)
            for law in laws
        )
        spread = sum(law.variance for law in laws) / sum(law.mean for law in laws) ** 2
        rounds = 2 + (min(1 / (20 * spread), 1000) if spread > 1e-12 else 0)
        return rounds * self.population + longest / self._interarrival

    def pace(self) -> float:
        if not isinstance(self.station, Rendezvous):
            return 1.0
        steps = self.station.vacation_steps(self._interarrival - self.station.service.mean)
        return 1 / (1 + min(steps, MAX_VACATIONS))

    def step_cost(self, setup: Setup) -> float:
        kernel = self.kernel(setup)
        fifo = kernel.station.station if isinstance(kernel.station, QueueKernel) else None
        return 2 + kernel.calendar.cost + (fifo.cost if fifo else 0)

    def step_time(self) -> float:
        return self._interarrival * self.pace()

    def longest_stay(self) -> float:
        service, servers = self.station.service, self.station.servers
        spread = 1 + min(service.squared_cv, 100)
        slack = max(1 - service.mean / self._interarrival / servers, 1e-6)
        ahead = min(2 * self._room, 15 * (1 + spread) / slack) / servers
        away = self.station.absence if isinstance(self.station, Rendezvous) else 0
        return service.mean * (15 * spread + ahead) + 15 * away

    def levels(self) -> int:
        return self._room + 1

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        index = min(law.tail_index for each in self.inputs().values() for law in laws_of(each))
        return queueing_tails(wanted, index, math.inf)

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return finite_source_theory.steady(self.population, self.think, self.station, settings)
