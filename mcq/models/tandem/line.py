"""A line in which no station holds up another. The methods are those of `Model`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mcq.distributions import Distribution
from mcq.engine.inputs import Input, laws_of
from mcq.errors import InputError
from mcq.metrics import (
    DEFAULT_LEVELS,
    Metric,
    Ratio,
    delay_metrics,
    departure_metrics,
    number_metrics,
)
from mcq.models.base import SATURATED, Infinite, Setup, Theory
from mcq.models.parts.calendar import Calendar
from mcq.models.parts.flow_metrics import loss, throughput, utilization
from mcq.models.parts.server import TwoPhases, vacations_of
from mcq.models.parts.tails import NO_MEAN
from mcq.models.parts.ties import tie_scale
from mcq.models.parts.waiting_room import WaitingRoom
from mcq.models.queue.model import MAX_PLACES, Queue, QueueStation
from mcq.models.rendezvous.model import MAX_VACATIONS, NOTHING, Rendezvous
from mcq.models.station import relaxation_from_empty, vacation_of
from mcq.models.tandem import theory as tandem_theory
from mcq.models.tandem.chain import ChainKernel
from mcq.models.tandem.flows import Flow, flows
from mcq.models.tandem.kernel import Singles, TandemKernel
from mcq.models.tandem.pools import Pools
from mcq.schema.settings import Settings
from mcq.stats.phases import phase_metrics
from mcq.stats.summed import Summed
from mcq.stats.timing import Tally, Timing, by_arrival

_FEW_SIZES = 4  # each size of station costs a compile of its own
_STATION = ("station",)


@dataclass(frozen=True)
class Line:
    arrival: Distribution
    stations: tuple[QueueStation | Rendezvous, ...]

    def check(self) -> None:
        for i, station in enumerate(self.stations):
            try:
                if isinstance(station, Rendezvous) and station.vacation:
                    station.check_vacations(self.arrival.mean - station.service.mean)
            except InputError as error:
                raise error.within(f"stations[{i}]") from None

    @property
    def _laws(self) -> list[Distribution]:
        return [law for wanted in self.inputs().values() for law in laws_of(wanted)]

    @cached_property
    def _flows(self) -> tuple[Flow, ...]:
        if self._without_mean():  # never run in the steady state; any sizes will do
            fed = (s.model_copy(update={"arrival": self.arrival}) for s in self.stations)
            return tuple(Flow(station, 1 / self.step_time(), False, False, 0) for station in fed)
        return tuple(flows(self.arrival, self.stations))

    def _without_mean(self) -> str | None:
        if self.arrival.mean == math.inf:
            return "the arrivals"
        for i, station in enumerate(self.stations):
            if math.inf in (station.service.mean, (vacation_of(station) or NOTHING).mean):
                return f"station {i}"
        return None

    def _servers(self, room: int) -> list[int]:
        """How many servers each station keeps track of. Enough stand in for infinitely many."""
        return [
            station.system.tracked_servers(room)
            if isinstance(station := flow.station, Queue)
            else 1
            for flow in self._flows
        ]

    def _groups(self, room: int) -> tuple[Singles | Pools, ...]:
        """The stations that step together. Sizes are rounded up, more coarsely if they are many."""
        singles: dict[Any, list[int]] = {}
        sizes = {}
        for i, (station, servers) in enumerate(
            zip(self.stations, self._servers(room), strict=True)
        ):
            if station.servers == 1 and station.capacity is None:
                singles.setdefault(vacations_of(vacation_of(station)), []).append(i)
            else:
                sizes[i] = servers, (station.capacity or servers) - servers
        for bits in (1, 2, 4):
            pools: dict[tuple[Calendar, WaitingRoom], list[int]] = {}
            for i, (servers, waiting) in sizes.items():
                calendar = Calendar.holding(_round_up(servers, bits))
                pools.setdefault(
                    (calendar, WaitingRoom.holding(_round_up(waiting, bits))), []
                ).append(i)
            if len(pools) <= _FEW_SIZES:
                break
        groups: list[Singles | Pools] = [
            Singles(tuple(rows), TwoPhases(vacations, ordered=True))
            for vacations, rows in singles.items()
        ]
        for (calendar, waiting_room), rows in pools.items():
            bounded = any(self.stations[i].capacity for i in rows)
            groups.append(Pools(tuple(rows), calendar, waiting_room if bounded else None))
        return tuple(sorted(groups, key=lambda group: group.rows))

    def inputs(self) -> Mapping[str, Input]:
        """A row for each station. A queue's service is a first phase with no second."""
        laws = [
            (s.phase1, s.afterwork, s.vacation)
            if isinstance(s, Rendezvous)
            else (s.service, None, None)
            for s in self.stations
        ]
        found: dict[str, Input] = {"arrival": self.arrival}
        for name, column in zip(
            ("phase1", "phase2", "vacation"), zip(*laws, strict=True), strict=True
        ):
            if present := [law for law in column if law is not None]:
                # A row that is never read costs least in the family of another.
                spare = NOTHING if name == "phase2" else present[0]
                found[name] = [law or spare for law in column]
        return found

    def kernel(self, setup: Setup) -> TandemKernel | ChainKernel:
        if not setup.initial and all(
            (s.servers, s.capacity, vacation_of(s)) == (1, None, None) for s in self.stations
        ):
            timed = ("number", "network_number", "utilization", "throughput", "departure")
            return ChainKernel(
                setup.timed or setup.wants(*timed), any(tie_scale(s.service) for s in self.stations)
            )
        endless = any(station.servers == math.inf for station in self.stations)
        return TandemKernel(self._groups(setup.room), endless, bool(setup.initial))

    def params(self, setup: Setup) -> Mapping[str, Any]:
        initial = setup.initial_counts(len(self.stations))
        for count, station in zip(initial, self.stations, strict=True):
            replace(setup, initial=(count,)).initial_counts(1, station.capacity)
        return {
            "servers": [float(station.servers) for station in self.stations],
            "tie_scale": [tie_scale(station.service) for station in self.stations],
            "tracked": self._servers(setup.room),
            "waiting": [int(s.capacity - s.servers) if s.capacity else -1 for s in self.stations],
            "first": np.cumsum(initial) - initial,
            "last": np.cumsum(initial),
        }

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        numbers = number_metrics(settings, "response", stays=True, dims=_STATION)
        bounded = any(station.capacity for station in self.stations)
        single = all(station.servers == 1 for station in self.stations)
        even = not bounded and all(vacations_of(vacation_of(s)) != "general" for s in self.stations)
        lost: dict[str, Any] = {"bounds": (0, 1), "rare": bounded}
        return {
            **delay_metrics(settings, "wait", "admitted", _STATION),
            **delay_metrics(settings, "response", "admitted", _STATION),
            **numbers,
            **(phase_metrics(settings.levels or DEFAULT_LEVELS, _STATION) if single else {}),
            "utilization": utilization(_STATION),
            "throughput": throughput("admitted", _STATION),
            "loss": loss(bounded, "arrived", _STATION),
            **departure_metrics(settings, "gap", "departed", _STATION, known_rate=even),
            **{
                name.replace("sojourn", "network_response"): metric
                for name, metric in delay_metrics(
                    settings, "sojourn", "passed", about="time through the whole line"
                ).items()
            },
            "network_number": Summed(numbers["number"], about="time-average customers in the line"),
            "network_throughput": Ratio(
                "passed", "elapsed", about="customers leaving the end per unit time", reduce=False
            ),
            "network_loss": Summed(
                Ratio("lost", "entered"), about="share of arrivals refused anywhere", **lost
            ),
        }

    def timing(self) -> Timing:
        """A customer counts at a station by its arrival there, and in the line by its entry."""
        station, entry = by_arrival(busy_until="release"), ("-sojourn",)
        return Timing(
            {**station.customers, "network_response": entry},
            station.flows,
            entering=(Tally("joined", clock="elapsed"),),
            leaving=(Tally("passed", entry, "exit_gap"), Tally("lost", ("-age",))),
            clocks={"network_response": "exit_gap"},
        )

    def instability(self) -> str | None:
        if where := self._without_mean():
            return f"{where}: {NO_MEAN}"
        for i, flow in enumerate(self._flows):
            station = flow.station
            if flow.true_rate and (problem := station.instability()):
                return f"station {i} is overloaded: {problem}"
            work = station.service.mean / station.servers
            if not flow.true_rate and not station.capacity and flow.least_rate * work >= SATURATED:
                return (
                    f"station {i} is overloaded: the load is about {flow.rate * work:.2g} after "
                    "the losses before it; bring it below 1"
                )
        return None

    def relaxation(self) -> float:
        """The slowest station's, plus the steps that a customer needs to get through the line."""
        first, slowest, passage = self._flows[0].rate, 0.0, 0.0
        for flow, servers in zip(self._flows, self._servers(1), strict=True):
            own = relaxation_from_empty(flow.station) * first / flow.rate
            slowest = max(slowest, own)
            passage += (servers * first / flow.rate + own) / 4
        return 0.75 * slowest + passage

    def pace(self) -> float:
        steps = [
            station.vacation_steps(1 / flow.rate - station.service.mean) * flow.rate
            for flow in self._flows
            if isinstance(station := flow.station, Rendezvous)
        ]
        return 1 / (1 + min(math.hypot(*steps) / self._flows[0].rate, MAX_VACATIONS))

    def step_cost(self, setup: Setup) -> float:
        pools = [group for group in self._groups(1) if isinstance(group, Pools)]
        each = (2 * pool.servers.cost + (pool.room.cost if pool.room else 0) for pool in pools)
        pooled = sum(2 * len(pool.rows) * cost for pool, cost in zip(pools, each, strict=True))
        return 2 * len(self.stations) + pooled

    def step_time(self) -> float:
        mean = next((law.mean for law in self._laws if 0 < law.mean < math.inf), 1.0)
        return mean if self._without_mean() else mean * self.pace()

    def longest_stay(self) -> float:
        return max(flow.station.longest_stay() for flow in self._flows)

    def levels(self) -> int:
        return max(flow.station.levels() or DEFAULT_LEVELS for flow in self._flows)

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        heavy = any(law.tail_index <= 2 for law in self._laws)
        found: dict[str, Infinite] = dict.fromkeys(wanted, "variance") if heavy else {}
        for flow in self._flows:
            tails = flow.station.heavy_tails([name.removeprefix("network_") for name in wanted])
            for name in wanted:
                if (what := tails.get(name.removeprefix("network_"))) and found.get(name) != "mean":
                    found[name] = what
        return found

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return tandem_theory.steady(self._flows, settings, wanted)

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        first = self._flows[0].station.transient_theory(settings, wanted)
        return tandem_theory.by_station(len(self.stations), ((0, one) for one in first))

    def process_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return tandem_theory.steady(self._flows, settings, wanted)

    def timed_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        first = self._flows[0].station.timed_theory(settings, wanted)
        return tandem_theory.by_station(len(self.stations), ((0, one) for one in first))


def _round_up(count: int, bits: int) -> int:
    """To a power of 2**bits."""
    return count and min(1 << -(-(count - 1).bit_length() // bits) * bits, max(count, MAX_PLACES))
