"""Orders of service other than first come, first served."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator

from mcq.analytic import busy_periods, disciplines, queues
from mcq.distributions import Distribution, Exponential
from mcq.distributions.process import dispersion_of
from mcq.engine.protocol import Kernel
from mcq.engine.tables import size_class
from mcq.errors import InputError, brief
from mcq.metrics import Metric, delay_metrics, number_metrics
from mcq.models.base import SATURATED, Setup, Theory, exact
from mcq.models.parts.flow_metrics import throughput, utilization
from mcq.models.parts.shifts import Shifts
from mcq.models.queue import theory as queue_theory
from mcq.models.queue.jobs import MAX_SLOTS
from mcq.models.queue.plain import Plain, station_metrics
from mcq.models.queue.preemptive import PreemptiveKernel
from mcq.models.queue.reordering import ReorderingKernel
from mcq.models.queue.sizes import BY_SIZE, Sizes
from mcq.schema.settings import Settings
from mcq.stats.timing import Tally, Timing

_RARE = 24  # the jobs get so many slots that they outgrow them with a chance of about exp(-_RARE)
_FEWEST_SLOTS, _TRANSIENT_SLOTS = 64, 256
_FLOWS = ("utilization", "throughput", "loss")
_MEANS = ("wait", "response", "number")
_LAWS = {"wait_tail", "wait_quantile", "response_tail", "response_quantile"}


@dataclass(frozen=True)
class _Reordered(Plain):
    """What the disciplines share. Their kernels take an event a step."""

    blind: ClassVar[bool] = True  # whether the order owes nothing to the sizes
    # How far the queue reaches beside that of first come, first served.
    reach: ClassVar[float] = 1.0

    def _remaining_times(self) -> None:
        return None

    def _waiting_slots(self, setup: Setup, variability: float, in_service: float = 0) -> int:
        """Enough for the jobs who wait, and for so many `in_service`."""
        load, needed = self.offered / self.servers, _TRANSIENT_SLOTS if setup.transient else 0.0
        if 0 < load < SATURATED:
            steady = self.reach * _RARE * min(max(variability / 2, 1), 4) / -math.log(load)
            needed = min(needed, steady) if setup.transient else steady
        needed = (needed + setup.initial_counts(1, self.capacity or MAX_SLOTS // 2)[0]) * setup.room
        if self.capacity is not None:
            most = self.capacity - self.servers
            needed = min(needed, most) if load < SATURATED else most
        slots = size_class(math.ceil(min(needed + in_service, MAX_SLOTS)) + 1, 2, _FEWEST_SLOTS)
        return min(slots, MAX_SLOTS)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        return {**super().params(setup), "capacity": self.capacity or np.iinfo(np.int32).max}

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        return {
            **station_metrics(settings, self.capacity is not None, known_rate=False),
            **number_metrics(settings, "number"),
            "utilization": utilization(busy=("busy", "time")),
            "throughput": throughput("departed"),
        }

    def timing(self) -> Timing:
        arrived = ("-age",)
        return Timing(
            dict.fromkeys(super().timing().customers, arrived),
            {"departed": ()},
            entering=(Tally("joined"),),
            leaving=(Tally("admitted", arrived),),
        )

    def pace(self) -> float:
        return 0.5

    def step_time(self) -> float:
        return super().step_time() * self.pace()

    def step_cost(self, setup: Setup) -> float:
        return 12.0

    @property
    def _single(self) -> bool:
        return self.servers == 1 and self.capacity is None

    def _as_in_fifo(
        self, names: tuple[str, ...], settings: Settings, wanted: frozenset[str]
    ) -> Iterator[Theory]:
        """The exact values of first come, first served for the metrics that start with `names`."""
        same = frozenset(name for name in wanted if name.startswith(names))
        for found in Plain.theory(self, settings, same):
            if isinstance(found, Theory) and found.is_exact and found.metric in same:
                yield found

    def _whatever_the_order(self, settings: Settings, wanted: frozenset[str]) -> Iterator[Theory]:
        if self.capacity is None:  # one server's busy periods depend on the work alone
            names = (*_FLOWS, "abandonment", *["busy_period"] * self._single)
            yield from self._as_in_fifo(names, settings, wanted)

    def _by_size(
        self,
        waits_of: Callable[[float, np.ndarray, np.ndarray], np.ndarray],
        method: str,
        settings: Settings,
        wanted: frozenset[str],
    ) -> Iterator[Theory]:
        """M/G/1, from `waits_of(arrival_rate, sizes, chances)`: the mean wait at each size."""
        yield from self._whatever_the_order(settings, wanted)
        if not (self._single and self.arrival.memoryless) or wanted.isdisjoint(_MEANS + BY_SIZE):
            return
        if sizes := Sizes.of(self.service, settings):
            waits = waits_of(1 / self.arrival.mean, sizes.values, sizes.chances)
            wait = sizes.chances @ waits
            means = wait, wait + self.service.mean, (wait + self.service.mean) / self.arrival.mean
            yield from (exact(name, mean, method) for name, mean in zip(_MEANS, means, strict=True))
            yield from sizes.theory(waits, method, not self._small_jobs_wait)

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        """With exponential service, an order that is blind to sizes leaves the number as it is."""
        return super().transient_theory(settings, wanted) if self.blind else ()

    def timed_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        for found in super().timed_theory(settings, frozenset()) if self.blind else ():
            if isinstance(found, Theory) and found.metric.startswith(("number", *_FLOWS)):
                yield found


@dataclass(frozen=True)
class Lifo(_Reordered):
    """The latest to come is the next to be served. No service is interrupted."""

    def kernel(self, setup: Setup) -> Kernel:
        variability = dispersion_of(self.arrival) + self.service.squared_cv
        slots = size_class(int(self.servers) + 1), self._waiting_slots(setup, variability)
        return ReorderingKernel(
            not self.blind, *slots, bool(setup.initial), setup.wants("busy_period")
        )

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        """Only the laws of the wait and of the response differ from first come, first served."""
        same = wanted - _LAWS - {"service_level"}
        yield from (
            one
            for one in super().theory(settings, same)
            if isinstance(one, str) or one.metric in same
        )
        if not self.arrival.memoryless or self.capacity is not None:
            return
        rate, servers, tail = 1 / self.arrival.mean, int(self.servers), None
        if self.service.memoryless:  # while all are busy, they are as one quicker server
            delayed, joint = (
                queues.erlang_c(servers, self.offered),
                Exponential(mean=self.service.mean / servers),
            )
            tail = lambda t: delayed * busy_periods.mg1_tail(rate, joint, t)  # noqa: E731
        elif servers == 1 and self.service.smooth:
            tail = partial(disciplines.lifo_wait_tail, rate, self.service)
        if tail is not None:
            yield from queue_theory.law_of(
                "wait", tail, self.service.mean, "LIFO", settings, wanted
            )
            if "service_level" in wanted:
                yield exact("service_level", [1 - tail(t) for t in settings.thresholds], "LIFO")


@dataclass(frozen=True)
class Sjf(Lifo):
    """The shortest job is the next to be served. No service is interrupted."""

    blind: ClassVar[bool] = False
    reach: ClassVar[float] = 0.5

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        waits_of = partial(disciplines.sjf_wait, second_moment=self.service.moment(2))
        return self._by_size(waits_of, "Phipps", settings, wanted)


@dataclass(frozen=True)
class ProcessorSharing(_Reordered):
    """All who are present share the servers equally, but none gets more than one."""

    @property
    def _small_jobs_wait(self) -> bool:
        return False

    def kernel(self, setup: Setup) -> Kernel:
        followed = setup.timed or setup.traced or setup.wants("wait_", "response_", *BY_SIZE)
        single_events = setup.transient or setup.timed or setup.wants("number_pmf")
        return PreemptiveKernel(
            shared=self.blind,
            slots=self._waiting_slots(setup, dispersion_of(self.arrival) + 1, self.servers),
            followed=followed,
            paired=not single_events and self.capacity is None,
            preloaded=bool(setup.initial),
            periods=setup.wants("busy_period"),
        )

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        """A service has no one start, and so there is no `service_level`."""
        found = {
            **super().metrics(settings),
            **delay_metrics(settings, "wait", "admitted", about="response less the size"),
        }
        return {name: metric for name, metric in found.items() if name != "service_level"}

    def wait_tail_index(self) -> float:
        """A long job holds up nobody for long, so the wait has no heavier tail than the size."""
        return math.inf

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        """With Poisson arrivals the law of the sizes matters through its mean alone.

        Kelly, "Reversibility and Stochastic Networks", on symmetric queues. A job's mean response
        is then in proportion to its size.
        """
        yield from self._whatever_the_order(settings, wanted)
        if not (self.arrival.memoryless or self.service.memoryless):
            return
        like = replace(self, service=Exponential(mean=self.service.mean))
        names = (*_MEANS, *_FLOWS, "abandonment", *["busy_period"] * self.service.memoryless)
        if self.capacity is None or self.service.memoryless:
            names += ("departure",)
        same, method = (wanted | {"wait"}) - _LAWS - set(BY_SIZE), "processor sharing"
        by_size = self.arrival.memoryless and not wanted.isdisjoint(BY_SIZE)
        for found in like._as_in_fifo(names, settings, same):
            yield found._replace(method=method)
            if found.metric == "wait" and by_size and (sizes := Sizes.of(self.service, settings)):
                waits = sizes.values / self.service.mean * found.value
                yield from sizes.theory(waits, method, preemptive=True)


@dataclass(frozen=True)
class Srpt(ProcessorSharing):
    """The job with the least work left is served. One that is interrupted resumes later."""

    blind: ClassVar[bool] = False
    reach: ClassVar[float] = 0.5

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return self._by_size(disciplines.srpt_wait, "Schrage and Miller", settings, wanted)


DISCIPLINES = {"lifo": Lifo, "ps": ProcessorSharing, "sjf": Sjf, "srpt": Srpt}


def _known(name: Any) -> Any:
    if name not in (names := ("fifo", *DISCIPLINES)):
        raise InputError(f"{brief(name)} is not a discipline; use one of: {', '.join(names)}.")
    return name


Discipline = Annotated[Literal["fifo", "lifo", "ps", "sjf", "srpt"], BeforeValidator(_known)]


def check_discipline(name: str, servers: float | Shifts, patience: Distribution | None) -> None:
    """Refuse what does not combine with it."""
    if name == "fifo":
        return
    if patience is not None or isinstance(servers, Shifts):
        other = "shifts" if patience is None else "`patience`"
        raise InputError(
            f'{name!r} does not combine with {other}; use "fifo", or remove that.', "discipline"
        )
    if name == "srpt" and 1 < servers < math.inf:
        raise InputError(
            f'\'srpt\' is for one server, not {servers}; use "sjf" or "ps".', "discipline"
        )
