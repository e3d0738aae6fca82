"""Queues that contend, slot by slot, for one server."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from mcq.analytic import birth_death, contention
from mcq.engine.inputs import Bits, Input
from mcq.engine.protocol import Kernel
from mcq.errors import InputError
from mcq.metrics import Metric, Ratio, TimeAverage, departure_metrics
from mcq.models.base import SATURATED, Model, RareEvents, Setup, Theory
from mcq.models.contention import kernel as kernels
from mcq.models.contention import theory as contention_theory
from mcq.models.parts import slots
from mcq.models.parts.occupancy import occupancy_metrics
from mcq.models.parts.slots import Trials
from mcq.schema.settings import Settings
from mcq.schema.spec import Count, Probability
from mcq.stats.timing import Timing

MAX_QUEUES = 2000
_MOST_WALK = 1 << 15  # jobs in all, up to which the relaxation time follows the access rule


class Contention(Model):
    """Like queues that contend for one slotted server; a service takes a slot."""

    kind: ClassVar[str] = "contention"
    unit = "slots"
    default_metrics = ("throughput", "number", "active", "response", "loss")
    takes_initial = True

    queues: Annotated[Count, Field(le=MAX_QUEUES)] = Field(description="number of queues")
    capacity: slots.Room = Field(default=None, description="room in each queue")
    arrival_probability: Probability = Field(description="chance of an arrival, per queue and slot")
    access: Literal["fair", "aloha"] | tuple[Probability, ...] = Field(
        default="fair",
        description='"fair", "aloha", or p(1) to p(N): each of i active queues wins with p(i)',
    )

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            queues: int,
            capacity: float | None = ...,
            arrival_probability: float,
            access: Literal["fair", "aloha"] | ArrayLike = ...,
        ) -> None: ...

    @model_validator(mode="after")
    def _one_winner(self) -> Self:
        if isinstance(self.access, str):
            return self
        if len(self.access) != self.queues:
            raise InputError(
                f"has {len(self.access)} entries for {self.queues} queues; list p(1) to "
                f'p({self.queues}), or use "fair" or "aloha".',
                "access",
            )
        for i, chance in enumerate(self.access, 1):
            if i * chance > 1 + 1e-9:
                raise InputError(
                    f"{chance:g} for each of {i} active queues adds up to {i * chance:.10g}, but a "
                    f'slot has one winner at most; give at most "1/{i}".',
                    f"access[{i - 1}]",
                )
        return self

    @property
    def _used(self) -> np.ndarray:
        """The chance that a slot has a winner, with 0 to N queues active."""
        active = np.arange(self.queues + 1)
        if self.access == "fair":
            return np.minimum(active, 1.0)
        if self.access == "aloha":
            return np.append(0, (1 - 1 / active[1:]) ** active[:-1])
        return np.minimum(active * np.append(0, self.access), 1)

    @property
    def _trials(self) -> Trials:
        return Trials.resolving(self._used.tolist())

    @property
    def _packs(self) -> bool:
        short = (self.capacity or math.inf) <= kernels.MOST_PACKED_CAPACITY
        return short and self.queues <= kernels.MOST_PACKED_QUEUES

    def inputs(self) -> Mapping[str, Input]:
        groups = math.ceil(self.queues / kernels.GROUP)
        return {"arrivals": Bits(groups, wide=True), "trials": self._trials.words(2)}

    def kernel(self, setup: Setup) -> Kernel:
        slots.check_arrivals(self.arrival_probability, setup)
        shared = self.queues, self._trials, setup.wants("departure")
        ages = slots.age_places(setup, self.capacity)
        if self.capacity and self._packs and not ages:
            return kernels.PackedKernel(*shared, self.capacity)
        return kernels.ListedKernel(*shared, ages, setup.transient)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        return {
            "arrivals": kernels.arrival_table(self.arrival_probability),
            "access": self._trials.threshold(self._used),
            "unit": 1.0,
            "capacity": self.capacity or slots.NO_LIMIT,
            "initial": setup.initial_counts(self.queues, self.capacity),
        }

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        one_queue = occupancy_metrics(settings, "length", "jobs in one queue at slot starts")
        used = Ratio("departed", bounds=(0, 1), rare=True, reduce=False)
        return {
            "throughput": replace(used, about="departures per slot, from all queues together"),
            "utilization": replace(used, about="share of slots in which a job is served"),
            **one_queue,
            "number": TimeAverage("number", about=one_queue["number"].about, rare=True),
            "active": TimeAverage("active", about="time-average queues that hold a job", rare=True),
            **slots.slot_delays(settings, "wait", "served", "waiting"),
            **slots.slot_delays(settings, "response", "served", "jobs"),
            "loss": slots.loss(self.capacity),
            **departure_metrics(settings, "gap", "departed"),
        }

    def timing(self) -> Timing:
        """Waits and responses are those of the first queue."""
        return slots.timing("number", "active", "utilization", "throughput", "loss")

    def rare_events(self) -> RareEvents:
        return RareEvents(queues=self.queues)

    def instability(self) -> str | None:
        offered, used = self.queues * self.arrival_probability, self._used[-1]
        if used == 0:
            return (
                "once all queues are active none is ever served; raise the last entry of `access`"
            )
        if self.capacity is None and offered >= SATURATED * used and self.queues > used:
            return (
                f"{offered:.6g} jobs arrive per slot, but only {used:.6g} leave once all queues are "
                "active; lower `arrival_probability`, or give a `capacity`"
            )
        return None

    def relaxation(self) -> float | None:
        """From a walk on the total number of jobs, spread geometrically over the queues."""
        arrival, used, queues = self.arrival_probability, self._used, self.queues
        slowest = (used[1:] / np.arange(1, queues + 1)).min()
        if self.capacity is None and arrival >= slowest:
            return None  # some of the queues may grow while the others stay short
        if self.capacity is None or queues * self.capacity > _MOST_WALK:
            room = queues * (self.capacity or math.inf)
            return 2 * slots.walk_relaxation(queues * arrival, used[-1], room)
        reach = math.log(queues) + 3
        tilts = np.sinh(np.linspace(-6, 6, 49))[:, None] * reach / math.sinh(6)
        logs = tilts * np.arange(self.capacity + 1)
        laws = np.exp(logs - logs.max(axis=1, keepdims=True))
        laws *= queues / laws.sum(axis=1, keepdims=True)
        jobs, totals = np.arange(queues * self.capacity), laws @ np.arange(self.capacity + 1)
        active = np.maximum(np.interp(jobs + 1, totals, queues - laws[:, 0]), 1)
        up = arrival * np.maximum(queues - np.interp(jobs, totals, laws[:, -1]), 1)
        downs = [np.interp(active, np.arange(queues + 1), used)]
        if not isinstance(self.access, str):  # a listed rule may jam at one count of queues
            downs.append(used[np.ceil(active - 1e-9).astype(int)])
        return 1 + 2 * max(self._walk(up, np.maximum(down, 1e-9)) for down in downs)

    def _walk(self, up: np.ndarray, down: np.ndarray) -> float:
        # An arrival and a departure in one slot cancel, which deepens the wells of the walk.
        both = 0.45 * np.minimum(up, 1) * down * (1 + self.arrival_probability)
        return birth_death.relaxation_time(up - both, down - both)

    def step_cost(self, setup: Setup) -> float:
        ages = slots.age_places(setup, self.capacity)
        return 0.5 + self.queues * (1 / 8 if self._packs and not ages else 1 / 2 + ages / 16)

    def levels(self) -> int | None:
        return slots.levels(self.capacity)

    @property
    def _access(self) -> Any:
        rules = {"fair": contention.fair, "aloha": contention.aloha}
        return rules[self.access](self.queues) if isinstance(self.access, str) else self.access

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        if self.capacity is not None:
            yield from contention_theory.bounded(
                self._access, self.capacity, self.arrival_probability, settings, wanted
            )
        elif self.relaxation() is not None:
            yield from contention_theory.unbounded(self._access, self.arrival_probability)

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        if self.capacity is None:
            return ()
        return contention_theory.transient(
            self._access, self.capacity, self.arrival_probability, settings
        )
