"""One first-come, first-served queue at servers of unequal speed."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mcq.distributions import Law
from mcq.distributions.base import Arrivals, LawLike
from mcq.engine.inputs import Bits, Input, OneOf
from mcq.errors import InputError
from mcq.metrics import Metric, Ratio, delay_metrics, departure_metrics, number_metrics
from mcq.models.base import SATURATED, Infinite, Model, Setup, Theory, exact
from mcq.models.parallel_servers import theory as parallel_theory
from mcq.models.parallel_servers.kernel import MAX_SERVERS, ParallelKernel
from mcq.models.parts.fifo import Fifo, fifo_params
from mcq.models.parts.flow_metrics import loss, throughput
from mcq.models.parts.relaxation import station_relaxation
from mcq.models.parts.tails import NO_MEAN, queueing_tails
from mcq.models.parts.ties import tie_scale
from mcq.models.queue import theory as queue_theory
from mcq.models.queue.model import MAX_PLACES
from mcq.schema.settings import Settings
from mcq.schema.spec import Capacity
from mcq.stats.timing import Span, Timing, by_arrival

_SERVER = ("server",)


class ParallelServers(Model):
    """One queue at unequal servers, with a policy for choosing among the idle ones."""

    kind: ClassVar[str] = "parallel_servers"
    default_metrics = ("wait", "response", "number", "utilization", "throughput", "loss")
    takes_initial = True

    arrival: Arrivals = Field(description="law or process of the time between arrivals")
    services: tuple[Law, ...] = Field(
        strict=True,
        min_length=1,
        max_length=MAX_SERVERS,
        description="for each server, its law of service",
    )
    policy: Literal["random", "longest_idle", "fastest"] = Field(
        default="random",
        description="which idle server takes a customer: random, longest_idle or fastest",
    )
    capacity: Capacity = Field(default=None, description="room, those in service included")

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            arrival: LawLike,
            services: Sequence[LawLike],
            policy: Literal["random", "longest_idle", "fastest"] = ...,
            capacity: float | None = ...,
        ) -> None: ...

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.capacity is not None and not len(self.services) <= self.capacity <= MAX_PLACES:
            raise InputError(
                f"{self.capacity} is not between the number of servers ({len(self.services)}) and "
                f"{MAX_PLACES}. It counts those in service too; change it, or leave it out.",
                "capacity",
            )
        return self

    @property
    def _rates(self) -> list[float]:
        return [1 / law.mean for law in self.services]

    @property
    def _load(self) -> float:
        return 1 / self.arrival.mean / sum(self._rates) if any(self._rates) else math.inf

    @property
    def _exponential(self) -> bool:
        return all(law.memoryless for law in (self.arrival, *self.services))

    def inputs(self) -> Mapping[str, Input]:
        found: dict[str, Input] = {"arrival": self.arrival, "services": OneOf(self.services)}
        if self.policy == "random":
            found["choice"] = Bits(len(self.services))
        return found

    def kernel(self, setup: Setup) -> ParallelKernel:
        ordered = self.capacity is not None or setup.wants("departure")
        station = Fifo.sized(len(self.services), self.capacity) if ordered else None
        return ParallelKernel(self.policy, station, bool(setup.initial))

    def params(self, setup: Setup) -> Mapping[str, Any]:
        means = [law.mean if self.policy == "fastest" else 0 for law in self.services]
        ties = max(tie_scale(law, self.arrival) for law in self.services)
        return {
            "initial": setup.initial_counts(1, self.capacity)[0],
            "rank": np.argsort(means, stable=True).argsort(),
            **fifo_params(len(self.services), self.capacity, ties),
        }

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        return {
            **delay_metrics(settings, "wait", "admitted"),
            **delay_metrics(settings, "response", "admitted"),
            **number_metrics(settings, "response", stays=True),
            "utilization": Ratio(
                "service",
                "time",
                about="busy share of each server",
                dims=_SERVER,
                reduce=False,
                rare=True,
            ),
            "share": Ratio(
                "chosen",
                "admitted",
                about="share of the admitted customers that each server takes",
                dims=_SERVER,
                bounds=(0, 1),
                rare=True,
            ),
            "throughput": throughput("admitted"),
            "loss": loss(self.capacity is not None),
            **departure_metrics(settings, "gap", "admitted", known_rate=self.capacity is None),
        }

    def timing(self) -> Timing:
        usual = by_arrival("share")
        return replace(
            usual, flows={**usual.flows, "service": Span(("wait",), ("response",), ("chosen",))}
        )

    def instability(self) -> str | None:
        laws = (self.arrival, *self.services)
        if any(law.mean == math.inf for law in laws):
            return NO_MEAN
        regular = self._load <= 1 and not any(law.variance for law in laws)
        if self.capacity is None and self._load >= SATURATED and not regular:
            return f"the load is {self._load:.6g}; bring it below 1, or give a `capacity`"
        return None

    def relaxation(self) -> float:
        """That of as many servers like each one as would do the work of all."""
        arrival, total = self.arrival, sum(self._rates)
        return max(
            station_relaxation(
                arrival.mean,
                arrival.squared_cv,
                law,
                law.mean * total,
                self.capacity and self.capacity - len(self.services) + math.ceil(law.mean * total),
            )
            for law in self.services
        )

    def step_cost(self, setup: Setup) -> float:
        return 1 + len(self.services) / 2 + (self.capacity or 0) / 8

    def longest_stay(self) -> float:
        slack = max(1 - self._load, 1 / (self.capacity or math.inf), 1e-6)
        scv = min(max(law.squared_cv for law in (self.arrival, *self.services)), 100)
        queueing = 2 * self._load * self.arrival.mean / slack
        return 15 * (1 + scv) * (max(law.mean for law in self.services) + queueing)

    def levels(self) -> int | None:
        return self.capacity + 1 if self.capacity else 64 * math.ceil(len(self.services) / 48)

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        indices = [law.tail_index for law in self.services]
        wait_index = math.inf
        if self.capacity is None and min(indices) < math.inf and 0 < self._load < SATURATED:
            wait_index = self._cheapest_hold_up()
        return queueing_tails(wanted, min(*indices, self.arrival.tail_index), wait_index)

    def _cheapest_hold_up(self) -> float:
        """A long wait needs long services at once at so many servers that the rest fall behind.

        Its tail index is the least sum of their indices less one each, over such sets of servers.
        """
        spare = (sum(self._rates) - 1 / self.arrival.mean) * SATURATED
        cheapest = {0: (0.0, 0.0)}  # a set's sum and rate, for each thousandth of the spare rate
        for law in self.services:
            for cost, rate in list(cheapest.values()):
                larger = (cost + law.tail_index - 1, rate + 1 / law.mean)
                part = int(1000 * min(larger[1] / spare, 1))
                cheapest[part] = min(cheapest.get(part, larger), larger)
        return cheapest[1000][0]

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterator[Theory | str]:
        first, count = self.services[0], len(self.services)
        if self._exponential:
            yield from parallel_theory.steady(
                1 / self.arrival.mean, self._rates, self.policy, self.capacity, settings, wanted
            )
        elif all(law == first for law in self.services):
            same = queue_theory.steady(self.arrival, first, count, self.capacity, settings, wanted)
            yield from (found for found in same if found.metric != "utilization" or count == 1)
        elif self.capacity is None:
            yield exact("throughput", 1 / self.arrival.mean, "flow balance")
            yield exact("loss", 0.0, "flow balance")

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        if not self._exponential:
            return ()
        rate = 1 / self.arrival.mean
        return parallel_theory.transient(rate, self._rates, self.policy, self.capacity, settings)
