"""What open and closed networks share."""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from mcq.analytic import networks
from mcq.distributions import Deterministic, Distribution
from mcq.distributions.process import dispersion_of
from mcq.engine.inputs import Bits, Input
from mcq.engine.tables import size_class
from mcq.errors import InputError
from mcq.metrics import Metric
from mcq.models.base import SATURATED, Model, Setup
from mcq.models.parts.law_menu import law_menu
from mcq.models.parts.network.calendar import CalendarKernel
from mcq.models.parts.network.kernel import NetworkKernel
from mcq.models.parts.network.metrics import for_many_stations, network_metrics
from mcq.models.parts.network.regimes import Regimes, regimes_of
from mcq.models.parts.network.routing import (
    MAX_STATIONS,
    Routing,
    alias_table,
    full_rows,
    with_exits,
)
from mcq.models.parts.network.station import Station
from mcq.models.parts.relaxation import station_relaxation
from mcq.models.parts.rows import as_table
from mcq.models.parts.tails import NO_MEAN
from mcq.schema.settings import Settings
from mcq.schema.spec import Probability
from mcq.stats.timing import Moment, Tally, Timing

MAX_PLACES = 1 << 16  # services in progress, but for exponential ones
MAX_FOLLOWED = 1 << 16  # customers present, for quantiles and tails
_DENSE_LIMITS = 1 << 14, 1 << 12  # the same two, where several servers have `speeds`
# From these sizes on, a calendar is quicker than a step that touches everything.
_MANY_STATIONS, _MANY_EXPONENTIAL_STATIONS, _MANY_PLACES, _MANY_FOLLOWED = 18, 32, 128, 32
_SMALLEST_TABLE, _TABLE_GROWTH = 256, 4
_UNBOUNDED = 2**31 - 1
_STIFF = 1e3  # from this ratio of rates, float32 would misplace the chance of the slowest
SLOWEST_AFFORDABLE = 1 << 20  # completions to forget the start; a default run takes 4,000 of these
_WARMUP_IN_SETTLINGS = 4
_FEWEST_VISITS = 30  # to a rare regime, by all replications together
_VISITS_PER_SETTLING = 32  # a default run of 4,000 settlings then makes about a hundred
_FEWEST_REPLICATIONS = 128  # that a run takes unasked


class Network(Model):
    unit = "service completions"
    takes_initial = True

    stations: tuple[Station, ...] = Field(
        min_length=1,
        max_length=MAX_STATIONS,
        description="tables of `service`, `servers`, `speeds` and, if open, `arrival` and `capacity`",
    )
    routing: tuple[tuple[Probability, ...], ...] = Field(
        description="row i: the probability of going from station i to each station, as a "
        "list, or as a table of the stations that follow it, such as { 3 = 0.5, 7 = 0.5 }"
    )

    _spell_out_routing = field_validator("routing", mode="before")(full_rows)

    @property
    def nodes(self) -> list[networks.Node]:
        """The stations, as `mcq.analytic.networks` takes them."""
        return [station.node for station in self.stations]

    @property
    def bottleneck(self) -> int:
        """The station that saturates first."""
        return networks.bottleneck(self._flows(), self.nodes)

    def _flows(self) -> np.ndarray:
        """Roughly the completions per unit time at each station."""
        raise NotImplementedError

    def _most_in_service(self, setup: Setup) -> list[float]:
        raise NotImplementedError

    def _most_present(self, setup: Setup) -> float:
        raise NotImplementedError

    def _births(self, station: int) -> np.ndarray:
        """Roughly the rate at which customers join a station with 0, 1, ... present."""
        raise NotImplementedError

    def _regimes(self) -> list[Regimes]:
        """Of each station in use whose speed varies, from the slowest to settle."""
        flows = self._flows()
        found = []
        for i, station in enumerate(self.stations):
            if len(set(station.speeds)) > 1 and flows[i] > 0 and len(births := self._births(i)):
                moving = max(1 - self.routing[i][i], 1e-12)  # coming straight back changes nothing
                rates = births * moving, station.node.rates(len(births)) * moving
                found.append(regimes_of(i, *rates, station.service.squared_cv))
        return sorted(found, key=lambda regimes: -regimes.settling)

    def _two_regimes(self) -> Regimes | None:
        if self.instability():
            return None
        return next((each for each in self._regimes() if each.calm != each.congested), None)

    def _slow_completions(self, regimes: Regimes) -> float:
        """What a station's speeds add to the relaxation."""
        time = max(regimes.settling, regimes.recurrence / _VISITS_PER_SETTLING)
        return time * self._flows().sum()

    def _relaxation_by_speeds(self) -> float:
        """Regimes that no default run could mix are left to `doubts`, so that the run is brief."""
        slow = [(self._slow_completions(each), each) for each in self._regimes()]
        kept = (n for n, each in slow if n <= SLOWEST_AFFORDABLE or each.calm == each.congested)
        return max(kept, default=0.0)

    def doubts(self, settings: Settings) -> Iterable[str]:
        if settings.transient or self.instability():
            return
        rate = self._flows().sum()
        for each in self._regimes():
            if each.calm == each.congested:
                continue
            warmup = _WARMUP_IN_SETTLINGS * each.settling * rate
            length = _FEWEST_VISITS * each.recurrence * rate
            length /= settings.replications or _FEWEST_REPLICATIONS
            planned = self._slow_completions(each) <= SLOWEST_AFFORDABLE
            warm = planned if settings.warmup == "auto" else settings.warmup >= warmup
            long = planned or not length if settings.length is None else settings.length >= length
            if not (warm and long):
                yield (
                    f"station {each.station} has two regimes, near {each.calm} and near "
                    f"{each.congested} present, and passes between them too seldom for this run; "
                    f"it needs a `warmup` of {warmup:.1e} and a `length` of "
                    f"{max(length, warmup):.1e}, or study one regime with `times` and `initial`"
                )

    def _starts_two_ways(self, setup: Setup) -> bool:
        return not setup.transient and setup.initial is None and self._two_regimes() is not None

    @property
    def _bounded(self) -> bool:
        return any(station.capacity is not None for station in self.stations)

    @property
    def _entries(self) -> tuple[int, ...]:
        return tuple(i for i, station in enumerate(self.stations) if station.arrival is not None)

    @property
    def _laws(self) -> list[Distribution]:
        """Of each node: the stations, then the sources."""
        arrivals = [station.arrival for station in self.stations if station.arrival is not None]
        return [station.service for station in self.stations] + arrivals

    def _burstiness(self) -> float:
        """A cautious guess at the scv of the arrivals at any station."""
        return max(1, *(min(dispersion_of(law), 100) for law in self._laws))

    def _follows(self, setup: Setup) -> bool:
        laws = ("_quantile", "_tail")
        return setup.timed or (
            not setup.transient
            and (
                setup.metrics is None
                or any(n.endswith(laws) and not n.startswith("departure") for n in setup.metrics)
            )
        )

    def _needs_clocks(self, setup: Setup) -> bool:
        return self._follows(setup) or not all(law.memoryless for law in self._laws)

    def _speed_levels(self) -> int:
        lists = [station.speeds for station in self.stations if station.speeds != (1.0,)]
        return size_class(max(map(len, lists))) if lists else 0

    @property
    def _suits_calendar(self) -> bool:
        """A change of speed moves the end of every service in progress, which a calendar cannot."""
        return not any(s.servers > 1 and len(set(s.speeds)) > 1 for s in self.stations)

    @property
    def _many_stations(self) -> bool:
        memoryless = all(law.memoryless for law in self._laws)
        many = _MANY_EXPONENTIAL_STATIONS if memoryless else _MANY_STATIONS
        return len(self.stations) >= many and self._suits_calendar

    def _limits(self) -> tuple[int, int]:
        """The most services in progress, and the most customers followed."""
        return (MAX_PLACES, MAX_FOLLOWED) if self._suits_calendar else _DENSE_LIMITS

    def _followed(self, setup: Setup) -> float:
        return min(self._most_present(setup), self._limits()[1]) if self._follows(setup) else 0

    def _uses_calendar(self, setup: Setup) -> bool:
        if setup.timed and not self._suits_calendar:
            raise InputError(
                "`horizon` and `by_time` do not combine with varying `speeds` at a station of "
                "several servers; use `times`.",
                "run",
            )
        if setup.timed:
            return True
        if self._many_stations or not (self._suits_calendar and self._needs_clocks(setup)):
            return self._many_stations
        places = sum(self._most_in_service(setup))
        return places > _MANY_PLACES or self._followed(setup) > _MANY_FOLLOWED

    def _slots(self, setup: Setup) -> list[float]:
        """How many of each station's services need an end of their own in a calendar."""
        pooled = not self._follows(setup)
        return [1 if pooled and s.service.memoryless else s.servers for s in self.stations]

    def _shared_slots(self, setup: Setup) -> float:
        most = zip(self._most_in_service(setup), self._slots(setup), strict=True)
        return sum(busy for busy, slots in most if slots > 1)

    @property
    def _driven(self) -> bool:
        return any(law.is_process for law in self._laws)

    @property
    def _durations(self) -> tuple[Distribution, ...]:
        """The laws of the input `duration`. Sources that draw elsewhere hold their places in it."""
        laws, size = self._laws, len(self.stations)
        if self._driven:
            laws[size:] = [Deterministic(mean=1)] * len(self._entries)
        return tuple(laws)

    def inputs(self) -> Mapping[str, Input]:
        laws = self._durations
        more: dict[str, Input] = {"choice": Bits()}
        if self._driven:
            more["arrival"] = self._laws[len(self.stations) :]
        if self._many_stations:  # an event can start a service at both of its ends
            menu = law_menu(laws)
            return {**menu.inputs("duration"), **menu.inputs("second_duration"), **more}
        if all(law.memoryless for law in laws):
            return {"duration": min(laws, key=lambda law: law.mean), "choice": Bits(wide=True)}
        return {"duration": laws, **more}

    def _event_kernel(self, setup: Setup) -> NetworkKernel | CalendarKernel:
        followed, (most_places, _) = math.ceil(self._followed(setup)), self._limits()
        common: dict[str, Any] = {
            "stations": len(self.stations),
            "sources": len(self._entries),
            "speeds": self._speed_levels(),
            "gaps": setup.wants("departure"),
            "reference": -1,
            "bounded": self._bounded,
            "ties": not all(law.smooth for law in self._laws),
            "two_starts": self._starts_two_ways(setup),
            "driven": self._driven,
        }
        if self._uses_calendar(setup):
            shared = math.ceil(min(self._shared_slots(setup), most_places))
            servers = [station.servers for station in self.stations]
            return CalendarKernel(
                picker=law_menu(self._durations).picker if self._many_stations else None,
                several_servers=max(servers) > 1,
                shared=shared and size_class(shared, _TABLE_GROWTH, _SMALLEST_TABLE),
                varying=bool(common["speeds"]) or self._slots(setup) != servers,
                jobs=followed and size_class(followed, _TABLE_GROWTH, _SMALLEST_TABLE),
                **common,
            )
        places = None
        if self._needs_clocks(setup):
            most = self._most_in_service(setup)
            places = tuple(size_class(math.ceil(min(n, most_places))) for n in most)
        return NetworkKernel(places=places, jobs=followed and size_class(followed), **common)

    def _params(
        self, setup: Setup, initial: tuple[int, ...], congested: tuple[int, ...] | None = None
    ) -> dict[str, Any]:
        laws, sources = self._laws, [1] * len(self._entries)
        means = np.array([law.mean for law in laws])
        rates = means.min() / means

        def by_node(counts: Iterable[float]) -> list[int]:
            return [int(min(count, _UNBOUNDED)) for count in counts] + sources

        found: dict[str, Any] = {
            "initial": by_node(initial),
            "means": means,
            "rates": rates if rates.min() * _STIFF < 1 else rates.astype(np.float32),
            "shortest": float(means.min()),
            "servers": by_node(station.servers for station in self.stations),
            "share": [1 / station.servers for station in self.stations],
            "routes": as_table(alias_table(self.routing, self._entries, not sources)),
        }
        if congested is not None:
            found["congested"] = by_node(congested)
        if self._bounded:
            found["capacity"] = by_node(station.capacity or math.inf for station in self.stations)
        if self._uses_calendar(setup):
            found["slots"] = by_node(self._slots(setup))
            found["tie"] = float(max(means.min(), self.step_time()))
        if self._many_stations:
            found["menu"] = law_menu(self._durations).numbers
        # A control variate needs a light tail, and something to vary.
        means[[law.tail_index <= 4 or not law.variance for law in self._durations]] = math.nan
        if levels := self._speed_levels():
            lists = [station.speeds for station in self.stations] + [(1.0,)] * len(sources)
            speeds = [np.take(own, np.arange(levels), mode="clip") for own in lists]
            found["speeds"] = as_table(np.array(speeds))
        return found

    def _metrics(
        self, settings: Settings, passage: str, about: str, **more: Metric
    ) -> dict[str, Metric]:
        found = network_metrics(settings, passage, about, more)
        if self._many_stations and not (settings.transient or settings.timed):
            return for_many_stations(found, len(self.stations))
        return found

    def _timing(self, passage: str, **more: Moment) -> Timing:
        """A visit counts where it begins, and a way through the network or a cycle likewise."""
        visit, way = ("-own_response",), ("-own_passage",)
        return Timing(
            {"wait": visit, "response": visit, passage: way, **more},
            {"done": (), "left": ()},
            entering=(Tally("set_out"),),
            leaving=(Tally("passed", way),),
        )

    def _settling_time(self, flows: np.ndarray, moves: np.ndarray, population: int | None) -> float:
        """The slowest station's relaxation time, and then the way out along `moves`.

        A station that customers come back to k times relaxes k times as slowly.
        """
        visits = np.linalg.inv(np.eye(len(moves)) - moves)
        times, scv = np.zeros(len(flows)), self._burstiness()
        for i, (flow, station) in enumerate(zip(flows.tolist(), self.stations, strict=True)):
            if flow > 0:
                capacity = population or station.capacity
                servers = min(station.servers, capacity or math.inf)
                between = station.speeds[-1] / flow
                if capacity is None and station.service.mean >= SATURATED * servers * between:
                    continue  # clockwork, which has nothing to forget, or a doubted overload
                times[i] = (
                    station_relaxation(between, scv, station.service, servers, capacity) / flow
                )
        stays = [station.service.mean / min(station.speeds) for station in self.stations]
        return (visits.diagonal() * times).max() + (visits @ stays)[flows > 0].max()

    def instability(self) -> str | None:
        if any(law.mean == math.inf for law in self._laws):
            return NO_MEAN
        return None

    def step_cost(self, setup: Setup) -> float:
        if self._uses_calendar(setup):
            by_row = self._many_stations and not (
                setup.transient or setup.timed or setup.wants("departure")
            )
            entries = len(self._laws) + min(self._shared_slots(setup), MAX_PLACES)
            rows = 0 if by_row else len(self.stations)
            return 20 + 2 * math.log2(entries) + 20 * self._follows(setup) + rows
        places = sum(self._most_in_service(setup)) if self._needs_clocks(setup) else 0
        kept = min(places, MAX_PLACES) + self._followed(setup)
        return 2 + len(self._laws) * (1 + bool(places)) + kept / 4


@lru_cache(maxsize=256)
def solve_traffic(routing: Routing, arrival_rates: tuple[float, ...]) -> np.ndarray:
    return networks.traffic(arrival_rates, with_exits(routing)[:, :-1])


@lru_cache(maxsize=256)
def solve_visits(routing: Routing, reference: int) -> np.ndarray:
    return networks.visit_ratios(with_exits(routing, closed=True)[:, :-1], reference)
