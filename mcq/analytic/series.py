"""Stations in series. A station is a `Queue` or a `Rendezvous` without arrivals of its own."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcq.analytic import approximations
from mcq.analytic._stations import RendezvousStation, Station
from mcq.analytic.inversion import invert_laplace
from mcq.analytic.queues import require_stable
from mcq.analytic.rendezvous import Server, residual_life

__all__ = ["Stage", "as_if_poisson", "markovian_tail", "qna"]


class Stage(NamedTuple):
    wait: float
    response: float
    departure_scv: float


def as_if_poisson(arrival_rate: float, stations: Sequence[RendezvousStation]) -> list[Stage]:
    """Le Ny and Woodside's approximation: each rendezvous server is given Poisson arrivals.

    It is exact at the first, and good where the two phases together are exponential.
    """
    servers = (Server.of(station, arrival_rate) for station in stations)
    return [Stage(server.wait, server.response, server.departure_scv) for server in servers]


def qna(arrival_rate: float, arrival_scv: float, stations: Sequence[Station]) -> list[Stage]:
    """Whitt, "The queueing network analyzer", up to the first station of bounded room.

    Each station is given renewal arrivals with the scv that the one before it passes on. A
    rendezvous server passes on its exact scv for Poisson arrivals, plus Whitt's term for the
    difference from them; without a second phase, that is his formula.
    """
    stages = []
    for station in stations:
        if station.capacity is not None:
            break
        service, load = station.service, arrival_rate * station.service.mean / station.servers
        if station.servers == math.inf:
            stages.append(Stage(0.0, service.mean, arrival_scv))
            continue
        require_stable(load)
        given, servers = (load, service.mean, arrival_scv, service.squared_cv), int(station.servers)
        if servers == 1 and arrival_scv < 1:
            wait = approximations.kraemer_langenbach_belz(*given)
        else:
            wait = approximations.allen_cunneen(*given, servers)
        stay = service.mean
        if isinstance(station, RendezvousStation):
            server = Server.of(station, arrival_rate)
            wait += residual_life(server.vacation) if server.vacation else 0
            stay, scv = server.phase1.mean, server.departure_scv + (1 - load**2) * (arrival_scv - 1)
        else:
            scv = approximations.departure_scv(load, arrival_scv, service.squared_cv, servers)
        arrival_scv = max(scv, 0)
        stages.append(Stage(wait, wait + stay, arrival_scv))
    return stages


def markovian_tail(arrival_rate: float, service_rates: Sequence[float], t: float) -> float:
    """P(time through M/M/1 stations in series > t).

    A customer's stays are independent and exponential: Reich, "Waiting times when queues are in
    tandem".
    """
    require_stable(arrival_rate / min(service_rates))
    spare = np.array(service_rates) - arrival_rate

    def transform(s: np.ndarray) -> np.ndarray:
        return (1 - np.prod(spare / (spare + s[..., None]), axis=-1)) / s

    return float(invert_laplace(transform, t).clip(0, 1)) if t > 0 else 1.0
