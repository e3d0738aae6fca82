"""Servers who work in shifts, with or without impatient customers."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcq.distributions import Distribution
from mcq.distributions.tabulated import has_atoms
from mcq.engine.inputs import Input
from mcq.engine.protocol import Kernel, Params
from mcq.engine.tables import size_class
from mcq.errors import InputError
from mcq.metrics import Formula, Metric, Ratio, number_metrics
from mcq.models.base import SATURATED, Setup, Theory, exact
from mcq.models.parts.calendar import Calendar
from mcq.models.parts.service_level import service_metrics
from mcq.models.parts.shifts import Shifts
from mcq.models.parts.tails import NO_MEAN
from mcq.models.queue.patience import Impatient
from mcq.models.queue.plain import Plain, station_metrics
from mcq.models.queue.shifts_kernel import ShiftsKernel
from mcq.models.queue.theory_call_centre import CallCentre, in_time
from mcq.schema.settings import Settings
from mcq.stats.timing import Span, Timing

MAX_CHANGES = 1000  # of shift, and servers who go, per customer; each takes a step
_GUESSED_LOAD = 0.98  # what a run is planned for if only overtime can make the queue stable


@dataclass(frozen=True)
class OnShifts(Plain):
    """`servers` is the mean number on duty."""

    shifts: Shifts
    patience: Distribution | None

    def check(self) -> None:
        if MAX_CHANGES < (changes := self._changes_per_customer) < math.inf:
            raise InputError(
                f"are so short that the servers change {changes:.2g} times per customer, over the "
                f"limit of {MAX_CHANGES}; give `durations` in the unit of the laws.",
                "servers.durations",
            )

    @property
    def _changes_per_customer(self) -> float:
        shifts = self.shifts
        return (len(shifts.counts) + shifts.leaving) * self.arrival.mean / shifts.period

    @property
    def _levelled(self) -> Plain:
        """A queue like this one with a constant number of servers, for the hints."""
        servers = self.offered / _GUESSED_LOAD if self._needs_overtime else self.servers
        servers = min(servers, 1e60)
        capacity = self.capacity and max(self.capacity, math.ceil(servers))
        given = self.arrival, self.service, servers, capacity
        return Plain(*given) if self.patience is None else Impatient(*given, self.patience)

    @property
    def _is_limited(self) -> bool:
        return self.patience is not None or self.capacity is not None

    @property
    def _needs_overtime(self) -> bool:
        return not self._is_limited and Plain.instability(self) is not None

    @property
    def _tie_scale(self) -> float:
        """A service can end just as a shift does, whatever the arrivals."""
        laws = (self.arrival, self.service, self.patience)
        means = [law.mean for law in laws if law is not None and has_atoms(law)]
        return min(max(*means, self.shifts.lengths.max()), 1e60) if means else 0.0

    def _remaining_times(self) -> None:
        return None

    def inputs(self) -> Mapping[str, Input]:
        return {**super().inputs(), **({"patience": self.patience} if self.patience else {})}

    def kernel(self, setup: Setup) -> Kernel:
        room = Calendar.holding(self.capacity) if self.capacity else None
        slots = size_class(max(self.shifts.counts) + 1, smallest=16)
        return ShiftsKernel(slots, room, bool(setup.initial), setup.wants("busy_period"))

    def params(self, setup: Setup) -> Mapping[str, Any]:
        return {**super().params(setup), **self.shifts.params(), "capacity": self.capacity or 0}

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        found = {
            **station_metrics(settings, self.capacity is not None, known_rate=False),
            **number_metrics(settings, "stay", stays=True),
            **service_metrics(settings, impatient=self.patience is not None),
        }
        if settings.timed:
            sums, watch = ("service", "duty", "time"), Ratio("service", "time")
            found["utilization"] = Formula(_per_duty, sums, watch, about=found["utilization"].about)
        return found

    def timing(self) -> Timing:
        plain, duty = super().timing(), Span(("duty_start",), ("duty_end",), ("on_duty",))
        return replace(plain, flows={**plain.flows, "duty": duty}, unreported=("unreported",))

    def periods(self) -> Iterable[float]:
        return (self.shifts.period,)

    def instability(self) -> str | None:
        """Each server who goes adds at most the rest of a service; Lorden's bound has its mean."""
        service = self.service
        if math.inf in (service.mean, self.arrival.mean):
            return NO_MEAN
        rest = service.mean if service.memoryless else service.mean * (1 + service.squared_cv)
        overtime = self.shifts.leaving and self.shifts.leaving * rest / self.shifts.period
        if self._needs_overtime and self.offered >= SATURATED * (self.servers + overtime):
            load = self.offered / self.servers
            return f"the load is {load:.6g}; bring it below 1, or give a `capacity` or a `patience`"
        return None

    def doubts(self, settings: Settings) -> Iterable[str]:
        if self._needs_overtime and not settings.transient:
            yield (
                f"the load is {self.offered / self.servers:.6g}, so only services that run past "
                "the end of a shift could keep the queue stable; bring it below 1"
            )

    def relaxation(self, cold: bool = False) -> float:
        return self._levelled.relaxation(cold=True)

    def pace(self) -> float:
        return 1 / (1 + min(self._changes_per_customer, MAX_CHANGES))

    def step_time(self) -> float:
        return super().step_time() * self.pace()

    def step_cost(self, setup: Setup) -> float:
        return 10 + Calendar.holding(self.capacity or 1).cost

    def longest_stay(self) -> float:
        return self._levelled.longest_stay() + self.shifts.period

    def levels(self) -> int:
        if self.capacity is not None:
            return self.capacity + 1
        unserved = 1 / self.arrival.mean - np.array(self.shifts.counts) / self.service.mean
        backlog = unserved.clip(0) @ self.shifts.lengths
        if self.patience is not None:
            backlog = min(backlog, 2 * self.patience.mean / self.arrival.mean)
        return self._levelled.levels() + 64 * round(min(backlog, 20_000) / 64)

    def wait_tail_index(self) -> float:
        return self._levelled.wait_tail_index()

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        if self._needs_overtime:
            return
        yield from self.timed_theory(settings, wanted)
        if self.capacity is None:
            yield exact("loss", 0.0, "flow balance")
        if not self._is_limited:
            yield exact("throughput", 1 / self.arrival.mean, "flow balance")
            yield exact("utilization", self.offered / self.servers, "flow balance")

    def timed_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        given = self.arrival, self.service, self.shifts, self.capacity, self.patience
        return in_time(CallCentre(*given), settings)


def _per_duty(params: Params, work: np.ndarray, duty: np.ndarray, time: np.ndarray) -> np.ndarray:
    """NaN where nobody is on duty, but for rounding."""
    return work / np.where(duty > 1e-9 * time, duty, np.nan)
