"""Which theory applies to a polling system."""

import math
from collections.abc import Iterator

import numpy as np

from mcq.analytic import polling
from mcq.distributions.process import dispersion_of
from mcq.models.base import Theory, approx, exact
from mcq.models.polling.system import PollingSystem

MAX_SOLVED_QUEUES = 300
_LAW = "pseudo-conservation law"
_DELAYS = frozenset({"wait", "response", "number"})


def stations(model: PollingSystem) -> list[polling.Station]:
    """K-limited service becomes the Bernoulli schedule with K services a visit on average."""
    return [
        polling.Station(
            q.rate, q.service, q.switchover, 1 - 1 / q.most_per_visit, q.discipline == "gated"
        )
        for q in model.queues
    ]


def weights(model: PollingSystem) -> np.ndarray:
    if model.instability():
        return np.zeros(len(model.queues))
    if model.clockwork:
        return np.array([queue.load for queue in model.queues])
    return polling.conservation_weights(stations(model))


def rough_stay(model: PollingSystem) -> float:
    """The scale of the response time at the slowest queue."""
    queues, load, lap = model.queues, model.load, model.lap
    slack = min(1 - load - q.rate * lap / q.most_per_visit for q in queues)
    bursts = 1 + min(max(dispersion_of(q.arrival) for q in queues), 100)
    longest = max(
        law.mean * (1 + min(law.squared_cv, 100))
        for q in queues
        for law in (q.service, q.switchover)
    )
    return (lap + longest) * bursts / slack


def flow_balance(model: PollingSystem) -> Iterator[Theory]:
    """What holds under any laws and processes."""
    yield exact("throughput", [queue.rate for queue in model.queues], "flow balance")
    yield exact("utilization", [queue.load for queue in model.queues], "flow balance")
    yield exact("cycle_time", model.lap and polling.cycle_time(stations(model)), "flow balance")


def steady(model: PollingSystem, wanted: frozenset[str]) -> Iterator[Theory | str]:
    queues, system = model.queues, stations(model)
    rates = np.array([queue.rate for queue in queues])
    yield from flow_balance(model)
    if not all(
        q.arrival.memoryless and q.service.variance + q.switchover.variance < math.inf
        for q in queues
    ):
        return
    conserved = model.lap == 0 or all((queue.limit or 1) == 1 for queue in queues)
    if conserved:
        yield exact("weighted_wait", polling.conserved_sum(system), _LAW)
    else:
        yield approx("weighted_wait", polling.conserved_sum(system), f"{_LAW}, with p = 1 - 1/K")
    if not wanted & _DELAYS:
        return
    for found in _waits(model, system, conserved):
        yield found
        if isinstance(found, Theory):
            response = np.add(found.value, [queue.service.mean for queue in queues])
            yield found._replace(metric="response", value=response)
            yield found._replace(metric="number", value=rates * response)


def _waits(
    model: PollingSystem, system: list[polling.Station], conserved: bool
) -> Iterator[Theory | str]:
    first = system[0]
    if conserved and len(system) == 1 and not first.gated and model.lap > 0:
        wait = polling.vacation_wait(first.rate, first.service, first.switchover, first.p)
        yield exact("wait", [wait], "M/G/1 with Bernoulli vacations")
    elif conserved and all(_alike(first, other) for other in system):
        yield exact("wait", [polling.symmetric_wait(system)] * len(system), f"{_LAW} and symmetry")
    elif all(station.p == 1 for station in system):
        if len(system) > MAX_SOLVED_QUEUES:
            yield f"the exact waits are skipped beyond {MAX_SOLVED_QUEUES} unequal queues"
        else:
            yield exact("wait", polling.branching_waits(system), "buffer occupancy equations")
    if len(system) == 2:
        for order in (1, -1):
            favoured, other = system[::order]
            if other.p == 0 and not favoured.gated:
                waits = polling.oohara_waits(favoured, other)[::order]
                yield approx("wait", waits, "Oohara, Takahashi and Takenaka")
                break


def _alike(one: polling.Station, other: polling.Station) -> bool:
    laws = (one.service, one.switchover) == (other.service, other.switchover)
    return laws and (one.p, one.gated) == (other.p, other.gated) and one.rate == other.rate
