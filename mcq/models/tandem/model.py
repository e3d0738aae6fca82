"""Stations in series. `line.py` has the plain line, and `blocking.py` the others."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from mcq.distributions.base import Arrivals, LawLike
from mcq.engine.inputs import Input
from mcq.engine.protocol import Kernel
from mcq.errors import InputError
from mcq.metrics import (
    Metric,
)
from mcq.models.base import Infinite, Model, RareEvents, Setup, Theory
from mcq.models.parts.events import Stop
from mcq.models.parts.rare_events import of_stations
from mcq.models.queue.model import Queue
from mcq.models.rendezvous.model import Rendezvous
from mcq.models.station import Station
from mcq.models.tandem.blocking import BlockingLine
from mcq.models.tandem.line import Line
from mcq.schema.settings import Settings
from mcq.schema.spec import TableLike
from mcq.stats.timing import Timing

MAX_STATIONS = 1000
MAX_PLACES_IN_ALL = 100_000


class Tandem(Model):
    """Stations in series, each a `queue` or a `rendezvous`. A full station loses or blocks the arrival."""

    kind: ClassVar[str] = "tandem"
    default_metrics = ("wait", "response", "number", "utilization", "loss", "network_response")
    takes_initial = True

    arrival: Arrivals | None = Field(
        default=None, description="law or process of the time between arrivals at the line"
    )
    stations: Annotated[tuple[Station, ...], Field(min_length=1, max_length=MAX_STATIONS)] = Field(
        description="in order; each a `queue` or `rendezvous` table without `arrival`"
    )
    blocking: bool = Field(
        default=False,
        description="whether a finished customer holds its server until the next station has room",
        exclude_if=lambda given: not given,
    )
    saturated: bool = Field(
        default=False,
        description="whether the first station always has work; it replaces `arrival`",
        exclude_if=lambda given: not given,
    )

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            arrival: LawLike | None = ...,
            stations: Sequence[Queue | Rendezvous | TableLike],
            blocking: bool = ...,
            saturated: bool = ...,
        ) -> None: ...

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.saturated and self.arrival is not None:
            raise InputError(
                "is true, so the first station always has work; remove it, or remove `arrival`.",
                "saturated",
            )
        if not self.saturated and self.arrival is None:
            raise InputError(
                "is missing; add the law of the time between arrivals, or `saturated = true`.",
                "arrival",
            )
        places = sum(s.capacity or s.servers for s in self.stations if s.servers < math.inf)
        if places > MAX_PLACES_IN_ALL:
            raise InputError(
                f"have {places:g} servers and places in all, over the limit of "
                f"{MAX_PLACES_IN_ALL}; leave out the largest capacities.",
                "stations",
            )
        self.system.check()
        return self

    def model_copy(self, **options: Any) -> Self:
        copy = super().model_copy(**options)
        vars(copy).pop("system", None)
        return copy

    @cached_property
    def system(self) -> Line | BlockingLine:
        """What answers for this sort of line."""
        if blocking_line := self._blocking_line:
            return blocking_line
        assert self.arrival is not None
        return Line(self.arrival, self.stations)

    @property
    def _blocking_line(self) -> BlockingLine | None:
        if not (self.blocking or self.saturated):
            return None
        for i, station in enumerate(self.stations):
            if isinstance(station, Rendezvous):
                key = "blocking" if self.blocking else "saturated"
                raise InputError(
                    f"is a rendezvous, which does not combine with `{key}`; give it a `service`.",
                    f"stations[{i}]",
                )
        queues = [station for station in self.stations if not isinstance(station, Rendezvous)]
        return BlockingLine(self.arrival, queues, self.blocking)

    def usual_metrics(self) -> tuple[str, ...]:
        more = ("blocked",) * self.blocking + ("network_throughput",) * self.saturated
        return (*self.default_metrics, *more)

    def inputs(self) -> Mapping[str, Input]:
        return self.system.inputs()

    def kernel(self, setup: Setup) -> Kernel:
        return self.system.kernel(setup)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        return self.system.params(setup)

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        return self.system.metrics(settings)

    def rare_events(self) -> RareEvents:
        queues = [station for station in self.stations if isinstance(station, Queue)]
        if len(queues) < len(self.stations) or self.blocking or self.saturated:
            return RareEvents(splits=False)
        stops = [
            Stop(None if i else self.arrival, queue.service, queue.servers, queue.capacity)
            for i, queue in enumerate(queues)
        ]
        return of_stations(stops, np.eye(len(stops), k=1))._replace(walk=None)

    def timing(self) -> Timing:
        return self.system.timing()

    def instability(self) -> str | None:
        return self.system.instability()

    def relaxation(self) -> float | None:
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
        return self.system.process_theory(settings, wanted)

    def timed_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return self.system.timed_theory(settings, wanted)
