"""What reaches each station of a line: exactly where that is known, and otherwise roughly."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mcq.analytic import approximations, queues
from mcq.distributions import Deterministic, Distribution, Exponential, Gamma
from mcq.models.queue import theory as queue_theory
from mcq.models.queue.model import QueueStation
from mcq.models.rendezvous.model import Rendezvous
from mcq.models.station import vacation_of

_GUESSED_LOAD = 0.98  # the most that sizes are chosen for, where the rate is a guess
_MARGIN = 0.8  # how much of a guessed throughput can be relied on


class Flow(NamedTuple):
    station: QueueStation | Rendezvous  # with renewal arrivals that stand in for the real ones
    rate: float
    true_law: bool  # whether the stand-in is the real arrival process
    true_rate: bool
    least_rate: float  # a rate that the real one will not be below


def flows(arrival: Distribution, stations: Sequence[QueueStation | Rendezvous]) -> Iterator[Flow]:
    """Burke's theorem carries Poisson arrivals through M/M/c and M/G/∞, and no others."""
    law: Distribution | None = arrival
    rate, scv, true_rate = 1 / arrival.mean, min(arrival.squared_cv, 100), True
    least = rate
    for station in stations:
        service, servers, capacity = station.service, station.servers, station.capacity
        most, service_scv = servers / service.mean, min(service.squared_cv, 100)
        guess = rate if true_rate or capacity else min(rate, _GUESSED_LOAD * most)
        fed = station.model_copy(update={"arrival": law or Gamma(rate=guess, scv=max(scv, 0.01))})
        yield Flow(fed, rate, law is not None, true_rate, least)

        if capacity is not None:
            if law and (found := queue_theory.solve(law, service, servers, capacity)):
                rate = least = found[0].throughput
            else:
                spread = max((scv + service_scv) / 2, 0.25)
                places = int(servers + (capacity - servers) / spread)
                rate, least = (
                    queues.mmck(value, 1 / service.mean, int(servers), places).throughput
                    for value in (rate, least)
                )
                least, true_rate = least * _MARGIN / max(scv, 1), False
        law = None if law is None or capacity else _departures(law, station)
        if servers < math.inf:
            rate = min(rate, most)
            scv = approximations.departure_scv(rate / most, scv, service_scv, int(servers))


def _departures(arrival: Distribution, station: QueueStation | Rendezvous) -> Distribution | None:
    """The law of the times between departures, where they are a renewal process of a known law."""
    phases = (station.phase1, station.afterwork) if isinstance(station, Rendezvous) else ()
    if vacation_of(station) is not None:
        return None
    if arrival.variance == station.service.variance == 0:
        return Deterministic(mean=arrival.mean)
    plain = not phases or phases[1].mean == 0
    if arrival.memoryless and plain and (station.service.memoryless or station.servers == math.inf):
        return Exponential(mean=arrival.mean)
    return None
