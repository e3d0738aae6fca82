"""One server that visits several queues in turn."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from mcq.distributions import Deterministic
from mcq.engine.inputs import Input, OneOf, Uniforms
from mcq.engine.protocol import Kernel
from mcq.engine.tables import size_class
from mcq.errors import InputError
from mcq.metrics import Metric
from mcq.models.base import SATURATED, Infinite, Setup, Theory
from mcq.models.parts.law_menu import LawMenu, law_menu
from mcq.models.parts.rows import as_table
from mcq.models.parts.tails import NO_MEAN, queueing_tails
from mcq.models.polling import theory as polling_theory
from mcq.models.polling.kernel import CustomerKernel, EventKernel, FromTimeZero, Rules
from mcq.models.polling.many_queues import ManyQueuesKernel
from mcq.models.polling.metrics import TIMING, for_many_queues, polling_metrics
from mcq.models.polling.scales import memory_in_laps, relaxation_time
from mcq.models.polling.system import PolledQueue, PollingSystem
from mcq.schema.settings import Settings
from mcq.schema.spec import TableLike
from mcq.stats.timing import Timing

MAX_EMPTY_LAPS = 100_000  # per customer, where they cannot be skipped
_FEW_LAPS = 8  # between arrivals; so few are not worth skipping
_MANY_QUEUES = 16  # from here on, tables are quicker than a step that touches every queue
_LONGEST_REACH = 8
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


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

    @property
    def _many_queues(self) -> bool:
        """Whether the steady state runs on `ManyQueuesKernel`, which skips no random laps."""
        if len(self.queues) < _MANY_QUEUES or any(q.arrival.is_process for q in self.queues):
            return False
        return not self._random_switchovers or self.rate * self.lap >= 1 / _FEW_LAPS

    def _polls(self) -> float:
        """The switchovers per customer."""
        arrivals = self.rate * self.lap
        return len(self.queues) * max(1 - self.load, 0) / arrivals if arrivals > 0 else 0.0

    def _reach(self) -> int:
        """How many random switchovers a step of `ManyQueuesKernel` may take."""
        if not self._random_switchovers:
            return 0
        return size_class(math.ceil(min(self._polls(), _LONGEST_REACH)), smallest=2)

    def inputs(self) -> Mapping[str, Input]:
        if not self._many_queues:
            return self.transient_inputs()
        menus = self._menus()
        found = menus["arrival"].inputs("arrival") | menus["service"].inputs("service")
        for hop in range(self._reach()):
            found |= menus["switchover"].inputs(f"switchover_{hop}")
        return found | self._coin()

    def transient_inputs(self) -> Mapping[str, Input]:
        found: dict[str, Input] = {
            "arrival": OneOf([queue.arrival for queue in self.queues]),
            "service": OneOf([queue.service for queue in self.queues]),
        }
        if self._random_switchovers:
            found["switchover"] = [queue.switchover for queue in self.queues]
        return found | self._coin()

    def _coin(self) -> dict[str, Input]:
        return {"coin": Uniforms()} if any(queue.p is not None for queue in self.queues) else {}

    def kernel(self, setup: Setup) -> Kernel:
        used = {queue.discipline for queue in self.queues}
        rules = Rules(
            self._random_switchovers,
            "gated" in used,
            "limited" in used,
            "bernoulli" in used,
            not all(queue.arrival.smooth for queue in self.queues),
        )
        if setup.transient:
            return FromTimeZero(CustomerKernel(rules)) if setup.timed else EventKernel(rules)
        spacings, departures = setup.wants("number_pmf"), setup.wants("departure")
        if not self._many_queues:
            return CustomerKernel(rules, spacings, departures)
        pickers = {name: menu.picker for name, menu in self._menus().items()}
        return ManyQueuesKernel(
            rules,
            len(self.queues),
            self._reach(),
            pickers["arrival"],
            pickers["service"],
            pickers.get("switchover"),
            spacings,
            departures,
        )

    def params(self, setup: Setup) -> Mapping[str, Any]:
        queues = self.queues
        *place, lap = accumulate((queue.switchover.mean for queue in queues), initial=0.0)
        shortest = min(lap or math.inf, *(queue.service.mean for queue in queues))
        # Without switchovers, a lap takes a power of two so small that it adds to no time.
        instant = math.ldexp(1, math.frexp(self.step_time())[1] - 80)
        stride = lap if 0 < lap < math.inf else instant
        tables: dict[str, Any] = {}
        if self._many_queues and not setup.transient:
            tables = {f"{name}s": menu.numbers for name, menu in self._menus().items()}
            tables |= {"place": as_table(np.array(place))}
            tables |= {"first_arrival": as_table(self._first_arrivals())}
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
            **tables,
        }

    def _menus(self) -> dict[str, LawMenu]:
        names = ["arrival", "service"] + ["switchover"] * self._random_switchovers
        return {name: law_menu(tuple(getattr(q, name) for q in self.queues)) for name in names}

    def _first_arrivals(self) -> np.ndarray:
        """Constant streams start in phase. The others are spread out, to be forgotten sooner."""
        means = np.array([queue.arrival.mean for queue in self.queues])
        spread = np.arange(1, len(means) + 1) * _GOLDEN_RATIO % 1
        return np.where([queue.arrival.variance > 0 for queue in self.queues], spread, 1) * means

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        found = polling_metrics(settings)
        if self._many_queues and not (settings.transient or settings.timed):
            return for_many_queues(found, len(self.queues))
        return found

    def timing(self) -> Timing:
        return TIMING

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
        if self._many_queues and (reach := self._reach()):
            return 1 / max(self._polls() / reach + 0.5, 1)
        return 1 / (1 + self._empty_laps())

    def step_cost(self, setup: Setup) -> float:
        if self._many_queues and not setup.transient:
            rows = len(self.queues) * setup.wants("number_pmf", "departure")
            return 12 + 2 * (self._reach() or math.log2(len(self.queues))) + rows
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

    def process_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return polling_theory.flow_balance(self)
