"""The plain queue: patient customers, a fixed number of servers, first come first served.

Each feature of `Queue` is a subclass in a file of its own. The methods are those of `Model`.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mcq.distributions import Distribution
from mcq.engine.inputs import Input
from mcq.engine.protocol import Kernel
from mcq.errors import InputError
from mcq.metrics import Metric, delay_metrics, departure_metrics, number_metrics
from mcq.models.base import Infinite, Setup, Theory, exact
from mcq.models.parts.busy_periods import busy_period_metrics
from mcq.models.parts.calendar import MOST_IN_ORDER
from mcq.models.parts.fifo import Fifo, fifo_params
from mcq.models.parts.flow_metrics import loss, throughput, utilization
from mcq.models.parts.identity import identity_params, with_identity
from mcq.models.parts.relaxation import station_relaxation
from mcq.models.parts.service_level import service_metrics
from mcq.models.parts.tails import NO_MEAN, SQUARED_GAPS, queueing_tails
from mcq.models.parts.ties import overloaded, tie_scale
from mcq.models.parts.warm_start import remaining_times
from mcq.models.queue import theory as queue_theory
from mcq.models.queue.counted import STEPS_PER_CUSTOMER, CountedKernel
from mcq.models.queue.kernel import QueueKernel
from mcq.models.queue.sizes import BY_SIZE, blind_to_size, size_metrics, slowdown_tail
from mcq.models.queue.theory_timed import Station, in_time
from mcq.schema.settings import Settings
from mcq.stats.timing import Span, Timing, by_arrival

MAX_PLACES = 20_000
_MOST_STAND_INS = 1 << 15  # servers that stand in for infinitely many


@dataclass(frozen=True)
class Plain:
    arrival: Distribution
    service: Distribution
    servers: float
    capacity: int | None

    @property
    def offered(self) -> float:
        """The mean number of servers that the arrivals ask for."""
        return self.service.mean / self.arrival.mean

    @property
    def _many(self) -> bool:
        return self.servers > MOST_IN_ORDER

    @property
    def _countable(self) -> bool:
        return self._many and self.service.memoryless and self.capacity is None

    @property
    def _tie_scale(self) -> float:
        return tie_scale(self.service, self.arrival)

    def _remaining_times(self) -> Any:
        """For a warm start, or None. Laws that tie may never forget a start off their lattice."""
        return remaining_times(self.service) if self._many and not self._tie_scale else None

    @property
    def _small_jobs_wait(self) -> bool:
        return self.servers < (self.capacity or math.inf)

    def inputs(self) -> Mapping[str, Input]:
        return {"arrival": self.arrival, "service": self.service}

    def kernel(self, setup: Setup) -> Kernel:
        endless, periods = self.servers == math.inf, setup.wants("busy_period")
        warm = setup.warm and self._remaining_times() is not None
        followed = (
            setup.traced or setup.transient or setup.timed or periods or setup.wants("number_pmf")
        )
        if endless and not setup.wants("departure"):
            return QueueKernel(None, preloaded=bool(setup.initial), periods=periods)
        if self._countable and not followed:
            return CountedKernel(warm)
        station = Fifo.sized(self.tracked_servers(setup.room), self.capacity)
        warm &= station.servers.is_heap
        return QueueKernel(station, endless, bool(setup.initial), periods, warm)

    def tracked_servers(self, room: int) -> int:
        """The servers, or enough of them to stand in for infinitely many."""
        if self.servers < math.inf:
            return int(self.servers)
        if MAX_PLACES < self.offered < math.inf:
            raise InputError(
                f"inf has {self.offered:.3g} customers in service, and departures can be put in "
                f"order only up to {MAX_PLACES}; lower the load, or leave out the departure metrics.",
                "servers",
            )
        spread = math.sqrt(self.offered * max(min(self.arrival.squared_cv, 100), 1))
        needed = min(self.offered + 8 * spread + 12, _MOST_STAND_INS)
        return min(room << math.ceil(math.log2(needed)), _MOST_STAND_INS)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        service = self.service
        found: dict[str, Any] = {
            "initial": setup.initial_counts(1, self.capacity)[0],
            **fifo_params(self.servers, self.capacity, self._tie_scale),
            **identity_params(self.arrival, service.mean, service.variance, service.mean),
            "poisson_rate": self.arrival.memoryless / self.arrival.mean,
        }
        if setup.warm and (remaining := self._remaining_times()) is not None:
            found.update(remaining=remaining, busy=float(round(min(self.offered, self.servers))))
        return found

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        found = station_metrics(settings, self.capacity is not None)
        return with_identity(found) if self.servers == 1 and self.capacity is None else found

    def timing(self) -> Timing:
        whole_stay = by_arrival("abandonment", "service_level", *BY_SIZE)
        return replace(whole_stay, flows={**whole_stay.flows, "stay": Span((), ("stay",))})

    def periods(self) -> Iterable[float]:
        return ()

    def instability(self) -> str | None:
        if self.service.mean == math.inf or self.arrival.mean == math.inf:
            return NO_MEAN
        load = self.offered / self.servers
        if self.capacity is None and overloaded(load, self.arrival, self.service):
            return f"the load is {load:.6g}; bring it below 1, or give a `capacity`"
        return None

    def doubts(self, settings: Settings) -> Iterable[str]:
        return ()

    def relaxation(self, cold: bool = False) -> float:
        return station_relaxation(
            self.arrival.mean,
            self.arrival.squared_cv,
            self.service,
            self.servers,
            self.capacity,
            warm=not cold and self._remaining_times() is not None,
        )

    def pace(self) -> float:
        return 1 / STEPS_PER_CUSTOMER if self._countable else 1.0

    def step_cost(self, setup: Setup) -> float:
        kernel = self.kernel(setup)
        return 1 + (
            kernel.station.cost if isinstance(kernel, QueueKernel) and kernel.station else 0
        )

    def step_time(self) -> float:
        means = (self.arrival.mean, self.service.mean, 1.0)
        return next(mean for mean in means if mean < math.inf)

    def longest_stay(self) -> float:
        slack = max(1 - self.offered / self.servers, 1 / (self.capacity or math.inf), 1e-6)
        variability = min(self.arrival.squared_cv + self.service.squared_cv, 100)
        queueing = (1 + variability) / slack / self.servers
        return 15 * self.service.mean * (1 + min(self.service.squared_cv, 100) + queueing)

    def levels(self) -> int:
        if self.capacity is not None:
            return self.capacity + 1
        busy = min(self.offered, self.servers, MAX_PLACES)
        return 64 * math.ceil((busy + 6 * math.sqrt(busy) + 1) / 64)

    def wait_tail_index(self) -> float:
        """The order from which the moments of the wait are infinite."""
        if self.capacity is not None or self.servers == math.inf:
            return math.inf
        # Scheller-Wolf and Vesilo: a long wait needs every spare server held up at once.
        spare = max(self.servers - math.floor(min(self.offered, self.servers)), 1)
        return spare * (self.service.tail_index - 1)

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        wanted, index = list(wanted), self.service.tail_index
        found = queueing_tails(wanted, min(index, self.arrival.tail_index), self.wait_tail_index())
        # A long gap between departures needs every server held up at once.
        gap_index = min(1 + self.servers * (index - 1), self.arrival.tail_index)
        squares = {"busy_period_scv": index, **dict.fromkeys(SQUARED_GAPS, gap_index)}
        for name in filter(squares.__contains__, wanted):
            if squares[name] <= 2:
                found[name] = "mean"
            elif min(squares[name] / 2, index) <= 2:
                found[name] = "variance"
            else:
                found.pop(name, None)
        if "response_by_size" in wanted:
            of_wait = queueing_tails(["wait"], math.inf, self.wait_tail_index())
            found.update({"response_by_size": of_wait["wait"]} if of_wait else {})
        if "slowdown" in wanted and self._small_jobs_wait:
            what = slowdown_tail(self.service, self.wait_tail_index())
            found.update({"slowdown": what} if what else {})
        return found

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        yield exact("abandonment", 0.0, "nobody gives up")
        given = self.arrival, self.service, self.servers, self.capacity
        remembers = self.arrival.is_process or self.service.is_process
        steady = queue_theory.with_processes if remembers else queue_theory.steady
        for found in steady(*given, settings, wanted | {"wait"}):
            yield found
            if found.metric == "wait" and found.is_exact:
                yield from blind_to_size(self.service, found, settings, wanted)

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        return queue_theory.transient(
            self.arrival, self.service, self.servers, self.capacity, settings
        )

    def timed_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return in_time(
            Station(self.arrival, self.service, self.servers, self.capacity), settings, wanted
        )


def station_metrics(
    settings: Settings, bounded: bool, known_rate: bool = True
) -> dict[str, Metric]:
    """What every kernel of `queue` can measure. `known_rate` is as in `departure_metrics`."""
    return {
        **delay_metrics(settings, "wait", "admitted"),
        **delay_metrics(settings, "response", "admitted"),
        **number_metrics(settings, "response", stays=True),
        "utilization": utilization(),
        "throughput": throughput("admitted"),
        "loss": loss(bounded, "arrived"),
        **departure_metrics(settings, "gap", "departed", known_rate=known_rate and not bounded),
        **service_metrics(settings, impatient=False),
        **size_metrics(settings),
        **busy_period_metrics(settings),
    }
