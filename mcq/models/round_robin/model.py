"""One server that takes its jobs in turn, a quantum at a time."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pydantic import Field, model_validator

from mcq.distributions import Law
from mcq.distributions.base import Arrivals, LawLike, LawOrTrace
from mcq.engine.inputs import Input
from mcq.errors import InputError
from mcq.metrics import Metric, Ratio, delay_metrics, departure_metrics, number_metrics
from mcq.models.base import SATURATED, Infinite, Model, Setup, Theory
from mcq.models.parts.by_size import BySize
from mcq.models.parts.flow_metrics import throughput
from mcq.models.parts.relaxation import station_relaxation
from mcq.models.parts.tails import NO_MEAN, queueing_tails
from mcq.models.queue import theory as queue_theory
from mcq.models.round_robin import theory as round_robin_theory
from mcq.models.round_robin.kernel import WORD, RoundRobinKernel
from mcq.schema.settings import Settings
from mcq.stats.timing import Span, Tally, Timing

MAX_JOBS = 1 << 14
MAX_QUANTA = 10_000  # in a job of mean size
_RARE = 22  # the first buffer overflows about once in e**22 jobs
_TRANSIENT_JOBS = 200


class RoundRobin(Model):
    """One server; a job that outlasts its quantum goes to the back of the queue."""

    kind: ClassVar[str] = "round_robin"
    default_metrics = ("wait", "response", "number", "utilization", "throughput", "passes")
    takes_initial = True

    arrival: Arrivals = Field(description="law or process of the time between arrivals")
    service: LawOrTrace = Field(
        description="law or trace of a job's size: all the service that it needs"
    )
    quantum: Law = Field(description="law of the longest service in one pass, drawn for each pass")

    if TYPE_CHECKING:

        def __init__(self, *, arrival: LawLike, service: LawLike, quantum: LawLike) -> None: ...

    @model_validator(mode="after")
    def _not_too_fine(self) -> Self:
        if MAX_QUANTA * self.quantum.mean < self.service.mean * SATURATED < math.inf:
            raise InputError(
                f"a mean of {self.quantum.mean:g} cuts a job into over {MAX_QUANTA:,} passes; "
                f"raise it to at least {self.service.mean / MAX_QUANTA:g}.",
                "quantum",
            )
        return self

    @property
    def _load(self) -> float:
        return self.service.mean / self.arrival.mean

    def inputs(self) -> Mapping[str, Input]:
        return {"arrival": self.arrival, "service": self.service, "quantum": self.quantum}

    def kernel(self, setup: Setup) -> RoundRobinKernel:
        needed = _TRANSIENT_JOBS if setup.transient else WORD
        if 0 < self._load < SATURATED:
            variability = max(min(self.arrival.squared_cv + self.service.squared_cv, 8) / 2, 1)
            steady = math.ceil(_RARE * variability / -math.log(self._load))
            needed = min(needed, steady) if setup.transient else steady
        needed = max(needed + setup.initial_counts(1, MAX_JOBS // 2)[0], WORD)
        return RoundRobinKernel(
            min(setup.room << (needed - 1).bit_length(), MAX_JOBS),
            ages=setup.timed or setup.wants("response_"),
            sizes=setup.wants("response_by_size", "service_by_size"),
            preloaded=any(setup.initial or ()),
        )

    def params(self, setup: Setup) -> Mapping[str, Any]:
        shortest = min(self.arrival.mean, self.service.mean, self.quantum.mean)
        return {"initial": setup.initial_counts(1)[0], "pass": float(shortest)}

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        return {
            **delay_metrics(
                settings, "wait", "arrived", about="time from arrival to the first pass"
            ),
            **delay_metrics(settings, "response", "count"),
            # A job's response is the sum of its stays, one a pass, so the mean of all needs no ages.
            "response": Ratio(
                "response" if settings.timed else "stay",
                "count",
                about="mean time from arrival to departure",
            ),
            "response_by_size": BySize(
                "response", settings.sizes, about="mean response of the jobs in each bin of `sizes`"
            ),
            "service_by_size": BySize(
                "size", settings.sizes, about="mean size of the jobs in each bin of `sizes`"
            ),
            **number_metrics(settings, "stay", stays=True),
            "utilization": Ratio("served", "time", about="busy share of the server", reduce=False),
            "throughput": throughput("count"),
            "passes": Ratio("passed", "count", about="mean passes of a job through the server"),
            **departure_metrics(settings, "gap", "count"),
        }

    def timing(self) -> Timing:
        """A step ends when a job joins the queue for a pass, which ends after its `stay`."""
        arrived = ("stay", "-response")
        return Timing(
            {"wait": (), "response": arrived},
            {
                "stay": Span((), ("stay",)),
                "served": Span(("stay", "-served"), ("stay",)),
                "count": ("stay",),
            },
            entering=(Tally("arrived"),),
            leaving=(Tally("count", arrived),),
        )

    def instability(self) -> str | None:
        if math.inf in (self.service.mean, self.arrival.mean):
            return NO_MEAN
        regular = self.arrival.variance == self.service.variance == 0 and self._load <= 1
        if self._load >= SATURATED and not regular:
            return f"the load is {self._load:.6g}; bring it below 1, or give a `horizon`"
        return None

    def relaxation(self) -> float:
        return station_relaxation(self.arrival.mean, self.arrival.squared_cv, self.service, 1, None)

    def pace(self) -> float:
        return 1 / (1 + min(MAX_QUANTA, self.service.mean / self.quantum.mean))

    def step_cost(self, setup: Setup) -> float:
        return 8.0

    def step_time(self) -> float:
        between = min(self.arrival.mean * self.pace(), self.quantum.mean / min(self._load or 1, 1))
        return between if 0 < between < math.inf else super().step_time()

    def longest_stay(self) -> float:
        """Of one pass, which waits for a pass of every other job."""
        variability = min(self.arrival.squared_cv + self.service.squared_cv, 100)
        one = min(self.service.mean * (1 + variability), 2 * self.quantum.mean)
        return 30 * one * (1 + variability) / max(1 - self._load, 1e-6)

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        # Others wait for one pass of a long job, not for all of it.
        index = self.service.tail_index
        one_pass = index + self.quantum.tail_index
        return queueing_tails(wanted, min(index, self.arrival.tail_index), one_pass - 1)

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterator[Theory]:
        return round_robin_theory.steady(self.arrival, self.service, self.quantum, settings, wanted)

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        return queue_theory.transient(self.arrival, self.service, 1, None, settings)
