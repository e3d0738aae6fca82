"""A closed network: a fixed number of jobs that circulate for ever."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from mcq.analytic import networks
from mcq.engine.tables import size_class
from mcq.errors import InputError
from mcq.metrics import Metric
from mcq.models.base import Infinite, Setup, Theory
from mcq.models.closed_network.visits import MEASURED, VisitKernel, by_visits
from mcq.models.parts.law_menu import law_menu
from mcq.models.parts.network import theory as network_theory
from mcq.models.parts.network.calendar import CalendarKernel
from mcq.models.parts.network.kernel import NetworkKernel
from mcq.models.parts.network.model import SLOWEST_AFFORDABLE, Network, solve_visits
from mcq.models.parts.network.routing import check_one_class, check_rows, with_exits
from mcq.models.parts.network.station import Station
from mcq.models.parts.rows import as_table
from mcq.models.parts.tails import queueing_tails
from mcq.schema.settings import Settings
from mcq.schema.spec import Count, TableLike, Whole
from mcq.stats.timing import Timing

MAX_POPULATION = 10**6
_MOST_VISITORS = 2048  # with more jobs, a calendar of stations is the quicker
_SHORT_OF_THE_BOUND = 8  # stations; with so many, flows can stay far below their upper bound
_QUICK_CONVOLUTION = 10**6  # terms


class ClosedNetwork(Network):
    """A fixed population of jobs, routed among stations for ever."""

    kind: ClassVar[str] = "closed_network"
    default_metrics = ("cycle_time", "wait", "response", "number", "utilization", "throughput")

    population: Count = Field(le=MAX_POPULATION, description="number of jobs")
    reference: Whole = Field(default=0, description="the station at which a cycle ends")

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            stations: Sequence[Station | TableLike],
            routing: ArrayLike,
            population: int,
            reference: int = ...,
        ) -> None: ...

    @model_validator(mode="after")
    def _is_closed(self) -> Self:
        count = len(self.stations)
        check_rows(self.routing, count, closed=True)
        if self._entries:
            raise InputError(
                "nobody enters a closed network; remove it, or use open_network.",
                f"stations[{self._entries[0]}].arrival",
            )
        for i, station in enumerate(self.stations):
            if station.capacity is not None:
                raise InputError(
                    "nobody is lost from a closed network; remove it, or use open_network.",
                    f"stations[{i}].capacity",
                )
        if self.reference >= count:
            raise InputError(f"{self.reference} is no station; give 0 to {count - 1}.", "reference")
        check_one_class(self.routing, self.reference)
        return self

    @property
    def visits(self) -> np.ndarray:
        """The mean number of visits to each station in a cycle."""
        return solve_visits(self.routing, self.reference).copy()

    def _flows(self) -> np.ndarray:
        visits = self.visits
        if self.instability():
            return visits
        return visits * networks.throughput_bound(self.population, visits, self.nodes)

    def _births(self, station: int) -> np.ndarray:
        """The rate at which the rest of the network sends jobs, with so many fewer in it."""
        visits, nodes, jobs = self.visits, self.nodes, self.population
        own, visits[station] = visits[station], 0
        if not visits.any():
            return np.zeros(0)
        if jobs * sum(min(node.head, jobs) for node in nodes) <= _QUICK_CONVOLUTION:
            constants = networks.log_normalizing_constants(jobs, visits, nodes)[-1]
            return own * np.exp(-np.diff(constants))[::-1]
        alone, most = (networks.throughput_bound(n, visits, nodes) for n in (1, jobs))
        return own * np.minimum(alone * np.arange(jobs, 0, -1), most)

    def _all_at(self, home: int) -> tuple[int, ...]:
        return tuple(self.population * (i == home) for i in range(len(self.stations)))

    def _open_likeness(self) -> tuple[float, np.ndarray]:
        """The share of `_flows` at which an open network would hold the population, and where."""
        flows = self._flows()
        loads = flows / [node.top_rate for node in self.nodes]
        offered = flows * [node.mean / node.speeds[-1] for node in self.nodes]

        def numbers(share: float) -> np.ndarray:
            queued = (share * loads) ** 2 / np.maximum(1 - share * loads, 1 / self.population)
            return share * offered + queued

        if numbers(1).sum() <= self.population:
            return 1.0, numbers(1)
        from scipy.optimize import brentq  # slow to import

        share = brentq(lambda share: numbers(share).sum() - self.population, 0, 1)
        return share, numbers(share)

    def _spread_out(self) -> tuple[int, ...]:
        """A start near the steady state."""
        if self.instability():
            return self._all_at(self.reference)
        bounds = np.append(0, self._open_likeness()[1].cumsum())
        return tuple(np.diff((bounds / bounds[-1] * self.population).round()).astype(int).tolist())

    def _most_in_service(self, setup: Setup) -> list[float]:
        return [min(station.servers, self.population) for station in self.stations]

    def _most_present(self, setup: Setup) -> float:
        return max(self.population, 16)

    def _shared_slots(self, setup: Setup) -> float:
        return min(super()._shared_slots(setup), self.population)

    def _by_visits(self, run: Setup | Settings) -> bool:
        """Whether `VisitKernel` will do. It has no order for events that tie."""
        if (
            not self._many_stations
            or run.transient
            or run.timed
            or self.population > _MOST_VISITORS
        ):
            return False
        return MEASURED.issuperset(run.metrics or self.default_metrics) and all(
            not 1 < s.servers < self.population and s.speeds == (1,) and s.service.smooth
            for s in self.stations
        )

    def kernel(self, setup: Setup) -> NetworkKernel | CalendarKernel | VisitKernel:
        if self._by_visits(setup):
            picker, delays = law_menu(self._durations).picker, max(s.servers for s in self.stations)
            jobs = size_class(self.population, smallest=64)
            return VisitKernel(len(self.stations), jobs, picker, delays > 1)
        most_places, most_followed = self._limits()
        if self._follows(setup) and self.population > most_followed:
            raise InputError(
                f"{self.population} is over the limit of {most_followed} for quantiles and tails; "
                "lower it, or ask for means.",
                "population",
            )
        if self._uses_calendar(setup):
            places = self._shared_slots(setup)
        else:
            places = max(self._most_in_service(setup)) * self._needs_clocks(setup)
        if places > most_places:
            raise InputError(
                f"{self.population} could put over {most_places} in service; "
                "lower it, or make every law exponential.",
                "population",
            )
        return replace(self._event_kernel(setup), reference=self.reference)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        count = len(self.stations)
        if self._starts_two_ways(setup) and (regimes := self._two_regimes()):
            others = self.visits * (np.arange(count) != regimes.station)
            elsewhere = networks.bottleneck(others, self.nodes)
            return self._params(setup, self._all_at(elsewhere), self._all_at(regimes.station))
        if not setup.transient and self._many_stations:
            initial = self._spread_out()
        elif setup.initial is None:
            initial = self._all_at(self.reference if setup.transient else self.bottleneck)
        elif sum(initial := setup.initial_counts(count)) != self.population:
            raise InputError(
                f"{list(initial)} places {sum(initial)} jobs; give a number a station, and make "
                f"them sum to the population ({self.population}).",
                "run.initial",
            )
        found = self._params(setup, initial)
        if self._by_visits(setup):
            homes = np.resize(
                np.repeat(range(count), initial), size_class(self.population, smallest=64)
            )
            found.update(
                homes=as_table(homes), population=self.population, reference=self.reference
            )
        return found

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        about = "time between a job's departures from the reference station"
        found = self._metrics(settings, "cycle_time", about)
        return by_visits(found, len(self.stations)) if self._by_visits(settings) else found

    def step_cost(self, setup: Setup) -> float:
        if self._by_visits(setup):
            return 12 + math.log2(self.population)
        return super().step_cost(setup)

    def timing(self) -> Timing:
        return self._timing("cycle_time")

    def relaxation(self) -> float:
        """The bottleneck feeds the other stations as a source would, and they make an open network."""
        flows, home = self._flows(), self.bottleneck
        if len(flows) >= _SHORT_OF_THE_BOUND:
            flows = flows * self._open_likeness()[0]
        others = np.arange(len(flows)) != home
        settling = self.population / flows[home]
        if flows[others].any():
            moves = with_exits(self.routing, closed=True)[:, :-1] * others
            settling += self._settling_time(flows * others, moves, self.population)
        dispersal = self._dispersal()
        affordable = dispersal if dispersal <= SLOWEST_AFFORDABLE else 0
        return settling * flows.sum() + self._relaxation_by_speeds() + affordable

    def _dispersal(self) -> float:
        """The completions it takes jobs that set out together to spread round their cycle.

        That is slow if the times are nearly constant, unless a saturated station spaces the jobs
        out. It is 0 for jobs that stay in step for ever, since no warm-up would help.
        """
        visits, flows = self.visits, self._flows()
        used = [(s, visit) for s, visit in zip(self.stations, visits, strict=True) if visit]
        stays = np.array([s.service.mean / max(s.speeds) for s, _ in used])
        scvs = np.array([min(s.service.squared_cv, 100) for s, _ in used])
        cycle, variance = visits[visits > 0] @ stays, visits[visits > 0] @ (scvs * stays**2)
        saturated = flows[self.reference] * cycle < self.population * (1 - 1e-9)
        if saturated or self.population == 1 or not variance:
            return 0.0
        cycles = min(cycle, stays.sum()) ** 2 / (2 * math.pi**2 * variance)
        return cycles * cycle * flows.sum() if cycles > 1 else 0.0

    def doubts(self, settings: Settings) -> Iterable[str]:
        yield from super().doubts(settings)
        if settings.transient or self.instability():
            return
        apart = all(s.servers >= self.population and len(s.speeds) == 1 for s in self.stations)
        joint = any("pmf" in name or "departure" in name for name in settings.metrics or ())
        dispersal = self._dispersal()
        warmup = SLOWEST_AFFORDABLE if settings.warmup == "auto" else settings.warmup
        if dispersal > warmup and (joint or not apart):
            yield (
                "the times are so nearly constant that jobs which start together stay bunched; "
                f"set a `warmup` of {4 * dispersal:.1e}"
            )

    def step_time(self) -> float:
        return 1 / self._flows().sum()

    def levels(self) -> int:
        return min(size_class(self.population + 1, smallest=8), 1 << 12)

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        return queueing_tails(wanted, min(law.tail_index for law in self._laws), np.inf)

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return network_theory.closed_network(
            self.stations, self.visits, self.population, self.reference, settings, wanted
        )
