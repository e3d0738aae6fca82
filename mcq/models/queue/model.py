"""One station. `plain.py` has G/G/c/K, and each further feature has a file of its own."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from mcq.distributions.base import LawLike, LawOrTrace, LawOrZero
from mcq.engine.inputs import Input
from mcq.engine.protocol import Kernel
from mcq.errors import InputError
from mcq.metrics import Metric
from mcq.models.base import Infinite, RareEvents, Setup, Theory
from mcq.models.parts.events import Stop
from mcq.models.parts.fed import Fed
from mcq.models.parts.rare_events import of_stations
from mcq.models.parts.shifts import CountOrShifts, Shifts
from mcq.models.queue.disciplines import DISCIPLINES, Discipline, check_discipline
from mcq.models.queue.patience import Impatient
from mcq.models.queue.plain import MAX_PLACES as MAX_PLACES
from mcq.models.queue.plain import Plain
from mcq.models.queue.shifts import OnShifts
from mcq.schema.settings import Settings
from mcq.schema.spec import Capacity, TableLike
from mcq.stats.timing import Timing

_MOST_ORDERED = 200  # customers in service, on average


class Queue(Fed):
    """G/G/c/K: any laws and identical servers, with abandonment, shifts or another discipline."""

    kind: ClassVar[str] = "queue"
    default_metrics = (
        "wait",
        "response",
        "number",
        "utilization",
        "throughput",
        "loss",
        "departure_scv",
    )
    takes_initial = True

    service: LawOrTrace = Field(description="law or trace of a service time")
    servers: CountOrShifts = Field(
        default=1,
        description="number of servers, inf, or shifts: { counts = [...], durations = ... }",
    )
    capacity: Capacity = Field(default=None, description="room, those in service included")
    patience: LawOrZero | None = Field(
        default=None,
        description="law of the time that a customer waits before it gives up",
        exclude_if=lambda law: law is None,
    )
    discipline: Discipline = Field(
        default="fifo",
        description="order of service: fifo, lifo, ps, sjf or srpt",
        exclude_if=lambda name: name == "fifo",
    )

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            arrival: LawLike | None = ...,
            service: LawLike,
            servers: float | Shifts | TableLike = ...,
            capacity: float | None = ...,
            patience: LawLike | None = ...,
            discipline: Discipline = ...,
        ) -> None: ...

    @model_validator(mode="after")
    def _fits(self) -> Self:
        most = max(self.servers.counts) if isinstance(self.servers, Shifts) else self.servers
        if self.capacity is not None and self.capacity < most:
            raise InputError(
                f"{self.capacity} is below servers ({most:g}). It counts those in "
                "service too; raise it, or leave it out.",
                "capacity",
            )
        for name, count in (("servers", most), ("capacity", self.capacity or 0)):
            if MAX_PLACES < count < math.inf:
                raise InputError(
                    f"{count} is over the limit of {MAX_PLACES}; lower it, or use inf.", name
                )
        check_discipline(self.discipline, self.servers, self.patience)
        if self.arrival is not None and isinstance(system := self.system, OnShifts):
            system.check()
        return self

    @property
    def system(self) -> Plain:
        """What answers for this combination of features."""
        laws, servers = (self._arrival, self.service), self.servers
        if isinstance(servers, Shifts):
            return OnShifts(*laws, servers.mean, self.capacity, servers, self.patience)
        if servers < math.inf and self.patience is not None:
            return Impatient(*laws, servers, self.capacity, self.patience)
        if servers < math.inf and self.discipline != "fifo":
            return DISCIPLINES[self.discipline](*laws, servers, self.capacity)
        return Plain(*laws, servers, self.capacity)

    def usual_metrics(self) -> tuple[str, ...] | None:
        # Putting the departures of infinitely many servers in order is the only costly part.
        crowded = self.servers == math.inf and self.system.offered > _MOST_ORDERED
        usual = tuple(n for n in self.default_metrics if not (crowded and n == "departure_scv"))
        return usual if self.patience is None else (*usual, "abandonment", "service_level")

    def inputs(self) -> Mapping[str, Input]:
        return self.system.inputs()

    def kernel(self, setup: Setup) -> Kernel:
        return self.system.kernel(setup)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        return self.system.params(setup)

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        return self.system.metrics(settings)

    def timing(self) -> Timing:
        return self.system.timing()

    def periods(self) -> Iterable[float]:
        return self.system.periods()

    def rare_events(self) -> RareEvents:
        if type(system := self.system) is not Plain:
            return RareEvents(splits=False)
        stop = Stop(system.arrival, system.service, system.servers, system.capacity)
        return of_stations([stop], np.zeros((1, 1)))

    def instability(self) -> str | None:
        return self.system.instability()

    def doubts(self, settings: Settings) -> Iterable[str]:
        return self.system.doubts(settings)

    def relaxation(self) -> float:
        return self.system.relaxation()

    def pace(self) -> float:
        return self.system.pace()

    def step_cost(self, setup: Setup) -> float:
        return self.system.step_cost(setup)

    def step_time(self) -> float:
        return self.system.step_time()

    def longest_stay(self) -> float:
        return self.system.longest_stay()

    def levels(self) -> int:
        return self.system.levels()

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        return self.system.heavy_tails(wanted)

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return self.system.theory(settings, wanted)

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        return self.system.transient_theory(settings, wanted)

    def process_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return self.system.theory(settings, wanted)

    def timed_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return self.system.timed_theory(settings, wanted)


if TYPE_CHECKING:

    class QueueStation(Queue):
        """A queue within another model, where it has no shifts."""

        servers: float

else:
    QueueStation = Queue
