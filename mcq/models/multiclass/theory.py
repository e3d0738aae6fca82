"""Which theory applies to a station with several classes. A class that none covers gets NaN."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from mcq.analytic import priorities
from mcq.models.base import Theory, exact
from mcq.models.multiclass.system import PrioritySystem
from mcq.models.queue.model import Queue
from mcq.schema.settings import Settings

_OF_A_CLASS = (
    "wait",
    "response",
    "number",
    "utilization",
    "throughput",
    "loss",
    "abandonment",
    "service_level",
)


def named(classes: np.ndarray) -> str:
    """The first class that a mask holds."""
    return f"class {int(classes.argmax())}"


def steady(
    model: PrioritySystem, settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory | str]:
    if (starved := model.starved).any():
        numbers = ", ".join(map(str, np.flatnonzero(starved)))
        yield (
            f"the load leaves no steady state for class {numbers}, whose values are NaN, as are "
            "the departure metrics; the other classes are not affected"
        )
    found = {each.metric: each for each in (*_flow_balance(model), *_delays(model))}
    for alone in _as_a_queue(model, lambda queue: queue.theory(settings, wanted)):
        known = found.get(alone.metric)
        if known is None or np.isnan(np.asarray(known.value)).all():
            found[alone.metric] = alone
    for each in found.values():
        if not np.isnan(np.asarray(each.value)).all():
            yield each


def in_time(model: PrioritySystem, settings: Settings, wanted: frozenset[str]) -> Iterator[Theory]:
    if len(model.classes) == 1:
        plain = not (settings.timed or model.processes() or model.shifts)
        ask = Queue.transient_theory if plain else Queue.timed_theory
        yield from _as_a_queue(model, lambda queue: ask(queue, settings, wanted))


def _as_a_queue(
    model: PrioritySystem, theory: Callable[[Queue], Iterable[Theory | str]]
) -> Iterator[Theory]:
    """A class that is alone, or alone at the top with preemption, never notices any other."""
    top, count = model.ranks == 0, len(model.classes)
    if count > 1 and not (model.preemptive and top.sum() == 1 and model.capacity is None):
        return
    own = model.classes[top.argmax()]
    laws = {"arrival": own.arrival, "service": own.service, "patience": own.patience}
    for found in theory(
        Queue.model_construct(**laws, servers=model.servers, capacity=model.capacity)
    ):
        if not isinstance(found, Theory) or "_by_size" in found.metric:
            continue
        if found.metric.startswith(_OF_A_CLASS):
            rows = np.full((count, *np.shape(found.value)), math.nan)
            rows[top] = found.value
            yield found._replace(value=rows)
        elif count == 1:
            yield found


def _flow_balance(model: PrioritySystem) -> Iterator[Theory]:
    all_served = model.patient & ~model.starved & ~model.at_risk & (model.capacity is None)
    for name, values in (("throughput", model.rates), ("utilization", model.loads)):
        yield exact(name, np.where(all_served, values, math.nan), "flow balance")
    never = {"abandonment": model.patient, "loss": model.capacity is None}
    for name, holds in never.items():
        yield exact(name, np.where(holds & ~model.starved, 0, math.nan), "flow balance")


def _delays(model: PrioritySystem) -> Iterator[Theory]:
    services = [each.service for each in model.classes]
    poisson = all(each.arrival.memoryless for each in model.classes)
    if not (poisson and model.patient.all()) or model.capacity or model.shifts:
        return
    servers, order = int(model.most_servers), (model.ranks, model.preemptive)
    if servers == 1:
        delays, method = priorities.mg1(model.rates, services, *order), "Cobham"
        if not model.preemptive:
            conserved = priorities.conserved_sum(model.rates, services)
            yield exact("weighted_wait", conserved, "the conservation law")
    elif all(law.memoryless and law.mean == services[0].mean for law in services):
        delays = priorities.mmc(model.rates, 1 / services[0].mean, servers, *order)
        method = "M/M/c with priorities"
    else:
        return
    yield exact("wait", delays.wait, method)
    yield exact("response", delays.response, method)
    yield exact("number", model.rates * delays.response, method)
