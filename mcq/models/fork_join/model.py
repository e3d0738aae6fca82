"""Customers who split into a task for each branch, and leave when enough tasks are done."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mcq.distributions import Law
from mcq.distributions.base import Arrivals, LawLike
from mcq.engine.inputs import Input
from mcq.engine.protocol import Params
from mcq.engine.tables import size_class
from mcq.errors import InputError
from mcq.metrics import Formula, Metric, Ratio, delay_metrics, departure_metrics, number_metrics
from mcq.models.base import Infinite, Model, Setup, Theory
from mcq.models.fork_join.kernel import ForkJoinKernel
from mcq.models.fork_join.theory import steady
from mcq.models.parts.flow_metrics import throughput
from mcq.models.parts.tails import NO_MEAN, queueing_tails
from mcq.models.parts.ties import overloaded, tie_scale
from mcq.models.queue.plain import Plain
from mcq.schema.settings import Settings
from mcq.schema.spec import Count
from mcq.stats.timing import Span, Timing

MAX_BRANCHES = 1024


class ForkJoin(Model):
    """Each customer sends a task to every branch, and leaves when those it needs are done."""

    kind: ClassVar[str] = "fork_join"
    default_metrics = ("response", "branch_response", "number", "utilization", "throughput")
    takes_initial = True

    arrival: Arrivals = Field(description="law or process of the time between arrivals")
    service: Law = Field(description="law of a task's service time, independent at each branch")
    branches: Annotated[Count, Field(le=MAX_BRANCHES)] = Field(
        description="number of branches, each one server with its own queue"
    )
    needed: Count | None = Field(
        default=None, description="tasks that a customer waits for, by default all; the rest run on"
    )

    if TYPE_CHECKING:

        def __init__(
            self, *, arrival: LawLike, service: LawLike, branches: int, needed: int | None = ...
        ) -> None: ...

    @model_validator(mode="after")
    def _has_enough_branches(self) -> Self:
        if self._needed > self.branches:
            raise InputError(
                f"{self.needed} is above branches ({self.branches}); lower it, or leave it out.",
                "needed",
            )
        return self

    @property
    def _needed(self) -> int:
        return self.needed or self.branches

    @property
    def _branch(self) -> Plain:
        return Plain(self.arrival, self.service, 1, None)

    def inputs(self) -> Mapping[str, Input]:
        return {"arrival": self.arrival, "service": [self.service] * size_class(self.branches)}

    def kernel(self, setup: Setup) -> ForkJoinKernel:
        names: dict[int, Literal["one", "all"]] = {1: "one", self.branches: "all"}
        return ForkJoinKernel(names.get(self._needed, "some"), bool(setup.initial))

    def params(self, setup: Setup) -> Mapping[str, Any]:
        return {
            "initial": setup.initial_counts(1)[0],
            "branches": self.branches,
            "needed": self._needed,
            "tie_scale": tie_scale(self.service, self.arrival),
        }

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        options: dict[str, Any] = {"about": "busy share per branch", "reduce": False}
        utilization: Metric = Ratio("service", "time", **options)
        if settings.timed:  # each branch is then busy at its own times
            utilization = Formula(_mean_of_branches, ("service", "time"), **options)
        first_start = "time from arrival until the first task starts"
        return {
            **delay_metrics(settings, "wait", "admitted", about=first_start),
            **delay_metrics(settings, "response", "admitted"),
            "branch_response": Ratio(
                "branch_response", "admitted", about="mean time from arrival to the end of a task"
            ),
            **number_metrics(settings, "response", stays=True),
            "utilization": utilization,
            "throughput": throughput("admitted"),
            **departure_metrics(settings, "gap", "admitted", known_rate=True),
        }

    def timing(self) -> Timing:
        return Timing(
            dict.fromkeys(("wait", "response", "branch_response"), ()),
            {
                "response": Span((), ("response",)),
                "service": Span(("branch_start",), ("branch_end",)),
                "admitted": ("response",),
            },
        )

    def instability(self) -> str | None:
        if math.inf in (self.arrival.mean, self.service.mean):
            return NO_MEAN
        if overloaded(load := self._branch.offered, self.arrival, self.service):
            return f"each branch has load {load:.6g}; bring it below 1"
        return None

    def relaxation(self) -> float:
        """The slowest of many branches takes longer to forget than one."""
        return self._branch.relaxation() * (1 + math.log(size_class(self.branches)) / 4)

    def step_cost(self, setup: Setup) -> float:
        rows = size_class(self.branches)
        sorting = rows.bit_length() ** 2 / 8 if self.kernel(setup).needed == "some" else 0
        return 1 + rows * (0.5 + sorting)

    def longest_stay(self) -> float:
        return self._branch.longest_stay() * (1 + math.log(self.branches) / 15)

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        """A customer is late only if more branches are held up than it can spare."""
        wanted, index = list(wanted), self.service.tail_index
        inputs, held_up = min(index, self.arrival.tail_index), self.branches - self._needed + 1
        found = queueing_tails(wanted, inputs, held_up * (index - 1))
        for name, branches in (("wait", self.branches), ("branch_response", 1)):
            found.pop(name, None)
            if name in wanted and (own := queueing_tails(["wait"], inputs, branches * (index - 1))):
                found[name] = own["wait"]
        gaps = min(held_up * (index - 1) + 1, self.arrival.tail_index)
        if gaps > 2:  # the gaps between departures then have a variance, whatever one service has
            found |= {name: "variance" for name in found if name.startswith("departure")}
        return found

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return steady(self._branch, self.branches, self._needed, settings, wanted)

    def process_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return self.theory(settings, wanted)


def _mean_of_branches(params: Params, busy: np.ndarray, time: np.ndarray) -> np.ndarray:
    return busy.sum(0) / params["branches"] / time
