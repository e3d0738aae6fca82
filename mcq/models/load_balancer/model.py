"""Servers with a queue each, and a policy that sends each arrival to one of them."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from mcq.distributions.base import Arrivals, LawLike, LawOrTrace
from mcq.distributions.process import dispersion_of
from mcq.engine.inputs import Bits, Input
from mcq.engine.tables import size_class
from mcq.errors import InputError
from mcq.metrics import Metric, delay_metrics, departure_metrics, number_metrics
from mcq.models.base import SATURATED, Infinite, Model, Setup, Theory
from mcq.models.load_balancer.dispatch import ByWork, Dispatcher, Pooled, ShortestOfSome
from mcq.models.load_balancer.kernel import BalancerKernel
from mcq.models.load_balancer.shortest import Shortest
from mcq.models.load_balancer.theory import Policy, steady
from mcq.models.parts.calendar import Calendar
from mcq.models.parts.fifo import Fifo, fifo_params
from mcq.models.parts.flow_metrics import throughput, utilization
from mcq.models.parts.relaxation import station_relaxation
from mcq.models.parts.tails import NO_MEAN, queueing_tails
from mcq.models.parts.ties import overloaded, tie_scale
from mcq.models.queue.plain import Plain
from mcq.schema.settings import Settings
from mcq.schema.spec import Count
from mcq.stats.timing import Timing, by_arrival

MAX_SERVERS = 10_000
MAX_CHOICES = 64  # unless they are all the servers
MAX_DEPARTURES_KEPT = 1 << 18  # by `shortest_queue`, for all servers together
MAX_MERGED = 1 << 15  # customers present, for the departure metrics
_FEW_SERVERS = 4  # up to here, looking at each queue is quicker than keeping them ranked
_SMALLEST_TABLE = 8
_RARE = 20  # a geometric queue exceeds so many times its mean once in a billion
_MOST_LEVELS = 1 << 15


class LoadBalancer(Model):
    """Each arrival is sent to one of several servers, and waits in that server's own queue."""

    kind: ClassVar[str] = "load_balancer"
    default_metrics = ("wait", "response", "number", "utilization", "throughput")
    takes_initial = True

    arrival: Arrivals = Field(description="law or process of the time between arrivals")
    service: LawOrTrace = Field(description="law or trace of a service time")
    servers: Annotated[Count, Field(le=MAX_SERVERS)] = Field(description="number of servers")
    policy: Policy = Field(
        default="random", description="random, round_robin, shortest_queue or least_work"
    )
    choices: Count | None = Field(
        default=None,
        description="servers that shortest_queue or least_work looks at, drawn without "
        "replacement; by default all",
    )

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            arrival: LawLike,
            service: LawLike,
            servers: int,
            policy: Policy = ...,
            choices: int | None = ...,
        ) -> None: ...

    @model_validator(mode="after")
    def _has_servers_to_choose(self) -> Self:
        if self.choices is None:
            return self
        if self.policy in ("random", "round_robin"):
            problem = (
                f"has no meaning for the policy {self.policy!r}; remove it, or use "
                "'shortest_queue' or 'least_work'."
            )
        elif self.choices > self.servers:
            problem = f"is above servers ({self.servers}); lower it, or leave it out."
        elif MAX_CHOICES < self.choices < self.servers:
            problem = f"is over the limit of {MAX_CHOICES}; lower it, or leave it out to see all."
        else:
            return self
        raise InputError(f"{self.choices} {problem}", "choices")

    @property
    def _looks_at(self) -> int:
        return 1 if self.policy in ("random", "round_robin") else self.choices or self.servers

    @property
    def _pooled(self) -> Plain:
        """The same servers with one queue."""
        return Plain(self.arrival, self.service, self.servers, None)

    @property
    def _load(self) -> float:
        return self._pooled.offered / self.servers

    @property
    def _is_pooled(self) -> bool:
        return self.servers == 1 or (self.policy, self._looks_at) == ("least_work", self.servers)

    @property
    def _keeps_ranking(self) -> bool:
        return self.policy == "shortest_queue" and self._looks_at == self.servers > _FEW_SERVERS

    def _queue_scale(self, transient: bool = False) -> float:
        """Roughly the mean length of one queue that took this load. A full buffer is enlarged."""
        variability = min(dispersion_of(self.arrival) + self.service.squared_cv, 200)
        slack = max(1 - self._load, 0.25 if transient else 1e-6)
        return max(variability, 0.1 * slack) / 2 / slack

    def _usual_number(self, transient: bool = False) -> tuple[float, float]:
        """Roughly the mean number present, and a number that is hardly ever exceeded."""
        scale, load = self._queue_scale(transient), min(self._load, 1)
        each = scale if self._looks_at == 1 else min(scale, math.log2(1 + scale))
        mean = self.servers * load * (1 + load * each) + scale
        return mean, mean + 8 * math.sqrt(mean * (1 + each)) + _RARE * scale

    def inputs(self) -> Mapping[str, Input]:
        found: dict[str, Input] = {"arrival": self.arrival, "service": self.service}
        if not self._is_pooled and self.policy != "round_robin":
            found["choice"] = Bits(1 if self._keeps_ranking else self._looks_at)
        return found

    def _dispatcher(self, setup: Setup) -> Dispatcher:
        if self._is_pooled:
            return Pooled(Fifo.sized(self.servers))
        places = size_class(self.servers, smallest=_SMALLEST_TABLE)
        if self.policy != "shortest_queue" or self._looks_at == 1:
            return ByWork(places)
        # Choice keeps the queues level: each holds its share of one long queue, and a few more.
        scale, first = self._queue_scale(setup.transient), setup.initial_counts(1)[0]
        longest = (_RARE * scale + first) / self.servers + 6 + math.log2(1 + scale)
        depth = min(setup.room * size_class(math.ceil(longest)), MAX_DEPARTURES_KEPT // places)
        return (Shortest if self._keeps_ranking else ShortestOfSome)(places, depth)

    def kernel(self, setup: Setup) -> BalancerKernel:
        merger = None
        if setup.wants("departure"):
            most = self._usual_number(setup.transient)[1]
            merger = Calendar.holding(math.ceil(min(setup.room * (most + 8), MAX_MERGED)))
        return BalancerKernel(self._dispatcher(setup), merger, bool(setup.initial))

    def params(self, setup: Setup) -> Mapping[str, Any]:
        return {
            "initial": setup.initial_counts(1)[0],
            "count": self.servers,
            **fifo_params(self.servers, None, tie_scale(self.service, self.arrival)),
        }

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        return {
            **delay_metrics(settings, "wait", "admitted"),
            **delay_metrics(settings, "response", "admitted"),
            **number_metrics(settings, "response", stays=True, about="customers at all servers"),
            "utilization": utilization(),
            "throughput": throughput("admitted"),
            **departure_metrics(settings, "gap", "admitted", known_rate=True),
        }

    def timing(self) -> Timing:
        return by_arrival()

    def instability(self) -> str | None:
        if math.inf in (self.arrival.mean, self.service.mean):
            return NO_MEAN
        by_chance = self.policy != "round_robin" and self._looks_at < self.servers
        if overloaded(self._load, self.arrival, self.service) or (
            by_chance and self._load >= SATURATED
        ):
            return f"the load is {self._load:.6g}; bring it below 1, or add servers"
        return None

    def relaxation(self) -> float:
        servers, pooled = self.servers, self._pooled.relaxation(cold=True)
        if self._looks_at == servers:
            return pooled * (1 if self._is_pooled else 2)
        if self._looks_at > 1:  # the queues even out in a few services for each customer in them
            return pooled + 4 * servers * (1 + self._queue_scale())
        scv = self.arrival.squared_cv / servers + (self.policy != "round_robin") * (1 - 1 / servers)
        return servers * station_relaxation(servers * self.arrival.mean, scv, self.service, 1, None)

    def pace(self) -> float:
        return 0.5 if self._keeps_ranking else 1.0

    def step_time(self) -> float:
        """That of a customer, to which the bins of the departure metrics are scaled."""
        return self.arrival.mean if self.arrival.mean < math.inf else super().step_time()

    def step_cost(self, setup: Setup) -> float:
        merging = 10 * setup.wants("departure")
        if self._is_pooled:
            return 1 + Fifo.sized(self.servers).cost + merging
        if self._keeps_ranking:
            return 24 + merging
        return 3 + self._looks_at * (4 if self.policy == "shortest_queue" else 1) + merging

    def longest_stay(self) -> float:
        queue = self._queue_scale() / (1 if self._looks_at == 1 else self._looks_at)
        return 15 * self.service.mean * (2 + min(self.service.squared_cv, 100) + queue)

    def levels(self) -> int:
        mean = self._usual_number()[0]
        return min(size_class(math.ceil(mean + 6 * math.sqrt(mean)), smallest=64), _MOST_LEVELS)

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        """A wait is long if every server looked at is held up, or every server that can be spared.

        A short queue can also hide a long service, which its few followers then wait for.
        """
        wanted, index = list(wanted), self.service.tail_index
        wait_index = min(self._looks_at * (index - 1), self._pooled.wait_tail_index())
        if self.policy == "shortest_queue":
            wait_index = min(wait_index, index)
        found = queueing_tails(wanted, min(index, self.arrival.tail_index), wait_index)
        departures = [name for name in wanted if name.startswith("departure")]
        others = {name: what for name, what in found.items() if name not in departures}
        return {**others, **self._pooled.heavy_tails(departures)}

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        if self._is_pooled:
            return self._pooled.theory(settings, wanted)
        return steady(self._pooled, self.policy, self._looks_at, settings, wanted)

    def process_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return self.theory(settings, wanted)

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        return self._pooled.transient_theory(settings, wanted) if self._is_pooled else ()

    def timed_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return self._pooled.timed_theory(settings, wanted) if self._is_pooled else ()
