"""One station that serves several classes of customers by priority."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from mcq.distributions import Deterministic
from mcq.distributions.tabulated import has_atoms
from mcq.engine.inputs import Input, OneOf
from mcq.engine.protocol import Kernel, Params
from mcq.engine.tables import size_class
from mcq.errors import InputError
from mcq.metrics import Formula, Metric, Ratio, delay_metrics, departure_metrics, number_metrics
from mcq.models.base import Infinite, Setup, Theory
from mcq.models.multiclass import theory as priority_theory
from mcq.models.multiclass.events import EventKernel
from mcq.models.multiclass.heads import OnePreemptiveServer, WithoutPreemption
from mcq.models.multiclass.system import CustomerClass, PrioritySystem
from mcq.models.parts.calendar import Calendar
from mcq.models.parts.flow_metrics import loss, per_server
from mcq.models.parts.service_level import service_metrics
from mcq.models.parts.shifts import Shifts
from mcq.models.parts.tails import NO_MEAN, queueing_tails
from mcq.schema.settings import Settings
from mcq.schema.spec import TableLike
from mcq.stats.timing import Tally, Timing

MAX_PRESENT = 1 << 15  # where every customer is on record
_BY_CLASS = ("customer_class",)
_STEPS_ON_RECORD = 3  # for each customer: it comes, starts and goes
_BACKLOG = 2.0**16  # arrivals; a run at a load of exactly 1 hardly ever works off so many
_SMALLEST_TABLE, _TABLE_GROWTH = 128, 4


class Multiclass(PrioritySystem):
    """Classes with their own laws share the servers by priority, with or without preemption."""

    kind: ClassVar[str] = "multiclass"
    default_metrics = ("wait", "response", "number", "utilization", "throughput")
    takes_initial = True

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            classes: Sequence[CustomerClass | TableLike],
            servers: float | Shifts | TableLike = ...,
            preemptive: bool = ...,
            capacity: float | None = ...,
        ) -> None: ...

    def usual_metrics(self) -> tuple[str, ...]:
        giving_up = () if self.patient.all() else ("abandonment", "service_level")
        return (*self.default_metrics, *giving_up, *(("loss",) if self.capacity else ()))

    def _on_record(self, run: Setup | Settings | None = None) -> bool:
        """Whether it takes `EventKernel`, in this run or else in a plain steady one."""
        in_time = run is not None and (run.transient or run.timed)
        several = self.preemptive and self.most_servers > 1
        return bool(in_time or several or self.shifts or self.capacity)

    def inputs(self) -> Mapping[str, Input]:
        found: dict[str, Input] = {
            "arrival": [each.arrival for each in self.classes],
            "service": OneOf([each.service for each in self.classes]),
        }
        if not self.patient.all():
            found["patience"] = OneOf([c.patience or Deterministic(mean=1) for c in self.classes])
        return found

    def kernel(self, setup: Setup) -> Kernel:
        if not self._on_record(setup):
            if self.preemptive:
                return OnePreemptiveServer()
            return WithoutPreemption(Calendar.holding(self.most_servers))
        present = setup.room * (self._usual_crowd(setup) + sum(self._initial(setup)))
        most = math.ceil(min(present, self.capacity or math.inf, MAX_PRESENT - 1))
        slots = size_class(most + 1, _TABLE_GROWTH, _SMALLEST_TABLE)
        return EventKernel(slots, self.preemptive, self.shifts is not None)

    def _usual_crowd(self, setup: Setup) -> float:
        """A number present that is hardly ever exceeded. A buffer that fills is enlarged."""
        if setup.transient or self.instability():
            return 2 * self.most_servers + 32
        queue = self.alike()
        waiting = queue.longest_stay() - 15 * queue.service.mean * (1 + queue.service.squared_cv)
        return self.most_servers + 32 + 1.5 * max(waiting, 0) * self.rates.sum()

    def _initial(self, setup: Setup) -> tuple[int, ...]:
        initial = setup.initial_counts(len(self.classes))
        if sum(initial) > (most := self.capacity or MAX_PRESENT - 1):
            raise InputError(
                f"{sum(initial)} in all do not fit; give at most {most}.", "run.initial"
            )
        return initial

    def params(self, setup: Setup) -> Mapping[str, Any]:
        steady, gap = ~self.starved | setup.transient, self.step_time() / self.pace()
        ties = self.shifts or any(law.is_process or has_atoms(law) for law in self.laws)
        shortest = min(each.service.mean for each in self.classes)
        return {
            "rank": self.ranks,
            "patient": self.patient,
            "steady": steady,
            "all_steady": np.array(steady.all()),
            "backlog": np.where(steady | ~self.patient, 0, _BACKLOG * gap),
            "load": np.where(self.has_means, self.loads, 0),
            "servers": int(self.most_servers),
            "capacity": self.capacity or 2**31 - 1,
            "initial": self._initial(setup),
            "tie_scale": min(max(shortest, gap), 1e60) if ties else 0.0,
            **(self.shifts.params() if self.shifts else {}),
        }

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        # A class that starves is given no time of its own, which makes its rates NaN.
        time = "time" if settings.transient or settings.timed else "own_time"
        flow: dict[str, Any] = {"dims": _BY_CLASS, "reduce": False}
        busy = {"about": "share of the servers' time that the class takes", **flow}
        if self._on_record(settings):
            number = number_metrics(settings, "number", time=time, dims=_BY_CLASS)
            utilization = Formula(_per_duty, (("busy", time), ("on_duty", time), time), **busy)
        else:
            number = number_metrics(settings, "stay", time="spacing", stays=True, dims=_BY_CLASS)
            utilization = Formula(per_server, ("service", time), **busy)
        return {
            **delay_metrics(settings, "wait", "admitted", _BY_CLASS),
            **delay_metrics(settings, "response", "admitted", _BY_CLASS),
            **number,
            "utilization": utilization,
            "throughput": Ratio("admitted", time, about="services ended per unit time", **flow),
            "loss": loss(self.capacity is not None, "arrived", _BY_CLASS),
            **service_metrics(settings, not self.patient.all(), _BY_CLASS),
            "weighted_wait": Formula(
                _weighted_wait,
                ("wait", "admitted"),
                Ratio("wait", "admitted"),
                about="the sum of load times mean wait, which the conservation law fixes",
            ),
            **departure_metrics(settings, "gap", "departed"),
        }

    def timing(self) -> Timing:
        came = ("-age",)
        return Timing(
            dict.fromkeys(("wait", "response", "loss", "abandonment", "service_level"), came),
            {"admitted": ()},
            entering=(Tally("came"),),
            leaving=(Tally("count", came),),
        )

    def periods(self) -> Iterable[float]:
        return (self.shifts.period,) if self.shifts else ()

    def instability(self) -> str | None:
        """Unless it holds up the others on shifts, a class that starves is only left out."""
        if not self.has_means:
            return NO_MEAN
        starved = self.starved
        if starved.all() or (self.shifts and starved.any()):
            load = self.load_ahead(surely=True)[starved].min()
            return (
                f"the load down to {priority_theory.named(starved)} is {load:.6g} or more; bring "
                "it below 1, or give a `capacity` or a `patience`"
            )
        return None

    def doubts(self, settings: Settings) -> Iterable[str]:
        if settings.transient or not self.has_means:
            return
        if settings.timed and self.starved.any():
            yield (
                f"`by_time` needs a steady state of every class, and {priority_theory.named(self.starved)} "
                "has none and is left out of the run; lower the load, or give a `horizon`"
            )
        if self.at_risk.any():
            yield (
                f"{priority_theory.named(self.at_risk)} has a steady state only if enough of those "
                "above it give up; give it a `patience`, set a `capacity`, or lower the load"
            )

    def relaxation(self) -> float:
        """The lowest class settles as all the work does, and a rare one needs a few arrivals."""
        queue, rates = self.alike().system, self.rates
        settling = queue.relaxation(cold=True) * queue.arrival.mean
        return (2 * settling + 1 / rates.min()) * rates.sum()

    def pace(self) -> float:
        if self._on_record():
            changes = len(self.shifts.counts) / self.shifts.period if self.shifts else 0
            return 1 / (_STEPS_ON_RECORD + self.preemptive / 2 + changes / (self.rates.sum() or 1))
        return 0.75 if self.preemptive else 1.0

    def step_time(self) -> float:
        return self.pace() / (self.rates.sum() or 1.0)

    def step_cost(self, setup: Setup) -> float:
        if self._on_record(setup):
            return 20 + len(self.classes)
        return 1 + len(self.classes) + Calendar.holding(self.most_servers).cost

    def longest_stay(self) -> float:
        """The lowest class also waits for the higher ones that come after it."""
        if self.instability():
            return super().longest_stay()
        lowest = self.ranks[~self.starved].max()
        return self.alike().longest_stay() / max(1 - self.loads[self.ranks < lowest].sum(), 0.05)

    def levels(self) -> int:
        return 64 if self.instability() else self.alike().levels()

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        index = min(each.service.tail_index for each in self.classes)
        inputs = min(index, *(each.arrival.tail_index for each in self.classes))
        wait_index = math.inf
        if self.capacity is None and self.has_means:
            spare = max(math.ceil(self.mean_servers * (1 - self.loads.sum()) - 1e-9), 1)
            patience = min(c.patience.tail_index if c.patience else 0 for c in self.classes)
            wait_index = spare * (index - 1) + patience
        like = {name: "wait" if name == "weighted_wait" else name for name in wanted}
        found = queueing_tails(like.values(), inputs, wait_index)
        return {name: found[other] for name, other in like.items() if other in found}

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return priority_theory.steady(self, settings, wanted)

    def process_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return self.theory(settings, wanted)

    def timed_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return priority_theory.in_time(self, settings, wanted)

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        return priority_theory.in_time(self, settings, wanted)


def _per_duty(params: Params, work: np.ndarray, duty: np.ndarray, time: np.ndarray) -> np.ndarray:
    """NaN where nobody is on duty, but for rounding."""
    return work / np.where(duty > 1e-9 * time, duty, np.nan)


def _weighted_wait(params: Params, wait: np.ndarray, served: np.ndarray) -> np.ndarray:
    return (params["load"] * wait / served).sum(0)
