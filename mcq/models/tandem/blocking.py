"""A line with `blocking`, or one that is `saturated`. The methods are those of `Model`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mcq.distributions import Distribution, Exponential
from mcq.engine.inputs import Input, OneOf
from mcq.engine.protocol import Kernel
from mcq.engine.tables import size_class
from mcq.errors import InputError
from mcq.metrics import Formula, Metric, Ratio, delay_metrics, departure_metrics, number_metrics
from mcq.models.base import Infinite, Setup, Theory
from mcq.models.parts.flow_metrics import loss, per_server, throughput, utilization
from mcq.models.parts.relaxation import station_relaxation
from mcq.models.parts.tails import NO_MEAN, queueing_tails
from mcq.models.parts.ties import tie_scale
from mcq.models.parts.waiting_room import WaitingRoom
from mcq.models.queue.plain import Plain
from mcq.models.tandem import blocking_theory
from mcq.models.tandem.blocking_chain import BlockingChainKernel
from mcq.models.tandem.blocking_events import BlockingEventsKernel
from mcq.schema.settings import Settings
from mcq.stats.summed import Summed
from mcq.stats.timing import Span, Tally, Timing

MAX_STATIONS_BY_EVENTS = 64
MAX_TABLE = 1 << 17  # stations times the places of the largest
_MOST_PLACES_HINTED = 200  # with more, the data tell better how long the start is remembered
_FIRST_PLACES = 256  # for a queue with unbounded room; an overflow makes them more
_STATION = ("station",)


@dataclass(frozen=True)
class BlockingLine:
    arrival: Distribution | None  # None if it is saturated
    stations: blocking_theory.Stations
    blocking: bool

    def check(self) -> None:
        count, largest = len(self.stations), max(own.capacity or 0 for own in self.stations)
        if self.arrival is None and self.stations[0].servers == math.inf:
            raise InputError(
                "is inf, so a saturated line would take in customers without end; give a number.",
                "stations[0].servers",
            )
        if not self._chained and count > MAX_STATIONS_BY_EVENTS:
            raise InputError(
                f"are {count}, over the limit of {MAX_STATIONS_BY_EVENTS} for such a line; give "
                "each one server, with `blocking = true`.",
                "stations",
            )
        if count * largest > MAX_TABLE:
            raise InputError(
                f"are {count}, with a capacity of up to {largest}, and the product is over the "
                f"limit of {MAX_TABLE}; leave out the largest capacities.",
                "stations",
            )

    @property
    def _chained(self) -> bool:
        """Whether every customer keeps its place in the line."""
        return self.blocking and all(own.servers == 1 for own in self.stations)

    @property
    def _laws(self) -> list[Distribution]:
        return [law for law in (self.arrival, *(own.service for own in self.stations)) if law]

    @cached_property
    def _sections(self) -> list[blocking_theory.Section]:
        return list(blocking_theory.sections(self.arrival, self.stations, self.blocking))

    @property
    def _gap(self) -> float:
        """Roughly the mean time between entries."""
        if any(law.mean == math.inf for law in self._laws):
            return 1.0
        if self.arrival is not None:
            return self.arrival.mean
        return max(
            own.service.mean / own.servers for own in self.stations[: None if self.blocking else 1]
        )

    def inputs(self) -> Mapping[str, Input]:
        services = [own.service for own in self.stations]
        found: dict[str, Input] = {"service": services if self._chained else OneOf(services)}
        return found if self.arrival is None else {"arrival": self.arrival, **found}

    def kernel(self, setup: Setup) -> Kernel:
        saturated, capacities = self.arrival is None, [own.capacity for own in self.stations]
        if self._chained:
            room = WaitingRoom.holding(max(max(self._waiting), 0))
            loses, ties = (
                self._waiting[0] >= 0,
                any(tie_scale(own.service) for own in self.stations),
            )
            return BlockingChainKernel(room, saturated, loses, ties)
        gaps, count = Exponential(mean=self._gap), len(self.stations)
        servers = [
            Plain(gaps, own.service, own.servers, None).tracked_servers(setup.room)
            for own in self.stations
        ]
        places = [own or _FIRST_PLACES * setup.room for own in capacities[saturated:]]
        places_class = size_class(min(max(*places, *servers, 8), MAX_TABLE // count))
        slots = size_class(sum(servers) + 1, smallest=16)
        return BlockingEventsKernel(slots, places_class, self.blocking, saturated)

    @property
    def _waiting(self) -> list[int]:
        """The places to wait at each station, or -1 where they do not run out."""
        found = [int(own.capacity - own.servers) if own.capacity else -1 for own in self.stations]
        return found if self.arrival else [-1, *found[1:]]

    def params(self, setup: Setup) -> Mapping[str, Any]:
        if any(setup.initial or ()):
            raise InputError(
                "a line with `blocking` or `saturated` starts empty; remove it.", "run.initial"
            )
        return {
            "servers": [float(own.servers) for own in self.stations],
            "capacity": [float(own.capacity or math.inf) for own in self.stations],
            "waiting": self._waiting,
            "unbounded": [0.0 if own.capacity else math.inf for own in self.stations],
            "tie_scale": max(tie_scale(own.service) for own in self.stations),
        }

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        chained, loses = self._chained, not self.blocking or self._waiting[0] >= 0
        numbers = number_metrics(
            settings, "response" if chained else "number", stays=chained, dims=_STATION
        )
        blocked = "blocked" if chained else ("blocked", "time")
        sojourns = delay_metrics(settings, "sojourn", "passed", about="time through the whole line")
        return {
            **delay_metrics(settings, "wait", "started", _STATION),
            **delay_metrics(settings, "response", "departed", _STATION),
            **numbers,
            "utilization": utilization(_STATION, "service" if chained else ("busy", "time")),
            "blocked": Formula(
                per_server,
                (blocked, "time"),
                Ratio(blocked, "time"),
                about="share of time per server that it holds a finished customer",
                dims=_STATION,
                bounds=(0, 1),
                rare=True,
            ),
            "throughput": throughput("departed", _STATION),
            "loss": loss(loses, "arrived", _STATION),
            **departure_metrics(settings, "gap", "departed", _STATION),
            **{name.replace("sojourn", "network_response"): own for name, own in sojourns.items()},
            "network_number": Summed(numbers["number"], about="time-average customers in the line"),
            "network_throughput": Ratio(
                "passed",
                "elapsed" if chained else "time",
                about="customers leaving the end per unit time",
                reduce=False,
            ),
            "network_loss": Ratio(
                "refused",
                "entered",
                about="share of arrivals refused anywhere",
                bounds=(0, 1),
                rare=loses,
            ),
        }

    def timing(self) -> Timing:
        if self._chained:
            return Timing(
                dict.fromkeys(("wait", "response", "loss", "network_response", "network_loss"), ()),
                {
                    "response": Span((), ("response",)),
                    "service": Span(("wait",), ("done",)),
                    "blocked": Span(("done",), ("response",)),
                    "departed": ("response",),
                    "passed": ("sojourn",),
                },
                clocks=dict.fromkeys(
                    ("network_response", "network_loss", "network_throughput"), "elapsed"
                ),
            )
        entered = ("-age",)
        return Timing(
            {
                "wait": ("-wait",),
                "response": ("-response",),
                "loss": (),
                "network_response": entered,
            },
            {"departed": (), "passed": ()},
            entering=(Tally("entered"),),
            leaving=(Tally("passed", entered), Tally("refused", entered)),
        )

    def instability(self) -> str | None:
        if any(law.mean == math.inf for law in self._laws):
            return NO_MEAN
        return blocking_theory.overload(self._sections, self._laws)

    def relaxation(self) -> float | None:
        """As for one station with the room of all. How long an unbounded queue takes, the data tell."""
        places = sum(own.capacity or math.inf for own in self.stations[self.arrival is None :])
        if places > _MOST_PLACES_HINTED or self.instability():
            return None
        gap, room = self._gap, int(places) + 1
        return len(self.stations) + max(
            station_relaxation(gap, 1, own.service, own.servers, room + int(own.servers))
            for own in self.stations
        )

    def pace(self) -> float:
        return 1.0 if self._chained else 1 / (1 + 1.25 * len(self.stations))

    def step_cost(self, setup: Setup) -> float:
        return 2 * len(self.stations) if self._chained else 20 + 2 * len(self.stations)

    def step_time(self) -> float:
        return self._gap * self.pace()

    def longest_stay(self) -> float:
        slowest = max(
            own.service.mean * (1 + min(own.service.squared_cv, 100)) for own in self.stations
        )
        return slowest * (15 + 2 * max(own.capacity or 100 for own in self.stations))

    def levels(self) -> int:
        first = self.stations[0].servers if self.arrival is None else self.stations[0].capacity
        return 1 + int(
            max(most or 63 for most in (first, *(s.capacity for s in self.stations[1:])))
        )

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        """A long service holds up all before it, and so any queue among them."""
        index = min(own.service.tail_index for own in self.stations)
        queues = any(own.capacity is None for own in self.stations[self.arrival is None :])
        laws, wait_index = (
            min(law.tail_index for law in self._laws),
            index - 1 if queues else math.inf,
        )
        found = {
            name: queueing_tails([name.removeprefix("network_")], laws, wait_index)
            for name in wanted
        }
        return {name: what for name, tails in found.items() for what in tails.values()}

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return blocking_theory.steady(self.arrival, self.stations, self.blocking, settings)

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        return ()

    def process_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        """Flow balance holds for any arrivals, and the chain is kept for Poisson ones."""
        return self.theory(settings, wanted)

    def timed_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return ()
