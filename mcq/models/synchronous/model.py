"""A server that works only while every buffer holds a job, and takes one from each."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pydantic import Field, model_validator

from mcq.distributions import Law
from mcq.distributions.base import LawLike
from mcq.engine.inputs import Input
from mcq.errors import InputError
from mcq.metrics import Metric, Ratio, delay_metrics, departure_metrics, number_metrics
from mcq.models.base import SATURATED, Infinite, Model, Setup, Theory
from mcq.models.parts.relaxation import station_relaxation
from mcq.models.parts.tails import NO_MEAN, queueing_tails
from mcq.models.synchronous import theory as synchronous_theory
from mcq.models.synchronous.kernel import ArrivalKernel, ServiceKernel
from mcq.schema.settings import Settings
from mcq.schema.spec import Capacity
from mcq.stats.timing import Span, Timing

MAX_BUFFERS = 256
MAX_CAPACITY = 20_000
_QUEUE = ("queue",)


class Synchronous(Model):
    """Several buffers and one server, which takes a job from each at once."""

    kind: ClassVar[str] = "synchronous"
    default_metrics = ("wait", "response", "number", "utilization", "throughput", "loss")
    takes_initial = True
    theory_when_unstable = True

    arrivals: tuple[Law, ...] = Field(
        strict=True,
        min_length=2,
        max_length=MAX_BUFFERS,
        description="for each of two or more buffers, the law of the time between its arrivals",
    )
    service: Law = Field(description="law of a service, which takes one job from each buffer")
    capacity: Capacity = Field(
        default=None, description="room of each buffer, the job in service included"
    )

    if TYPE_CHECKING:

        def __init__(
            self, *, arrivals: Sequence[LawLike], service: LawLike, capacity: float | None = ...
        ) -> None: ...

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if (self.capacity or 0) > MAX_CAPACITY:
            raise InputError(
                f"{self.capacity} is over the limit of {MAX_CAPACITY}; lower it.", "capacity"
            )
        return self

    @property
    def _rates(self) -> list[float]:
        return [1 / law.mean for law in self.arrivals]

    @property
    def _exponential(self) -> bool:
        return all(law.memoryless for law in (*self.arrivals, self.service))

    @property
    def _draws_losses(self) -> bool:
        return self.capacity is not None and not all(law.memoryless for law in self.arrivals)

    def inputs(self) -> Mapping[str, Input]:
        return {"arrivals": self.arrivals, "service": self.service}

    def kernel(self, setup: Setup) -> ArrivalKernel | ServiceKernel:
        if self.capacity and (self._draws_losses or setup.timed):
            return ArrivalKernel(self.capacity, bool(setup.initial))
        return ServiceKernel(self.capacity, bool(setup.initial))

    def params(self, setup: Setup) -> Mapping[str, Any]:
        initial = setup.initial_counts(len(self.arrivals), self.capacity)
        return {"initial": initial, "rate": sum(self._rates)}

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        return {
            **delay_metrics(settings, "wait", "served", _QUEUE),
            **delay_metrics(settings, "response", "served", _QUEUE),
            **number_metrics(settings, "response", stays=True, dims=_QUEUE, about="jobs present"),
            "utilization": Ratio("service", "gap", about="busy share of the server", reduce=False),
            "throughput": Ratio("served", "gap", about="services per unit time", reduce=False),
            "loss": Ratio(
                "lost",
                "offered",
                about="share of arrivals refused",
                dims=_QUEUE,
                bounds=(0, 1),
                rare=self.capacity is not None,
            ),
            **departure_metrics(settings, "gap", "served"),
        }

    def timing(self) -> Timing:
        """Each buffer has the clock of its own arrivals, and the server that of the departures."""
        return Timing(
            dict.fromkeys(("wait", "response", "loss"), ()),
            {"response": Span((), ("response",)), "service": Span(("-service",), ()), "served": ()},
            clocks={"utilization": "gap", "throughput": "gap"},
        )

    def instability(self) -> str | None:
        if any(law.mean == math.inf for law in (*self.arrivals, self.service)):
            return NO_MEAN
        if self.capacity is not None:
            return None
        slowest, load = min(self._rates), max(self._rates) * self.service.mean
        if not math.isclose(slowest, max(self._rates), rel_tol=1e-12):
            reason = "the arrival rates differ, so the faster buffers grow without end"
        elif any(law.variance for law in self.arrivals):
            reason = (
                "the difference between unbounded buffers is a random walk, so their content "
                "grows like the root of time even at equal rates"
            )
        elif load < SATURATED or (load <= 1 and not self.service.variance):
            return None  # clockwork arrivals keep the buffers level
        else:
            reason = f"the load is {load:.6g}"
        return f"{reason}; ask for `times` or a `horizon`, or give a `capacity`"

    def relaxation(self) -> float:
        """Each buffer is a queue at the server, and also one that the slowest buffer drains."""
        slowest = max(self.arrivals, key=lambda law: law.mean)
        drains = [(self.service, self.capacity)]
        if self.capacity is not None:
            drains.append((slowest, 2 * self.capacity))
        time = max(
            law.mean * station_relaxation(law.mean, law.squared_cv, drain, 1, room)
            for law in self.arrivals
            for drain, room in drains
        )
        return time * sum(self._rates)

    def pace(self) -> float:
        return sum(self._rates) * self.step_time()

    def step_cost(self, setup: Setup) -> float:
        return 1 + len(self.arrivals) + (self.capacity or 0) * self._draws_losses / 3

    def step_time(self) -> float:
        means = [law.mean for law in self.arrivals]
        # Finite buffers keep in step, so the slowest part sets the time between services.
        by_services = self.capacity is not None and not self._draws_losses
        time = max(*means, self.service.mean) if by_services else min(means)
        return time if time < math.inf else super().step_time()

    def longest_stay(self) -> float:
        laws = (*self.arrivals, self.service)
        one = max(law.mean * (1 + min(law.squared_cv, 100)) for law in laws)
        return one * (15 + (self.capacity or 100))

    def levels(self) -> int | None:
        return None if self.capacity is None else self.capacity + 1

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        index = min(law.tail_index for law in (*self.arrivals, self.service))
        return queueing_tails(wanted, index, math.inf if self.capacity else index - 1)

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        if not self._exponential:
            return ()
        rate = 1 / self.service.mean
        return synchronous_theory.steady(self._rates, rate, self.capacity, settings, wanted)

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        if not self._exponential:
            return ()
        rate = 1 / self.service.mean
        return synchronous_theory.transient(self._rates, rate, self.capacity, settings)
