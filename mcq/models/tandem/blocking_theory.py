"""What is known of a line with `blocking` or `saturated`: its flows, its stability, its chain."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcq.analytic import blocking
from mcq.distributions import Distribution
from mcq.metrics import DEFAULT_LEVELS
from mcq.models.base import Theory, exact
from mcq.models.parts.chain_limits import fitted
from mcq.models.parts.ties import constant, overloaded
from mcq.models.queue.model import QueueStation
from mcq.schema.settings import Settings

_CHAIN = "the line's Markov chain"
_NEGLIGIBLE = 1e-10  # the share of time at the level where a first, unbounded queue is cut off
Stations = Sequence[QueueStation]


class Rate(NamedTuple):
    """Bounds on a flow of customers."""

    least: float
    most: float


class Section(NamedTuple):
    """A station that is never full, with those after it that can hold it up."""

    first: int
    stations: Stations
    inflow: Rate  # infinite if it is saturated
    limit: Rate  # what it passes when it always has work

    @property
    def queues_without_bound(self) -> bool:
        return self.stations[0].capacity is None and self.inflow.least < math.inf


def sections(arrival: Distribution | None, stations: Stations, blocks: bool) -> Iterator[Section]:
    """`arrival` is None in a saturated line."""
    firsts = [i for i, own in enumerate(stations) if not (i and blocks and own.capacity)]
    inflow = Rate(*[1 / arrival.mean if arrival else math.inf] * 2)
    for first, end in pairwise([*firsts, len(stations)]):
        own = stations[first:end]
        section = Section(first, own, inflow, _limit(own))
        yield section
        if inflow.least == math.inf:
            inflow = section.limit
        elif not section.queues_without_bound:
            inflow = Rate(0.0, min(inflow.most, section.limit.most))
            if (
                first == 0
                and arrival
                and arrival.memoryless
                and (found := _chain(1 / arrival.mean, own, blocks))
            ):
                inflow = Rate(*[found.throughput[-1]] * 2)


def _limit(stations: Stations) -> Rate:
    slowest = min(own.servers / own.service.mean for own in stations)
    if len(stations) == 1 or all(constant(own.service) for own in stations):
        return Rate(slowest, slowest)
    if stations[0].servers < math.inf and (found := _chain(None, stations, True)):
        return Rate(*[found.throughput[-1]] * 2)
    return Rate(1 / sum(own.service.mean for own in stations), slowest)


def _chain(
    rate: float | None, stations: Stations, blocks: bool, first_room: int = 0
) -> blocking.Solution | None:
    """None unless it is exponential and small. `first_room` stands for unbounded room."""
    stages = tuple(
        blocking.Stage(1 / s.service.mean, s.servers, s.capacity or first_room) for s in stations
    )
    if not all(own.service.memoryless for own in stations):
        return None
    if rate is None:
        stages = (stages[0]._replace(capacity=int(stages[0].servers)), *stages[1:])
    small = blocking.states(stages, rate is None) <= blocking.MAX_STATES
    return blocking.line(rate, stages, blocks) if small else None


def overload(found: Sequence[Section], laws: Sequence[Distribution]) -> str | None:
    """Why some queue is sure to grow without end."""
    for section in found:
        load = section.inflow.least / section.limit.most
        if section.queues_without_bound and overloaded(load, *laws):
            known = section.inflow.least == section.inflow.most and len(set(section.limit)) == 1
            held_up = "with the time that it is blocked, " if len(section.stations) > 1 else ""
            return (
                f"station {section.first} is overloaded: {held_up}the load is "
                f"{'' if known else 'at least '}{load:.6g}; bring it below 1, or give it a `capacity`"
            )
    return None


def steady(
    arrival: Distribution | None, stations: Stations, blocks: bool, settings: Settings
) -> Iterator[Theory]:
    found = list(sections(arrival, stations, blocks))
    rows = {
        name: np.full(len(stations), math.nan) for name in ("throughput", "utilization", "loss")
    }
    laws = [law for law in (arrival, *(own.service for own in stations)) if law]
    for section in found:
        flow = section.limit if section.inflow.least == math.inf else section.inflow
        if section.queues_without_bound and overloaded(flow.most / section.limit.least, *laws):
            break  # it may be, and then passes on less than it gets
        if flow.least == flow.most and (section.queues_without_bound or flow is section.limit):
            for i, own in enumerate(section.stations, section.first):
                rows["throughput"][i], rows["loss"][i] = flow.most, 0
                rows["utilization"][i] = flow.most * own.service.mean / own.servers
    solved = _solved(arrival, stations, blocks, found[0], settings)
    for name, values in solved.items():
        rows[name] = rows.get(name, np.full((len(stations), *values.shape[1:]), math.nan))
        rows[name][: len(values)] = values
    method = _CHAIN if solved else "flow balance"
    yield from (exact(name, values, method) for name, values in rows.items())
    yield exact("network_throughput", rows["throughput"][-1], method)
    yield exact("network_loss", abs(np.expm1(np.log1p(-rows["loss"]).sum())), method)
    if solved:
        yield exact("network_number", rows["number"].sum(), method)
        if not rows["loss"][1:].any():  # or else those who get through are no fair sample
            yield exact("network_response", rows["response"].sum(), method)


def _solved(
    arrival: Distribution | None,
    stations: Stations,
    blocks: bool,
    first: Section,
    settings: Settings,
) -> dict[str, np.ndarray]:
    """The values at the stations before any later one with unbounded room, which nothing holds up."""
    if arrival is not None and not arrival.memoryless:
        return {}
    end = next((i for i, own in enumerate(stations) if i and own.capacity is None), len(stations))
    own, rate, room = stations[:end], 1 / arrival.mean if arrival else None, 0
    while True:
        if first.queues_without_bound:
            room = 2 * room or 32
        if (found := _chain(rate, own, blocks, room)) is None:
            return {}
        if not room or found.loss[0] < _NEGLIGIBLE:
            break
    servers = np.array([station.servers for station in own])
    return {
        "throughput": found.throughput,
        "loss": np.append(0, found.loss[1:]) if room else found.loss,
        "utilization": found.busy / servers,
        "blocked": found.blocked / servers,
        "number": found.number,
        "number_pmf": fitted(found.number_pmf, settings.levels or DEFAULT_LEVELS),
        "wait": found.waiting / found.throughput,
        "response": found.number / found.throughput,
    }
