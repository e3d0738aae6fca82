"""G/G/c/K, first come first served."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pydantic import Field, model_validator

from mcq.distributions.base import LawLike, LawOrTrace
from mcq.engine.inputs import Input
from mcq.engine.protocol import Kernel
from mcq.errors import InputError
from mcq.metrics import Metric
from mcq.models.base import Infinite, Setup, Theory
from mcq.models.parts.fed import Fed
from mcq.models.queue.plain import MAX_PLACES as MAX_PLACES
from mcq.models.queue.plain import Plain
from mcq.schema.settings import Settings
from mcq.schema.spec import Capacity, CountOrInf
from mcq.stats.timing import Timing, by_arrival

_MOST_ORDERED = 200  # customers in service, on average


class Queue(Fed):
    """G/G/c/K: any laws, identical servers, first come first served."""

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
    servers: CountOrInf = Field(default=1, description="number of servers, or inf")
    capacity: Capacity = Field(default=None, description="room, those in service included")

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            arrival: LawLike | None = ...,
            service: LawLike,
            servers: float = ...,
            capacity: float | None = ...,
        ) -> None: ...

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.capacity is not None and self.capacity < self.servers:
            raise InputError(
                f"{self.capacity} is below servers ({self.servers:g}). It counts those in "
                "service too; raise it, or leave it out.",
                "capacity",
            )
        for name in ("servers", "capacity"):
            if MAX_PLACES < (getattr(self, name) or 0) < math.inf:
                raise InputError(
                    f"{getattr(self, name)} is over the limit of {MAX_PLACES}; lower it, or use inf.",
                    name,
                )
        return self

    @property
    def system(self) -> Plain:
        """What answers for this combination of features."""
        return Plain(self._arrival, self.service, self.servers, self.capacity)

    def usual_metrics(self) -> tuple[str, ...] | None:
        # Putting the departures of infinitely many servers in order is the only costly part.
        crowded = self.servers == math.inf and self.system.offered > _MOST_ORDERED
        return tuple(n for n in self.default_metrics if not (crowded and n == "departure_scv"))

    def inputs(self) -> Mapping[str, Input]:
        return self.system.inputs()

    def kernel(self, setup: Setup) -> Kernel:
        return self.system.kernel(setup)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        return self.system.params(setup)

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        return self.system.metrics(settings)

    def timing(self) -> Timing:
        return by_arrival()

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
        return self._arrival.mean if self._arrival.mean < math.inf else super().step_time()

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
