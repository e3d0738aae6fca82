"""Customers who leave once they have waited for their patience."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mcq.analytic import abandonment
from mcq.distributions import Distribution, Exponential
from mcq.distributions.tabulated import ROUGH, tabulate
from mcq.engine.fusion import stage
from mcq.engine.inputs import Input
from mcq.engine.protocol import Draws, Kernel, Observation, Params
from mcq.metrics import DEFAULT_LEVELS, Metric, number_metrics
from mcq.models.base import Setup, Theory, exact
from mcq.models.parts.busy_periods import follow, no_period
from mcq.models.parts.calendar import Calendar
from mcq.models.parts.chain_limits import fitted
from mcq.models.parts.fifo import hold_back
from mcq.models.parts.relaxation import station_relaxation
from mcq.models.parts.service_level import service_metrics
from mcq.models.parts.tails import NO_MEAN
from mcq.models.parts.ties import beyond, tie_scale, tie_slack
from mcq.models.parts.warm_start import busy_until
from mcq.models.queue.plain import Plain, station_metrics
from mcq.models.queue.sizes import blind_to_size, observe_size
from mcq.models.queue.theory import law_of
from mcq.models.queue.theory_call_centre import CallCentre, in_time
from mcq.schema.settings import Settings

_RELAXATION_PER_VARIANCE = 8  # of the offered wait, as for M/M/1 in `station_relaxation`


def has_room(params: Params, room: Calendar | None, present: Any, elapsed: Array) -> Any:
    """`present` holds the latest times at which customers leave, one for each that fits."""
    return True if room is None else room.first(present) - elapsed <= tie_slack(params)


def outcome(params: Params, enters: Any, offered: Array, draws: Draws) -> dict[str, Any]:
    """What becomes of a customer who is offered a wait. One that is just bearable is borne."""
    bearable = offered <= draws["patience"] + tie_slack(params) if "patience" in draws else True
    served = stage(jnp.logical_and)(enters, bearable)
    wait, service = jnp.where(served, offered, 0), jnp.where(served, draws["service"], 0)
    abandoned = enters & ~served
    return {
        "admitted": served,
        "abandoned": abandoned,
        "wait": wait,
        "service": service,
        "response": wait + service,
        "stay": jnp.where(abandoned, draws.get("patience", 0), wait + service),
        **observe_size(service, wait + service),
    }


def with_customer(
    room: Calendar | None, present: Any, elapsed: Array, enters: Any, stay: Array
) -> Any:
    """`present`, as in `has_room`, after a step."""
    if room is None:
        return present
    return room.replace_first(
        present, elapsed, jnp.where(enters, stay, room.first(present) - elapsed)
    )


class _State(NamedTuple):
    free: Any  # when each server falls free
    present: Any
    pending: Any  # of the customers who are there at time zero
    period: Any


@dataclass(frozen=True)
class PatienceKernel:
    """A customer a step. Its wait is known as it arrives, and with it whether it will give up."""

    servers: Calendar
    room: Calendar | None
    preloaded: bool = False
    periods: bool = False
    warm: bool = False  # see parts.warm_start

    def init(self, params: Params, draws: Draws) -> _State:
        zero = jnp.zeros_like(draws["arrival"])

        def start(calendar: Calendar, count: Array) -> Any:
            return calendar.start(count, busy_until(params, calendar.places) if self.warm else zero)

        return _State(
            start(self.servers, params["servers"]),
            start(self.room, params["capacity"]) if self.room else (),
            params["initial"] if self.preloaded else (),
            no_period(zero) if self.periods else (),
        )

    def step(self, params: Params, state: _State, draws: Draws) -> tuple[_State, Observation]:
        (free, present, pending, period), time, slack = state, draws["arrival"], tie_slack(params)
        used = pending == 0 if self.preloaded else True
        if self.preloaded:
            pending, time = hold_back(pending, time)
        before, enters = self.servers.first(free) - time, has_room(params, self.room, present, time)
        seen = outcome(params, enters, beyond(before, slack), draws)
        served = seen["admitted"]
        free = self.servers.replace_first(free, time, jnp.where(served, seen["response"], before))
        present = with_customer(self.room, present, time, enters, seen["stay"])
        gap = jnp.where(served, beyond(self.servers.first(free) - before, slack), 0)
        seen.update(
            time=time, arrived=1, lost=~enters if self.room else 0, departed=served, gap=gap
        )
        if self.periods:
            period, more = follow(period, time, seen["stay"], served)
            seen.update(more)
        return _State(free, present, pending, period), {**seen, "used:arrival": used}


@dataclass(frozen=True)
class Impatient(Plain):
    """The plain queue with a `patience`. It is stable at any load."""

    patience: Distribution

    @property
    def _tie_scale(self) -> float:
        pairs = (self.service, self.patience), (self.patience, self.arrival)
        return max(super()._tie_scale, *(tie_scale(*pair) for pair in pairs))

    def inputs(self) -> Mapping[str, Input]:
        return {**super().inputs(), "patience": self.patience}

    def kernel(self, setup: Setup) -> Kernel:
        room = Calendar.holding(self.capacity) if self.capacity else None
        warm = setup.warm and self._remaining_times() is not None
        preloaded, periods = bool(setup.initial), setup.wants("busy_period")
        return PatienceKernel(Calendar.holding(self.servers), room, preloaded, periods, warm)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        return {**super().params(setup), "capacity": self.capacity or 0}

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        return {
            **station_metrics(settings, self.capacity is not None, known_rate=False),
            **number_metrics(settings, "stay", stays=True),
            **service_metrics(settings, impatient=True),
        }

    def instability(self) -> str | None:
        return NO_MEAN if math.inf in (self.service.mean, self.arrival.mean) else None

    def _offered_wait(self) -> tuple[float, float]:
        """Roughly its mean and its variance where it is not zero: those of a like M/M/1+G."""
        table = tabulate(self.patience, ROUGH) or tabulate(
            Exponential(mean=min(self.patience.mean, 1e60)), ROUGH
        )
        assert table is not None
        if math.inf in (self.service.mean, self.arrival.mean):
            return 0.0, 0.0
        scale = 2 / self._variability  # more variable laws act as fewer and larger customers
        rates = scale / self.arrival.mean, scale * self.servers / self.service.mean
        law = abandonment.offered_wait(*rates, 1, table.values, table.probabilities)
        chances = law.chances / law.chances.sum()
        within = 1 / (law.slopes**2 + 12 / law.widths.clip(1e-100, 1e100) ** 2)
        mean = chances @ law.means
        return mean, chances @ ((law.means - mean) ** 2 + within)

    @property
    def _variability(self) -> float:
        return min(max(self.arrival.squared_cv + self.service.squared_cv, 0.01), 200)

    def relaxation(self, cold: bool = False) -> float:
        """That of the servers without a queue, plus the time for the wait to build up and wander."""
        (mean, variance), gap = self._offered_wait(), self.arrival.mean
        warm = not cold and self._remaining_times() is not None
        alone = station_relaxation(gap, 1, self.service, math.inf, None, warm)
        wandering = variance * self.servers / self.service.mean / self._variability
        found = alone + (mean + _RELAXATION_PER_VARIANCE * wandering) / gap
        patient_too = self.capacity is not None or super().instability() is None
        return min(found, super().relaxation(cold)) if patient_too else found

    def pace(self) -> float:
        return 1.0

    def step_cost(self, setup: Setup) -> float:
        places = (self.servers, self.capacity or 1)
        return 1.5 + sum(Calendar.holding(count).cost for count in places)

    def longest_stay(self) -> float:
        mean, variance = self._offered_wait()
        served = 15 * self.service.mean * (1 + min(self.service.squared_cv, 100))
        return min(served + mean + 15 * math.sqrt(variance), super().longest_stay())

    def levels(self) -> int:
        if self.capacity is not None:
            return self.capacity + 1
        mean, variance = self._offered_wait()
        waiting = min(mean + 4 * math.sqrt(variance), 4 * self.patience.mean) / self.arrival.mean
        return super().levels() + 64 * round(min(waiting, 20_000) / 64)

    def wait_tail_index(self) -> float:
        """A long wait needs both a long offered wait and a long patience."""
        return super().wait_tail_index() + self.patience.tail_index

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        if self.capacity is None:
            yield exact("loss", 0.0, "flow balance")
        if self.arrival.is_process:
            yield from self.timed_theory(settings, wanted)
        if not (self.arrival.memoryless and self.service.memoryless):
            return
        given = 1 / self.arrival.mean, 1 / self.service.mean, int(self.servers)
        if self.patience.memoryless:
            found = abandonment.erlang_a(*given, 1 / self.patience.mean, self.capacity)
            yield from self._values(found, "Erlang A", settings, wanted)
        elif self.capacity is None and (table := tabulate(self.patience)):
            found = abandonment.general_patience(*given, table.values, table.probabilities)
            yield from self._values(found, "M/M/c+G", settings, wanted)

    def _values(
        self, found: abandonment.Solution, method: str, settings: Settings, wanted: frozenset[str]
    ) -> Iterator[Theory]:
        busy = self.offered * found.served
        values = {
            "abandonment": found.abandonment,
            "loss": found.loss,
            "wait": found.wait,
            "response": found.wait + self.service.mean,
            "number": busy + found.waiting,
            "utilization": busy / self.servers,
            "throughput": found.served / self.arrival.mean,
        }
        yield from (exact(name, value, method) for name, value in values.items())
        yield from law_of("wait", found.wait_tail, found.wait, method, settings, wanted)
        if "service_level" in wanted:
            yield exact(
                "service_level", list(map(found.service_level, settings.thresholds)), method
            )
        yield from blind_to_size(self.service, exact("wait", found.wait, method), settings, wanted)
        if found.number_pmf is not None:
            yield exact(
                "number_pmf", fitted(found.number_pmf, settings.levels or DEFAULT_LEVELS), method
            )

    def timed_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        given = self.arrival, self.service, int(self.servers), self.capacity, self.patience
        return in_time(CallCentre(*given), settings)

    transient_theory = timed_theory
