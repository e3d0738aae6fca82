"""The discrete-time queue: Bernoulli arrivals and geometric service."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Annotated, Any, ClassVar

from pydantic import Field

from mcq.engine.inputs import Input
from mcq.metrics import Metric, Ratio, departure_metrics
from mcq.models.base import SATURATED, Model, RareEvents, Setup, Theory
from mcq.models.parts import slots
from mcq.models.parts.occupancy import occupancy_metrics
from mcq.models.parts.slots import Trials
from mcq.models.slotted import theory as slotted_theory
from mcq.models.slotted.kernel import SlottedKernel
from mcq.schema.settings import Settings
from mcq.schema.spec import Probability
from mcq.stats.timing import Timing


class Slotted(Model):
    """The discrete-time queue: a job may arrive as a slot begins, and leave as it ends."""

    kind: ClassVar[str] = "slotted"
    unit = "slots"
    default_metrics = ("number", "number_edge", "response", "utilization", "throughput", "loss")
    takes_initial = True

    arrival_probability: Probability = Field(description="chance of an arrival in a slot")
    service_probability: Annotated[Probability, Field(gt=0)] = Field(
        description="chance that the job in service finishes in a slot"
    )
    capacity: slots.Room = Field(default=None, description="room, the job in service included")

    @property
    def _given(self) -> tuple[float, float, int | None]:
        return self.arrival_probability, self.service_probability, self.capacity

    @property
    def _trials(self) -> Trials:
        return Trials.resolving(self._given[:2])

    def inputs(self) -> Mapping[str, Input]:
        return {"trials": self._trials.words(2)}

    def kernel(self, setup: Setup) -> SlottedKernel:
        slots.check_arrivals(self.arrival_probability, setup)
        ages, bounded = slots.age_places(setup, self.capacity), self.capacity is not None
        return SlottedKernel(self._trials, bounded, ages, setup.wants("departure"), setup.transient)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        arrival, service = self._trials.threshold(self._given[:2])
        return {
            "arrival": arrival,
            "service": service,
            "unit": 1.0,
            "capacity": self.capacity or slots.NO_LIMIT,
            "initial": setup.initial_counts(1, self.capacity)[0],
        }

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        share: dict[str, Any] = {"bounds": (0, 1), "rare": True, "reduce": False}
        return {
            **occupancy_metrics(settings, "centre", "jobs present at slot centres"),
            **occupancy_metrics(settings, "edge", "jobs present at slot edges", "number_edge"),
            **slots.slot_delays(settings, "wait", "started", "waiting"),
            **slots.slot_delays(settings, "response", "departed", "centre"),
            "utilization": Ratio("busy", about="share of slots with a job in service", **share),
            "throughput": Ratio("departed", about="departures per slot", **share),
            "loss": slots.loss(self.capacity),
            **departure_metrics(settings, "gap", "departed"),
        }

    def timing(self) -> Timing:
        return slots.timing("number", "number_edge", "utilization", "throughput", "loss")

    def rare_events(self) -> RareEvents:
        """Excursions are those of the number at the slots' edges."""
        if not 0 < self.arrival_probability < 1:
            return RareEvents()
        return RareEvents(exact_hitting=partial(slotted_theory.hitting_chances, *self._given))

    def instability(self) -> str | None:
        load = self.arrival_probability / self.service_probability
        if self.capacity is None and load >= SATURATED and self.service_probability < 1:
            return f"the load is {load:.6g}; bring it below 1, or give a `capacity`"
        return None

    def relaxation(self) -> float:
        arrival, service, capacity = self._given
        up, down = arrival * (1 - service), service * (1 - arrival)
        return slots.walk_relaxation(up, down, capacity or math.inf)

    def step_cost(self, setup: Setup) -> float:
        return 0.5 + slots.age_places(setup, self.capacity) / 16

    def levels(self) -> int | None:
        return slots.levels(self.capacity)

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return slotted_theory.steady(*self._given, settings, wanted)

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        return slotted_theory.transient(*self._given, settings)
