"""Which theory applies to a network. A station that none covers gets NaN."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numpy as np
from scipy import special

from mcq.analytic import networks, queues
from mcq.analytic.inversion import quantile
from mcq.distributions import Uniform
from mcq.metrics import DEFAULT_LEVELS
from mcq.models.base import SATURATED, Theory, exact
from mcq.models.parts.network.bounded import bounded_network
from mcq.models.parts.network.routing import Routing, with_exits
from mcq.models.parts.network.station import Station
from mcq.schema.settings import Settings

Tails = dict[str, Callable[[float], float] | None]
_MEANS = ("wait", "response", "number", "utilization", "throughput")
_MAX_TERMS = 1e8  # that convolution may sum: a few seconds
_MAX_MVA_POPULATION = 100_000
_MAX_OFFERED = 1e6
_LAWS = frozenset(f"{a}_{b}" for a in ("wait", "response") for b in ("tail", "quantile"))


def open_network(
    stations: Sequence[Station],
    routing: Routing,
    flows: np.ndarray,
    entering: float,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory | str]:
    """Product form holds at a station if it holds for all those that can send it customers."""
    nodes = [station.node for station in stations]
    reach = networks.reachable(routing)
    fits = np.array(
        [
            (s.service.memoryless or s.servers == math.inf or not flow)
            and (s.arrival is None or s.arrival.memoryless)
            and s.capacity is None
            and flow / node.top_rate < SATURATED
            and flow * node.mean / node.speeds[-1] < _MAX_OFFERED
            for s, node, flow in zip(stations, nodes, flows, strict=True)
        ]
    )
    covered = ~(~fits @ reach)
    solution = networks.jackson(flows * covered, nodes)
    method = "Jackson" if covered.all() else "Jackson where it holds, and flow balance"
    bounded = np.array([station.capacity is not None for station in stations]) & (flows > 0)
    whole = np.where(bounded @ reach, math.nan, flows)  # past a capacity, the flow is unknown
    lossy = bounded_network(stations, routing, flows > 0, settings.levels or DEFAULT_LEVELS)

    def completed(name: str, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(values), lossy.get(name, math.nan), values)

    throughput = completed("throughput", whole)
    leaving = throughput @ with_exits(routing)[:, -1] if bounded.any() else entering
    balance = {
        "throughput": throughput,
        "network_throughput": np.array(leaving),
        "network_loss": np.array(lossy.get("lost", math.nan) / entering if bounded.any() else 0.0),
        "loss": completed("loss", np.where(bounded | (flows == 0), math.nan, 0)),
    }
    if lossy:
        method = f"the chain of the stations with a capacity; {method}"
    yield from _some(balance, method if lossy else "traffic equations")

    known = _delays(stations, flows > 0, math.inf)
    known["number"] = known["response"] * whole
    known["utilization"] = np.array(
        [
            flow / node.top_rate if len(node.speeds) == 1 or node.servers == math.inf else math.nan
            for flow, node in zip(whole, nodes, strict=True)
        ]
    )
    means = {name: np.where(covered, getattr(solution, name), known[name]) for name in known}
    means = {name: completed(name, values) for name, values in means.items()}
    means["network_number"] = means["number"].sum()
    means["network_response"] = means["network_number"] / (entering - lossy.get("turned_away", 0))
    # Melamed, "Characterizations of Poisson traffic streams in Jackson queueing networks".
    on_loop = ((np.array(routing) > 0) & reach.T).any(1)
    means["departure_scv"] = np.where(covered & ~on_loop & (flows > 0), 1, math.nan)
    yield from _some(means, method)

    if solution.number_pmf and wanted & {"number_pmf", "network_number_pmf"}:
        laws = solution.number_pmf(settings.levels or DEFAULT_LEVELS)
        laws[~covered] = math.nan
        yield from _some({"number_pmf": completed("number_pmf", laws)}, method)
        if "network_number_pmf" in wanted and covered.all():
            total = reduce(lambda a, b: np.convolve(a, b)[: len(a)], laws)
            yield exact("network_number_pmf", total, "Jackson")
        elif "network_number_pmf" in lossy:
            yield exact("network_number_pmf", lossy["network_number_pmf"], method)
    if wanted & _LAWS:
        tails = [
            _open_tails(station, flow) if flow and holds else {}
            for station, flow, holds in zip(stations, flows, covered, strict=True)
        ]
        yield from _laws(tails, solution.response, settings, wanted)


def closed_network(
    stations: Sequence[Station],
    visits: np.ndarray,
    population: int,
    reference: int,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory | str]:
    used = [station for station, visit in zip(stations, visits, strict=True) if visit]
    if not all(s.service.memoryless or s.servers >= population for s in used):
        yield from _some(_delays(stations, visits > 0, population), "nobody waits")
        return
    in_step = not any(s.service.smooth or isinstance(s.service, Uniform) for s in used)
    if in_step and population > 1 and len(used) > 1:
        yield from _in_step(stations, visits / visits[reference], population, settings, wanted)
        return
    nodes = [station.node for station in stations]
    terms = population * sum(min(node.head, population) for node in nodes)
    if terms * math.log2(2 * len(nodes)) <= _MAX_TERMS:
        solution, method = networks.convolution(population, visits, nodes), "convolution"
    elif population <= _MAX_MVA_POPULATION and all(node.simple for node in nodes):
        solution, method = networks.mva(population, visits, nodes), "mean value analysis"
    else:
        yield f"the exact solution is skipped beyond {_MAX_TERMS:.0e} terms of convolution"
        return
    yield from _some({name: getattr(solution, name) for name in _MEANS}, method)
    yield exact("cycle_time", population / solution.throughput[reference], method)
    if solution.number_pmf is None:
        if wanted & {"number_pmf", *_LAWS}:
            yield f"exact laws are skipped beyond {_MAX_TERMS:.0e} terms of convolution"
        return
    if "number_pmf" in wanted:
        yield exact("number_pmf", solution.number_pmf(settings.levels or DEFAULT_LEVELS), method)
    if wanted & _LAWS:
        laws = solution.number_pmf(population + 1)
        tails = [
            _closed_tails(station, law) if visit else {}
            for station, law, visit in zip(stations, laws, visits, strict=True)
        ]
        yield from _laws(tails, solution.response, settings, wanted)


def _in_step(
    stations: Sequence[Station],
    visits: np.ndarray,
    population: int,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory | str]:
    """Delays whose times may lie on a lattice: jobs need never forget that they started together.

    The product form then fails. At constant speeds each job still goes its own way, so means hold.
    """
    if any("pmf" in name or name.startswith("departure") for name in wanted):
        yield (
            "with only constant or discrete delays, jobs may stay in step; the laws of number "
            "and of departures then depend on the start, and have no exact value"
        )
    known = _delays(stations, visits > 0, population)
    stays = np.where(visits > 0, known["response"], 0)
    cycle = visits @ stays
    known["throughput"] = population * visits / cycle
    known["number"] = known["throughput"] * stays
    known["utilization"] = known["number"] / [station.servers for station in stations]
    known["cycle_time"] = cycle
    yield from _some(known, "nobody waits")
    if wanted & _LAWS:
        tails = [
            _delay_tails(s) if visit else {} for s, visit in zip(stations, visits, strict=True)
        ]
        yield from _laws(tails, known["response"], settings, wanted)


def _some(values: dict[str, np.ndarray], method: str) -> Iterator[Theory]:
    for name, value in values.items():
        if not np.isnan(value).all():
            yield exact(name, value, method)


def _delays(stations: Sequence[Station], used: np.ndarray, most: float) -> dict[str, np.ndarray]:
    """What holds under any laws where there is a server for everyone."""
    free = used & [station.servers >= most for station in stations]
    stays = [s.service.mean / s.speeds[0] if len(s.speeds) == 1 else math.nan for s in stations]
    return {"wait": np.where(free, 0, math.nan), "response": np.where(free, stays, math.nan)}


def _open_tails(station: Station, flow: float) -> Tails:
    """An arriving customer finds the station in its steady state, also on a loop."""
    if station.servers == math.inf or len(station.speeds) > 1:
        return _delay_tails(station) if station.servers == math.inf else {}
    solution = queues.mmc(flow, station.speeds[0] / station.service.mean, int(station.servers))
    return {"wait": solution.wait_tail, "response": solution.response_tail}


def _delay_tails(station: Station) -> Tails:
    rate = station.speeds[0] / station.service.mean
    known = station.service.memoryless and len(station.speeds) == 1
    return {"wait": lambda t: 0.0, "response": (lambda t: math.exp(-rate * t)) if known else None}


def _closed_tails(station: Station, law: np.ndarray) -> Tails:
    """Jobs find n others as often as they leave n behind."""
    population = len(law) - 1
    if station.servers >= population or len(station.speeds) > 1:
        return _delay_tails(station) if station.servers >= population else {}
    found = law[1:] * station.node.rates(population)
    found, servers, rate = found / found.sum(), int(station.servers), station.node.top_rate
    stages = np.arange(1, population + 1)

    def wait(t: float) -> float:
        return found[servers:] @ special.gammaincc(stages[:-servers], rate * t)

    def response(t: float) -> float:
        return found @ special.gammaincc(stages, rate * t)

    return {"wait": wait, "response": response if servers == 1 else None}


def _laws(
    tails: Sequence[Tails], scales: np.ndarray, settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory]:
    for metric in sorted(wanted & _LAWS):
        name, _, form = metric.partition("_")
        places = settings.thresholds if form == "tail" else settings.quantiles
        values = np.full((len(tails), len(places)), math.nan)
        for i, own in enumerate(tails):
            if tail := own.get(name):
                values[i] = [
                    tail(x) if form == "tail" else quantile(tail, x, scales[i]) for x in places
                ]
        yield from _some({metric: values}, "arrival theorem")
