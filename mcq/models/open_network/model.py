"""An open network of stations with Markovian routing."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import model_validator

from mcq.analytic import networks
from mcq.errors import InputError
from mcq.metrics import Metric, Ratio, number_metrics
from mcq.models.base import SATURATED, Infinite, RareEvents, Setup, Theory
from mcq.models.parts.events import Stop
from mcq.models.parts.flow_metrics import loss
from mcq.models.parts.network import theory as network_theory
from mcq.models.parts.network.bounded import thinned_flows
from mcq.models.parts.network.calendar import CalendarKernel
from mcq.models.parts.network.kernel import NetworkKernel
from mcq.models.parts.network.metrics import BY_STATION
from mcq.models.parts.network.model import Network, solve_traffic
from mcq.models.parts.network.routing import check_rows, check_way_out, with_exits
from mcq.models.parts.network.station import Station
from mcq.models.parts.rare_events import of_stations
from mcq.models.parts.tails import queueing_tails
from mcq.schema.settings import Settings
from mcq.schema.spec import TableLike
from mcq.stats.timing import Timing

_FIRST_QUEUE = 8.0  # customers at a station, where no steady state says how many
_LONGEST_CHAIN = 100_000  # levels of one station that are searched for a second regime


class OpenNetwork(Network):
    """Customers enter, are routed among stations with feedback, and leave."""

    kind: ClassVar[str] = "open_network"
    default_metrics = (
        "network_response",
        "network_number",
        "wait",
        "response",
        "number",
        "utilization",
        "throughput",
    )

    if TYPE_CHECKING:

        def __init__(
            self, *, stations: Sequence[Station | TableLike], routing: ArrayLike
        ) -> None: ...

    @model_validator(mode="after")
    def _is_open(self) -> Self:
        check_rows(self.routing, len(self.stations), closed=False)
        if not self._entries:
            raise InputError(
                "none has an `arrival`; add one where customers enter, or use closed_network.",
                "stations",
            )
        check_way_out(self.routing)
        return self

    @property
    def flows(self) -> np.ndarray:
        """The solution of the traffic equations: visits to each station per unit time.

        It ignores capacities, and so counts those who would be lost.
        """
        return solve_traffic(self.routing, self._arrival_rates).copy()

    def rare_events(self) -> RareEvents:
        if any(set(station.speeds) != {1} for station in self.stations):
            return RareEvents(splits=False)
        stops = [Stop(s.arrival, s.service, s.servers, s.capacity) for s in self.stations]
        return of_stations(stops, np.array(self.routing))._replace(walk=None)

    def usual_metrics(self) -> tuple[str, ...]:
        return (*self.default_metrics, *(("loss", "network_loss") if self._bounded else ()))

    @property
    def _arrival_rates(self) -> tuple[float, ...]:
        return tuple(0.0 if s.arrival is None else 1 / s.arrival.mean for s in self.stations)

    def _flows(self) -> np.ndarray:
        if self._bounded:
            return self._thinned()[1]
        return solve_traffic(self.routing, self._arrival_rates)

    def _thinned(self) -> tuple[np.ndarray, np.ndarray]:
        """Roughly the flows that come to each station, and that it admits."""
        limits = tuple((station.node, station.capacity) for station in self.stations)
        return thinned_flows(self.routing, self._arrival_rates, limits)

    def _births(self, station: int) -> np.ndarray:
        own = self.stations[station]
        flow = self._thinned()[0][station]
        busy = min(own.servers, 2 * flow * own.service.mean / own.speeds[-1])
        levels = own.capacity or len(own.speeds) + math.ceil(busy) + 1
        return np.full(min(levels, _LONGEST_CHAIN), flow)

    def _offered(self) -> list[float]:
        """The servers that each station needs when it is crowded."""
        return [
            flow and min(flow * station.service.mean / station.speeds[-1], 1e18)
            for flow, station in zip(self._flows().tolist(), self.stations, strict=True)
        ]

    def _loads(self) -> list[float]:
        return [a / s.servers for a, s in zip(self._offered(), self.stations, strict=True)]

    def _most_in_service(self, setup: Setup) -> list[float]:
        initial, scv = setup.initial_counts(len(self.stations)), self._burstiness()
        return [
            min(station.servers, setup.room * (sum(initial) + a + 8 * math.sqrt(a * scv) + 8))
            for a, station in zip(self._offered(), self.stations, strict=True)
        ]

    def _most_present(self, setup: Setup) -> float:
        queues = [
            min(load / max(1 - load, 1e-6), station.capacity or math.inf) + len(station.speeds) / 16
            for load, station in zip(self._loads(), self.stations, strict=True)
        ]
        if self._clockwork() or setup.transient:  # a buffer that an overload fills is enlarged
            queues = [min(queue, _FIRST_QUEUE) for queue in queues]
        busy = sum(self._offered()) + sum(self._initial(setup))
        queued = (sum(queues) + 16 * max(queues)) * (1 + self._burstiness()) / 2
        return setup.room * (busy + 6 * math.sqrt(busy) + queued + 8)

    def kernel(self, setup: Setup) -> NetworkKernel | CalendarKernel:
        """Refuses at once what is certain to overflow the largest buffers."""
        initial = self._initial(setup)
        busy = [
            min(station.servers, max(offered, first))
            for station, offered, first in zip(self.stations, self._offered(), initial, strict=True)
        ]
        (most_places, most_followed), timed = self._limits(), busy
        if self._uses_calendar(setup):
            timed = [n * (slots > 1) for n, slots in zip(busy, self._slots(setup), strict=True)]
        if sum(timed) > most_places and self._needs_clocks(setup) and not super().instability():
            raise InputError(
                f"has about {max(timed):.0f} in service, and the limit for all stations together "
                f"is {most_places}; "
                "lower that, or make every law exponential and ask for means.",
                f"stations[{timed.index(max(timed))}]",
            )
        if sum(busy) > most_followed and self._follows(setup) and not self.instability():
            raise InputError(
                f"hold about {sum(busy):.0f} customers, over the limit of {most_followed} for "
                "quantiles and tails; lower that, or ask for means.",
                "stations",
            )
        return self._event_kernel(setup)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        if self._starts_two_ways(setup) and (regimes := self._two_regimes()):
            stations = range(len(self.stations))
            congested = tuple(regimes.congested * (i == regimes.station) for i in stations)
            return self._params(setup, self._initial(setup), congested)
        return self._params(setup, self._initial(setup))

    def _initial(self, setup: Setup) -> tuple[int, ...]:
        initial = setup.initial_counts(len(self.stations))
        for i, (count, station) in enumerate(zip(initial, self.stations, strict=True)):
            if count > (station.capacity or math.inf):
                raise InputError(
                    f"{count} does not fit in station {i}; give at most {station.capacity}.",
                    "run.initial",
                )
        return initial

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        return self._metrics(
            settings,
            "network_response",
            "time from entering to leaving",
            **number_metrics(
                settings, "present", name="network_number", about="customers in the network"
            ),
            network_throughput=Ratio(
                "left", "time", about="customers who finish their way, per unit time", reduce=False
            ),
            loss=loss(self._bounded, "came", BY_STATION),
            network_loss=Ratio(
                "any_lost",
                "entered",
                about="share of those who come from outside that are lost at some station",
                bounds=(0, 1),
                rare=self._bounded,
            ),
        )

    def timing(self) -> Timing:
        return self._timing("network_response", loss=(), network_loss=("-own_passage",))

    def _clockwork(self) -> bool:
        """Whether nothing is random, so that a load of exactly 1 builds no queue."""
        constant = all(law.variance == 0 and not law.is_process for law in self._laws)
        return constant and bool(np.isin(self.routing, (0, 1)).all())

    def _overloads(self, flows: np.ndarray) -> list[str]:
        """The stations without a capacity that cannot keep up with these flows."""
        most = 2 - SATURATED if self._clockwork() else SATURATED
        loads = [
            flow and flow / node.top_rate for flow, node in zip(flows, self.nodes, strict=True)
        ]
        return [
            f"station {i} has load {load:.6g}"
            for i, load in enumerate(loads)
            if load >= most and self.stations[i].capacity is None
        ]

    def instability(self) -> str | None:
        """Only flow that passes no capacity is certain; the rest is left to `doubts`."""
        if reason := super().instability():
            return reason
        flows = self.flows
        if self._bounded:
            unbounded = np.array([station.capacity is None for station in self.stations])
            moves = with_exits(self.routing)[:, :-1] * unbounded[:, None]
            flows = networks.traffic(self._arrival_rates, moves)
        over = self._overloads(flows)
        remedy = "bring each load below 1, with more or faster servers or less traffic"
        return f"{', '.join(over)}{' or more' * self._bounded}; {remedy}" if over else None

    def doubts(self, settings: Settings) -> Iterable[str]:
        yield from super().doubts(settings)
        steady = not settings.transient and self._bounded and not self.instability()
        if steady and (over := self._overloads(self._flows())):
            yield (
                f"by an estimate of the losses, {', '.join(over)}, and so may have no steady "
                "state; give it a `capacity`, or more or faster servers"
            )

    def relaxation(self) -> float:
        coming, admitted = self._thinned()
        moves = with_exits(self.routing)[:, :-1] * (admitted / np.where(coming, coming, 1))
        settling = self._settling_time(coming, moves, None)
        return settling * admitted.sum() + self._relaxation_by_speeds()

    def pace(self) -> float:
        completions = self._flows().sum()
        return completions / (completions + sum(self._arrival_rates)) if completions else 0.5

    def step_time(self) -> float:
        served = np.minimum(self._flows(), [node.top_rate for node in self.nodes]).sum()
        return 1 / (served + sum(self._arrival_rates) or 1.0)

    def levels(self) -> int:
        busy = min(sum(map(min, self._offered(), (s.servers for s in self.stations))), 20_000)
        return 64 * math.ceil((busy + 6 * math.sqrt(busy) + 1) / 64)

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        waits = [
            (station.servers - math.floor(offered)) * (station.service.tail_index - 1)
            for offered, station in zip(self._offered(), self.stations, strict=True)
            if 0 < offered < station.servers and station.capacity is None
        ]
        plain = {name: name.removeprefix("network_") for name in wanted}
        index = min(law.tail_index for law in self._laws)
        found = queueing_tails(plain.values(), index, min(waits, default=math.inf))
        return {name: found[short] for name, short in plain.items() if short in found}

    def process_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        """No process is memoryless, so downstream of one only the balance of flows is claimed."""
        return self.theory(settings, wanted)

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return network_theory.open_network(
            self.stations, self.routing, self.flows, sum(self._arrival_rates), settings, wanted
        )
