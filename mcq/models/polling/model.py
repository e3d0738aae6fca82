"""One server that visits several queues in turn."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from mcq.distributions import Deterministic
from mcq.engine.inputs import Input, OneOf, Uniforms
from mcq.engine.protocol import Params
from mcq.errors import InputError
from mcq.metrics import Formula, Metric, Ratio, delay_metrics, departure_metrics, number_metrics
from mcq.models.base import SATURATED, Infinite, Setup, Theory
from mcq.models.parts.tails import NO_MEAN, queueing_tails
from mcq.models.polling import theory as polling_theory
from mcq.models.polling.kernel import CustomerKernel, EventKernel, Rules
from mcq.models.polling.scales import memory_in_laps, relaxation_time
from mcq.models.polling.system import PolledQueue, PollingSystem
from mcq.schema.settings import Settings
from mcq.schema.spec import TableLike

MAX_EMPTY_LAPS = 100_000  # per customer, where they cannot be skipped
_FEW_LAPS = 8  # between arrivals; so few are not worth skipping
_BY_QUEUE = ("queue",)


class Polling(PollingSystem):
    """One server visits several queues in turn: exhaustive, gated, K-limited or Bernoulli."""

    kind: ClassVar[str] = "polling"
    default_metrics = ("wait", "response", "number", "utilization", "throughput", "cycle_time")
    takes_initial = True

    if TYPE_CHECKING:

        def __init__(self, *, queues: Sequence[PolledQueue | TableLike]) -> None: ...

    @property
    def _random_switchovers(self) -> bool:
        return not all(isinstance(queue.switchover, Deterministic) for queue in self.queues)

    def _memory(self) -> float:
        """The empty laps that are walked before an arrival; earlier ones are skipped."""
        switchovers = [queue.switchover for queue in self.queues]
        if not any(law.variance for law in switchovers):
            return 0.0
        busy = not self.rate * self.lap < 1 / _FEW_LAPS
        return math.inf if busy else memory_in_laps(switchovers)

    def _empty_laps(self) -> float:
        """Roughly the steps per customer that serve nobody."""
        arrivals = self.rate * self.lap
        if not self._random_switchovers or not 0 < arrivals < 50 or not self.load < 1:
            return 0.0
        walked = -math.expm1(-arrivals * (self._memory() + 1))
        return (1 - self.load) * walked / math.expm1(arrivals)

    def check_complete(self) -> None:
        if (laps := self._empty_laps()) > MAX_EMPTY_LAPS:
            raise InputError(
                f"the server would walk {laps:.1e} empty cycles per customer, over the limit of "
                f"{MAX_EMPTY_LAPS:.0e}, and switchovers with so heavy a tail cannot be skipped; "
                "give them a lighter tail, or raise the arrival rates.",
                "queues",
            )

    def inputs(self) -> Mapping[str, Input]:
        found: dict[str, Input] = {
            "arrival": OneOf([queue.arrival for queue in self.queues]),
            "service": OneOf([queue.service for queue in self.queues]),
        }
        if self._random_switchovers:
            found["switchover"] = [queue.switchover for queue in self.queues]
        if any(queue.discipline == "bernoulli" for queue in self.queues):
            found["coin"] = Uniforms()
        return found

    def kernel(self, setup: Setup) -> CustomerKernel | EventKernel:
        used = {queue.discipline for queue in self.queues}
        rules = Rules(
            self._random_switchovers,
            "gated" in used,
            "limited" in used,
            "bernoulli" in used,
            not all(queue.arrival.smooth for queue in self.queues),
        )
        if setup.transient:
            return EventKernel(rules)
        return CustomerKernel(rules, setup.wants("number_pmf"), setup.wants("departure"))

    def params(self, setup: Setup) -> Mapping[str, Any]:
        queues = self.queues
        *place, lap = accumulate((queue.switchover.mean for queue in queues), initial=0.0)
        shortest = min(lap or math.inf, *(queue.service.mean for queue in queues))
        # Without switchovers, a lap takes a power of two so small that it adds to no time.
        instant = math.ldexp(1, math.frexp(self.step_time())[1] - 80)
        stride = lap if 0 < lap < math.inf else instant
        return {
            "place": place,
            "lap": stride,
            "laps_per_time": 1 / stride,
            "moves": float(lap > 0),
            "memory": self._memory() * stride,
            "tie": 0.0 if all(queue.arrival.smooth for queue in queues) else shortest,
            "gated": [queue.discipline == "gated" for queue in queues],
            "limit": [queue.limit or 0 for queue in queues],
            "p": np.array([1 if queue.p is None else queue.p for queue in queues], np.float32),
            "initial": setup.initial_counts(len(queues)),
            "weight": polling_theory.weights(self),
        }

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        if settings.times is not None:
            return number_metrics(settings, "number", dims=_BY_QUEUE)
        flow: dict[str, Any] = {"dims": _BY_QUEUE, "reduce": False}
        return {
            **delay_metrics(settings, "wait", "served", _BY_QUEUE),
            **delay_metrics(settings, "response", "served", _BY_QUEUE),
            **number_metrics(settings, "response", time="spacing", stays=True, dims=_BY_QUEUE),
            "utilization": Ratio("service", "time", about="share of time spent serving", **flow),
            "throughput": Ratio("served", "time", about="departures per unit time", **flow),
            "cycle_time": Formula(
                _cycle_time,
                ("time", "laps"),
                about="mean time between visits to a queue",
                reduce=False,
            ),
            "weighted_wait": Formula(
                _weighted_wait,
                ("wait", "served"),
                Ratio("wait", "served"),
                about="the sum of mean waits that the pseudo-conservation law fixes",
            ),
            **departure_metrics(settings, "gap", "served", _BY_QUEUE),
        }

    def instability(self) -> str | None:
        load, lap = self.load, self.lap
        if math.inf in (lap, *(law.mean for q in self.queues for law in (q.arrival, q.service))):
            return NO_MEAN
        if self.clockwork and load <= 2 - SATURATED:
            return None
        if load >= SATURATED:
            return f"the load is {load:.6g}; bring it below 1"
        for i, queue in enumerate(self.queues):
            if load + queue.rate * lap / queue.most_per_visit >= SATURATED:
                return (
                    f"queue {i} gets {queue.rate * lap / (1 - load):.6g} customers a cycle and a "
                    f"visit serves {queue.most_per_visit:.6g}; raise its "
                    f"`{'limit' if queue.limit else 'p'}`, or lower the load or the switchovers"
                )
        return None

    def relaxation(self) -> float:
        return self.rate * relaxation_time(self)

    def pace(self) -> float:
        return 1 / (1 + self._empty_laps())

    def step_cost(self, setup: Setup) -> float:
        return 1 + len(self.queues) * (1.5 if self._random_switchovers else 0.75)

    def step_time(self) -> float:
        return self.pace() / self.rate if self.rate else 1.0

    def longest_stay(self) -> float:
        if self.instability():
            return super().longest_stay()
        if self.clockwork:
            return 15 * sum(queue.arrival.mean for queue in self.queues)
        return 15 * polling_theory.rough_stay(self)

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        index = min(law.tail_index for q in self.queues for law in (q.service, q.switchover))
        inputs = min(index, *(queue.arrival.tail_index for queue in self.queues))
        like = {name: "wait" if name == "weighted_wait" else name for name in wanted}
        found = queueing_tails(like.values(), inputs, index - 1)
        return {name: found[other] for name, other in like.items() if other in found}

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return polling_theory.steady(self, wanted)


def _cycle_time(params: Params, time: np.ndarray, laps: np.ndarray) -> np.ndarray:
    return params["moves"] * time / laps


def _weighted_wait(params: Params, wait: np.ndarray, served: np.ndarray) -> np.ndarray:
    return (params["weight"] * wait / served).sum(0)
