"""G/G/c/K, first come first served."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pydantic import Field, model_validator

from mcq.distributions.base import LawLike, LawOrTrace
from mcq.engine.inputs import Input
from mcq.errors import InputError
from mcq.metrics import Metric, delay_metrics, departure_metrics, number_metrics
from mcq.models.base import SATURATED, Infinite, Setup, Theory
from mcq.models.parts.busy_periods import busy_period_metrics
from mcq.models.parts.fed import Fed
from mcq.models.parts.flow_metrics import loss, throughput, utilization
from mcq.models.parts.identity import identity_params, with_identity
from mcq.models.parts.relaxation import station_relaxation
from mcq.models.parts.tails import NO_MEAN, SQUARED_GAPS, queueing_tails
from mcq.models.queue import theory as queue_theory
from mcq.models.queue.kernel import QueueKernel
from mcq.schema.settings import Settings
from mcq.schema.spec import Capacity, CountOrInf
from mcq.stats.timing import Timing, by_arrival

MAX_PLACES = 20_000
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
    def _offered(self) -> float:
        return self.service.mean / self._arrival.mean

    def usual_metrics(self) -> tuple[str, ...] | None:
        # Putting the departures of infinitely many servers in order is the only costly part.
        crowded = self.servers == math.inf and self._offered > _MOST_ORDERED
        return tuple(n for n in self.default_metrics if not (crowded and n == "departure_scv"))

    def inputs(self) -> Mapping[str, Input]:
        return {"arrival": self._arrival, "service": self.service}

    def kernel(self, setup: Setup) -> QueueKernel:
        places = self.capacity or self.servers
        if places == math.inf:
            places = self._ordering_places(setup.room) if setup.wants("departure") else 0
        return QueueKernel(
            self.servers,
            int(places),
            self.capacity is not None,
            bool(setup.initial),
            setup.wants("busy_period"),
        )

    def _ordering_places(self, room: int) -> int:
        """Enough servers to stand in for infinitely many, as a power of two."""
        spread = math.sqrt(self._offered * max(min(self._arrival.squared_cv, 100), 1))
        needed = min(self._offered + 8 * spread + 12, MAX_PLACES)
        return min(room << math.ceil(math.log2(needed)), MAX_PLACES)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        return {
            "initial": setup.initial_counts(1, self.capacity)[0],
            "servers": float(self.servers),
            **identity_params(
                self._arrival, self.service.mean, self.service.variance, self.service.mean
            ),
        }

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        found = {
            **delay_metrics(settings, "wait", "admitted"),
            **delay_metrics(settings, "response", "admitted"),
            **number_metrics(settings, "response", stays=True),
            "utilization": utilization(),
            "throughput": throughput("admitted"),
            "loss": loss(self.capacity is not None),
            **departure_metrics(settings, "gap", "admitted", known_rate=self.capacity is None),
            **busy_period_metrics(settings),
        }
        return with_identity(found) if self.servers == 1 and self.capacity is None else found

    def timing(self) -> Timing:
        return by_arrival()

    def instability(self) -> str | None:
        load = self._offered / self.servers
        if self.service.mean == math.inf or self._arrival.mean == math.inf:
            return NO_MEAN
        steady = self._arrival.variance == self.service.variance == 0 and load <= 1
        if self.capacity is None and load >= SATURATED and not steady:
            return f"the load is {load:.6g}; bring it below 1, or give a `capacity`"
        return None

    def relaxation(self) -> float:
        return station_relaxation(
            self._arrival.mean, self._arrival.squared_cv, self.service, self.servers, self.capacity
        )

    def step_cost(self, setup: Setup) -> float:
        return 1 + self.kernel(setup).places / 8

    def step_time(self) -> float:
        return self._arrival.mean if self._arrival.mean < math.inf else super().step_time()

    def longest_stay(self) -> float:
        slack = max(1 - self._offered / self.servers, 1 / (self.capacity or math.inf), 1e-6)
        variability = min(self._arrival.squared_cv + self.service.squared_cv, 100)
        queueing = (1 + variability) / slack / self.servers
        return 15 * self.service.mean * (1 + min(self.service.squared_cv, 100) + queueing)

    def levels(self) -> int | None:
        if self.capacity is not None:
            return self.capacity + 1
        busy = min(self._offered, self.servers, MAX_PLACES)
        return 64 * math.ceil((busy + 6 * math.sqrt(busy) + 1) / 64)

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        wanted, index = list(wanted), self.service.tail_index
        wait_index = math.inf
        if self.capacity is None and self.servers < math.inf:
            # Scheller-Wolf and Vesilo: a long wait needs every spare server held up at once.
            wait_index = (self.servers - math.floor(self._offered)) * (index - 1)
        found = queueing_tails(wanted, min(index, self._arrival.tail_index), wait_index)
        # A long gap between departures needs every server held up at once.
        gap_index = min(1 + self.servers * (index - 1), self._arrival.tail_index)
        squares = {"busy_period_scv": index, **dict.fromkeys(SQUARED_GAPS, gap_index)}
        for name in filter(squares.__contains__, wanted):
            if squares[name] <= 2:
                found[name] = "mean"
            elif min(squares[name] / 2, index) <= 2:
                found[name] = "variance"
            else:
                found.pop(name, None)
        return found

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return queue_theory.steady(
            self._arrival, self.service, self.servers, self.capacity, settings, wanted
        )

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        return queue_theory.transient(
            self._arrival, self.service, self.servers, self.capacity, settings
        )
