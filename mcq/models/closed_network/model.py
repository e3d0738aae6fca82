"""A closed network: a fixed number of jobs that circulate for ever."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from mcq.analytic import networks
from mcq.errors import InputError
from mcq.metrics import Metric
from mcq.models.base import Infinite, Setup, Theory
from mcq.models.parts.network import theory as network_theory
from mcq.models.parts.network.kernel import NetworkKernel
from mcq.models.parts.network.model import (
    MAX_FOLLOWED,
    MAX_PLACES,
    Network,
    Station,
    power_of_two,
    solve_visits,
)
from mcq.models.parts.network.routing import check_one_class, check_rows, with_exits
from mcq.models.parts.tails import queueing_tails
from mcq.schema.settings import Settings
from mcq.schema.spec import Count, TableLike, Whole

MAX_POPULATION = 10**6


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

    def _most_in_service(self, setup: Setup) -> list[float]:
        return [min(station.servers, self.population) for station in self.stations]

    def _most_present(self, setup: Setup) -> float:
        return max(self.population, 16)

    def kernel(self, setup: Setup) -> NetworkKernel:
        if self._follows(setup) and self.population > MAX_FOLLOWED:
            raise InputError(
                f"{self.population} is over the limit of {MAX_FOLLOWED} for quantiles and tails; "
                "lower it, or ask for means.",
                "population",
            )
        if self._needs_clocks(setup) and max(self._most_in_service(setup)) > MAX_PLACES:
            raise InputError(
                f"{self.population} could put over {MAX_PLACES} in service at one station; "
                "lower it, or make every law exponential.",
                "population",
            )
        return replace(super().kernel(setup), reference=self.reference)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        count = len(self.stations)
        if setup.initial is None:
            home = self.reference if setup.transient else self.bottleneck
            initial = tuple(self.population * (i == home) for i in range(count))
        elif sum(initial := setup.initial_counts(count)) != self.population:
            raise InputError(
                f"{list(initial)} places {sum(initial)} jobs; give a number a station, and make "
                f"them sum to the population ({self.population}).",
                "run.initial",
            )
        return self._params(initial)

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        about = "time between a job's departures from the reference station"
        return self._metrics(settings, "cycle_time", about)

    def relaxation(self) -> float:
        """The bottleneck feeds the other stations as a source would, and they make an open network."""
        flows, home = self._flows(), self.bottleneck
        others = np.arange(len(flows)) != home
        settling = self.population / flows[home]
        if flows[others].any():
            moves = with_exits(self.routing)[:, :-1] * others
            settling += self._settling_time(flows * others, moves, self.population)
        return settling * flows.sum()

    def step_time(self) -> float:
        return 1 / self._flows().sum()

    def levels(self) -> int:
        return min(power_of_two(max(self.population + 1, 8)), 1 << 12)

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        return queueing_tails(wanted, min(law.tail_index for law in self._laws), np.inf)

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return network_theory.closed_network(
            self.stations, self.visits, self.population, self.reference, settings, wanted
        )
