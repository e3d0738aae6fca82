"""Open networks with capacities: an estimate of their flows, and the exact chain of small ones."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from mcq.analytic import networks
from mcq.analytic.stationary import explore, stationary
from mcq.models.parts.network.model import solve_traffic
from mcq.models.parts.network.routing import Routing, with_exits
from mcq.models.parts.network.station import Station

MAX_STATES = 5000  # of the exact chain; it then takes about a second
_MOST_ROUNDS = 60
_MOST_LEVELS = 100_000  # more room than this loses no fewer
Counts = tuple[int, ...]


@lru_cache(maxsize=256)
def thinned_flows(
    routing: Routing,
    arrival_rates: tuple[float, ...],
    limits: tuple[tuple[networks.Node, int | None], ...],
) -> tuple[np.ndarray, np.ndarray]:
    """The flows that come to each station, and that it admits, if each were M/M/c/K.

    `limits` has each station's node and capacity. This only sizes runs and warns of overloads.
    """
    coming, moves = solve_traffic(routing, arrival_rates), with_exits(routing)[:, :-1]
    shares = np.ones(len(limits))
    for _ in range(_MOST_ROUNDS):
        found = [_admitted(flow, *limit) for flow, limit in zip(coming, limits, strict=True)]
        if np.allclose(found, shares, rtol=1e-4, atol=0):
            break
        shares = np.sqrt(shares * found)  # half a step, since a whole one can swing to and fro
        coming = networks.traffic(arrival_rates, moves * shares[:, None])
    return coming, coming * shares


def _admitted(flow: float, node: networks.Node, capacity: int | None) -> float:
    if capacity is None or not flow or node.mean == math.inf:
        return 1.0
    logs = np.append(0, np.log(flow / node.rates(min(capacity, _MOST_LEVELS))).cumsum())
    return float(special.softmax(logs)[:-1].sum())


def bounded_network(
    stations: Sequence[Station], routing: Routing, used: np.ndarray, levels: int
) -> dict[str, np.ndarray]:
    """Exact values for the exponential stations with a capacity that only such stations feed.

    Other stations get NaN, and there is nothing if the chain is too large. If the chain holds
    every capacity, `lost` is the rate of all losses and `turned_away` that of losses on entry.
    """
    bounded = used & [station.capacity is not None for station in stations]
    markovian = [
        s.service.memoryless and (s.arrival is None or s.arrival.memoryless) for s in stations
    ]
    members = np.flatnonzero(
        used & ~((used & ~(bounded & markovian)) @ networks.reachable(routing))
    )
    own = [stations[i] for i in members.tolist()]
    room = [station.capacity or 0 for station in own]
    if not own or math.prod(places + 1 for places in room) > MAX_STATES:
        return {}
    chances = with_exits(routing)[np.ix_(members, members)]
    outside = np.array([0 if s.arrival is None else 1 / s.arrival.mean for s in own])
    service = [np.append(0, s.node.rates(places)) for s, places in zip(own, room, strict=True)]

    def joined(state: Counts, station: int) -> Counts:
        return (*state[:station], min(state[station] + 1, room[station]), *state[station + 1 :])

    def moves(state: Counts) -> Iterator[tuple[Counts, float]]:
        for i, count in enumerate(state):
            yield joined(state, i), outside[i]
            if count:
                fewer, rate = (*state[:i], count - 1, *state[i + 1 :]), service[i][count]
                yield fewer, rate * (1 - chances[i].sum())
                yield from ((joined(fewer, j), rate * chances[i, j]) for j in range(len(state)))

    states, rates = explore((0,) * len(own), moves)
    law, counts = stationary(rates), np.array(states)
    completing = np.transpose([rate[count] for rate, count in zip(service, counts.T, strict=True)])
    servers, full = np.array([station.servers for station in own]), counts == room
    from_others = completing @ (chances - np.diag(chances.diagonal()))
    throughput, lost = law @ completing, law @ (full * (outside + from_others))
    busy, number = law @ np.minimum(counts, servers), law @ counts

    def histogram(values: np.ndarray) -> np.ndarray:
        return np.bincount(values, law, levels)[:levels]

    def by_station(values: np.ndarray) -> np.ndarray:
        spread = np.full((len(stations), *values.shape[1:]), math.nan)
        spread[members] = values
        return spread

    found = {
        "throughput": by_station(throughput),
        "loss": by_station(lost / (lost + throughput)),
        "number": by_station(number),
        "response": by_station(number / throughput),
        "wait": by_station(law @ np.maximum(counts - servers, 0) / throughput),
        "utilization": by_station(busy / servers),
        "number_pmf": by_station(np.array([histogram(column) for column in counts.T])),
    }
    if len(members) == bounded.sum():
        found |= {"lost": lost.sum(), "turned_away": law @ full @ outside}
    if len(members) == used.sum():
        found["network_number_pmf"] = histogram(counts.sum(1))
    return found
