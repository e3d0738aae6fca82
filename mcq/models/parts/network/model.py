"""What open and closed networks share."""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from mcq.analytic import networks
from mcq.distributions import Distribution, Law
from mcq.engine.inputs import Bits, Input
from mcq.engine.protocol import Params
from mcq.errors import InputError
from mcq.metrics import Formula, Metric, Ratio, delay_metrics, departure_metrics, number_metrics
from mcq.models.base import SATURATED, Model, Setup
from mcq.models.parts.network.kernel import NetworkKernel
from mcq.models.parts.network.regimes import Regimes, regimes_of
from mcq.models.parts.network.routing import Routing, alias_table, with_exits
from mcq.models.parts.relaxation import station_relaxation
from mcq.models.parts.rows import as_table
from mcq.models.parts.tails import NO_MEAN
from mcq.schema.settings import Settings
from mcq.schema.spec import Capacity, CountOrInf, Number, Probability, Spec

MAX_STATIONS = 250
MAX_PLACES = 1 << 14  # services in progress at a station, unless all laws are exponential
MAX_FOLLOWED = 1 << 12  # customers present, for quantiles and tails
_MANY_SERVERS = 2**31 - 1
_STATION = ("station",)
_STIFF = 1e3  # from this ratio of rates, float32 would misplace the chance of the slowest
SLOWEST_AFFORDABLE = 1 << 20  # completions to forget the start; a default run takes 4,000 of these
_WARMUP_IN_SETTLINGS = 4
_FEWEST_VISITS = 30  # to a rare regime, by all replications together
_VISITS_PER_SETTLING = 32  # a default run of 4,000 settlings then makes about a hundred
_FEWEST_REPLICATIONS = 128  # that a run takes unasked


class Station(Spec):
    """Identical servers with one queue, first come first served."""

    service: Law = Field(description="law of a service time")
    servers: CountOrInf = Field(default=1, description="number of servers; inf is a pure delay")
    speeds: tuple[Annotated[Number, Field(ge=1e-9, le=1e9)], ...] = Field(
        default=(1.0,),
        min_length=1,
        max_length=10_000,
        description="each server's speed with 1, 2, ... present; the last holds for any more",
    )
    arrival: Law | None = Field(
        default=None, description="law of the time between arrivals from outside"
    )
    capacity: Capacity = Field(
        default=None,
        exclude_if=lambda capacity: capacity is None,
        description="room, those in service included; whoever finds it full is lost",
    )

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.capacity is not None and self.capacity < self.servers:
            raise InputError(
                f"{self.capacity} is below servers ({self.servers:g}). It counts those in "
                "service too; raise it, or leave it out.",
                "capacity",
            )
        return self

    @property
    def node(self) -> networks.Node:
        return networks.Node(self.service.mean, self.servers, self.speeds)


def power_of_two(least: float) -> int:
    return 1 << (math.ceil(least) - 1).bit_length()


class Network(Model):
    unit = "service completions"
    takes_initial = True

    stations: tuple[Station, ...] = Field(
        min_length=1,
        max_length=MAX_STATIONS,
        description="tables of `service`, `servers`, `speeds` and, if open, `arrival` and `capacity`",
    )
    routing: tuple[tuple[Probability, ...], ...] = Field(
        description="row i: the probability of going from station i to each station"
    )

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
        if settings.times is not None or self.instability():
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
        return max(1, *(min(law.squared_cv, 100) for law in self._laws))

    def _follows(self, setup: Setup) -> bool:
        laws = ("_quantile", "_tail")
        return not setup.transient and (
            setup.metrics is None
            or any(n.endswith(laws) and not n.startswith("departure") for n in setup.metrics)
        )

    def _needs_clocks(self, setup: Setup) -> bool:
        return self._follows(setup) or not all(law.memoryless for law in self._laws)

    def _speed_levels(self) -> int:
        lists = [station.speeds for station in self.stations if station.speeds != (1.0,)]
        return power_of_two(max(map(len, lists))) if lists else 0

    def inputs(self) -> Mapping[str, Input]:
        laws = self._laws
        if all(law.memoryless for law in laws):
            return {"duration": min(laws, key=lambda law: law.mean), "choice": Bits(wide=True)}
        return {"duration": laws, "choice": Bits()}

    def kernel(self, setup: Setup) -> NetworkKernel:
        places = None
        if self._needs_clocks(setup):
            places = tuple(power_of_two(min(n, MAX_PLACES)) for n in self._most_in_service(setup))
        followed = min(self._most_present(setup), MAX_FOLLOWED) if self._follows(setup) else 0
        return NetworkKernel(
            len(self.stations),
            len(self._entries),
            places,
            self._speed_levels(),
            power_of_two(followed) if followed else 0,
            setup.wants("departure"),
            bounded=self._bounded,
            ties=not all(law.smooth for law in self._laws),
            two_starts=self._starts_two_ways(setup),
        )

    def _params(
        self, initial: tuple[int, ...], congested: tuple[int, ...] | None = None
    ) -> dict[str, Any]:
        sources, means = [1] * len(self._entries), np.array([law.mean for law in self._laws])
        rates = means.min() / means
        found: dict[str, Any] = {
            "initial": [*initial, *sources],
            "means": means,
            "rates": rates if rates.min() * _STIFF < 1 else rates.astype(np.float32),
            "tie": float(means.min()),
            "servers": [int(min(s.servers, _MANY_SERVERS)) for s in self.stations] + sources,
            "share": [1 / station.servers for station in self.stations],
            "routes": as_table(alias_table(self.routing, self._entries, not sources)),
        }
        if congested is not None:
            found["congested"] = [*congested, *sources]
        if self._bounded:
            room = [min(s.capacity or _MANY_SERVERS, _MANY_SERVERS) for s in self.stations]
            found["capacity"] = room + sources
        # A control variate needs a light tail, and something to vary.
        means[[law.tail_index <= 4 or not law.variance for law in self._laws]] = math.nan
        if levels := self._speed_levels():
            lists = [station.speeds for station in self.stations] + [(1.0,)] * len(sources)
            speeds = [np.take(own, np.arange(levels), mode="clip") for own in lists]
            found["speeds"] = as_table(np.array(speeds))
        return found

    def _metrics(
        self, settings: Settings, passage: str, about: str, **more: Metric
    ) -> dict[str, Metric]:
        """Means of delays are customer-time over completions, which needs no customer followed."""
        found: dict[str, Metric] = {}
        for name, own, state, per, dims, text in (
            ("wait", "own_wait", "waiting", "done", _STATION, "wait for service, per visit"),
            ("response", "own_response", "number", "done", _STATION, "time of a visit"),
            (passage, "own_passage", "present", "passed", (), about),
        ):
            family = delay_metrics(settings, own, per, dims, text)
            found.update({key.replace(own, name): metric for key, metric in family.items()})
            found[name] = Ratio((state, "time"), per, about=f"mean {text}", dims=dims)
        found |= {
            **more,
            **number_metrics(settings, "number", dims=_STATION),
            "utilization": Formula(
                _per_server,
                (("busy", "time"), "time"),
                Ratio(("busy", "time"), "time"),
                about="busy share per server",
                dims=_STATION,
                reduce=False,
            ),
            "throughput": Ratio(
                "done", "time", about="completions per unit time", dims=_STATION, reduce=False
            ),
            **departure_metrics(settings, "gap", "done", _STATION),
        }
        return found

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
        places = sum(self._most_in_service(setup)) if self._needs_clocks(setup) else 0
        followed = min(self._most_present(setup), MAX_FOLLOWED) * self._follows(setup)
        rows = min(places, 4 * MAX_PLACES) + followed
        return 2 + len(self._laws) * (1 + bool(places)) + rows / 4


def _per_server(params: Params, busy: np.ndarray, time: np.ndarray) -> np.ndarray:
    return busy / time * params["share"]


@lru_cache(maxsize=256)
def solve_traffic(routing: Routing, arrival_rates: tuple[float, ...]) -> np.ndarray:
    return networks.traffic(arrival_rates, with_exits(routing)[:, :-1])


@lru_cache(maxsize=256)
def solve_visits(routing: Routing, reference: int) -> np.ndarray:
    return networks.visit_ratios(with_exits(routing, closed=True)[:, :-1], reference)
