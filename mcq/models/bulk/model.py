"""One server that serves its customers in batches."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from mcq.distributions import Law
from mcq.distributions.base import Arrivals, LawLike
from mcq.distributions.tabulated import has_atoms
from mcq.engine.inputs import Input, Uniforms
from mcq.engine.tables import size_class
from mcq.errors import InputError
from mcq.metrics import Metric, Ratio, delay_metrics, departure_metrics, number_metrics
from mcq.models.base import Infinite, Model, Setup, Theory
from mcq.models.bulk.kernel import BulkKernel
from mcq.models.bulk.theory import steady
from mcq.models.parts.flow_metrics import throughput
from mcq.models.parts.relaxation import station_relaxation
from mcq.models.parts.tails import NO_MEAN, queueing_tails
from mcq.models.parts.ties import overloaded
from mcq.schema.settings import Settings
from mcq.schema.spec import Count, CountOrInf
from mcq.stats.timing import Span, Timing

MAX_MIN_BATCH = 1 << 14
_SMALLEST_RING, _RING_GROWTH = 32, 8
_AMPLE = 4  # times the arrivals during a service: a larger batch hardly ever fills
_MOST_LEVELS = 1 << 12


class Bulk(Model):
    """One server takes those who wait as one batch, once there are enough of them."""

    kind: ClassVar[str] = "bulk"
    default_metrics = ("wait", "response", "number", "batch_size", "utilization", "throughput")
    takes_initial = True

    arrival: Arrivals = Field(description="law or process of the time between arrivals")
    service: Law = Field(description="law of the service time of a whole batch")
    min_batch: Annotated[Count, Field(le=MAX_MIN_BATCH)] = Field(
        default=1, description="a free server waits until so many are there"
    )
    max_batch: CountOrInf = Field(default=math.inf, description="the most in a batch, or inf")

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            arrival: LawLike,
            service: LawLike,
            min_batch: int = ...,
            max_batch: float = ...,
        ) -> None: ...

    @model_validator(mode="after")
    def _has_room_for_a_batch(self) -> Self:
        if self.min_batch > self.max_batch:
            raise InputError(
                f"{self.min_batch} is above max_batch ({self.max_batch:g}); lower it, or raise that.",
                "min_batch",
            )
        return self

    @property
    def _offered(self) -> float:
        """The mean number of arrivals during a service."""
        return self.service.mean / self.arrival.mean

    @property
    def _large_batch(self) -> float:
        """The size at which batches stop growing, through `max_batch` or for want of customers."""
        return min(self.max_batch, max(self.min_batch, _AMPLE * min(self._offered, 1e15)))

    def inputs(self) -> Mapping[str, Input]:
        phase = {"phase": Uniforms()} if self.min_batch > 1 else {}
        return {"arrival": self.arrival, "service": self.service, **phase}

    def kernel(self, setup: Setup) -> BulkKernel:
        ring = size_class(self.min_batch, _RING_GROWTH, _SMALLEST_RING)
        return BulkKernel(ring if self.min_batch > 1 else 0, bool(setup.initial))

    def params(self, setup: Setup) -> Mapping[str, Any]:
        # Whoever completes `min_batch` may start at the very moment of arriving.
        ties = self.min_batch > 1 or self.arrival.is_process or has_atoms(self.arrival)
        return {
            "initial": setup.initial_counts(1)[0],
            "min_batch": self.min_batch,
            "max_batch": int(min(self.max_batch, 2**31 - 1)),
            "longest_delay": 0.0 if setup.transient else float(self.min_batch),
            # Arrivals can tie with each other, whatever the service: all then catch the same batch.
            "tie_scale": min(max(self.service.mean, self.arrival.mean), 1e60) * ties,
        }

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        return {
            **delay_metrics(settings, "wait", "admitted"),
            **delay_metrics(settings, "response", "admitted"),
            **number_metrics(settings, "response", stays=True),
            "batch_size": Ratio("admitted", "opens", about="mean number served in a batch"),
            "utilization": Ratio("service", "time", about="share of time serving", reduce=False),
            "throughput": throughput("admitted"),
            **departure_metrics(settings, "gap", "admitted", known_rate=True),
        }

    def timing(self) -> Timing:
        return Timing(
            dict.fromkeys(("wait", "response"), ()),
            {
                "response": Span((), ("response",)),
                "service": Span(("wait",), ("response",), ("opens",)),
                "admitted": ("response",),
            },
        )

    def instability(self) -> str | None:
        if math.inf in (self.arrival.mean, self.service.mean):
            return NO_MEAN
        if overloaded(load := self._offered / self.max_batch, self.arrival, self.service):
            return (
                f"the load is {load:.6g} with full batches; bring it below 1, or raise `max_batch`"
            )
        return None

    def relaxation(self) -> float:
        """That of a queue whose customers are the large batches."""
        size, arrival = self._large_batch, self.arrival
        batches = station_relaxation(
            size * arrival.mean, arrival.squared_cv / size, self.service, 1, None
        )
        return size * (batches + 1)

    def step_cost(self, setup: Setup) -> float:
        return 4 if self.min_batch > 1 else 1.5

    def longest_stay(self) -> float:
        slack = max(1 - self._offered / self.max_batch, 1e-6)
        variability = min(self.arrival.squared_cv + self.service.squared_cv, 100)
        filling = (self.min_batch - 1 + 15 * (1 + variability) * (self.min_batch > 1)) * 2
        return 15 * self.service.mean * (2 + variability) / slack + filling * self.arrival.mean

    def levels(self) -> int:
        return min(size_class(math.ceil(4 * self._large_batch), smallest=64), _MOST_LEVELS)

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        index = self.service.tail_index
        return queueing_tails(wanted, min(index, self.arrival.tail_index), index - 1)

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return steady(self.arrival, self.service, self.min_batch, self.max_batch, settings, wanted)

    def process_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return self.theory(settings, wanted)
