"""How the dispersion of the arrivals travels down a line of single servers."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mcq.analytic import robust
from mcq.arrivals import dispersion
from mcq.distributions.process import dispersion_of
from mcq.models.base import SATURATED, Theory, approx, exact
from mcq.models.parts.departure_theory import COUNTS, INTERVALS
from mcq.models.queue.model import Queue
from mcq.models.tandem.flows import Flow
from mcq.schema.settings import Settings
from mcq.stats.departures import LIMIT

METHOD = "Whitt and You's network approximation"


def robust_line(
    flows: Sequence[Flow], settings: Settings, wanted: frozenset[str]
) -> Iterator[tuple[int, Theory]]:
    """By station, up to the first that is no plain single server with unbounded room."""
    arrival = flows[0].station.arrival
    assert arrival is not None
    limit, asked = dispersion_of(arrival), np.array(settings.windows_of_time)
    waits = bool(wanted & {"wait", "response", "number"})
    windows = np.append(asked, robust.WINDOWS[: len(robust.WINDOWS) * waits])
    if not (waits or wanted & {COUNTS, INTERVALS, LIMIT}) or limit == math.inf:
        return
    index = np.nan_to_num(dispersion(arrival, windows), nan=limit)
    for i, flow in enumerate(flows):
        station, service = flow.station, flow.station.service
        load = service.mean / arrival.mean
        plain = isinstance(station, Queue) and (station.servers, station.capacity) == (1, None)
        if not plain or load >= SATURATED or not 0 < limit + service.squared_cv < math.inf:
            return
        if waits:
            wait = robust.wait(index[len(asked) :], load, service.mean, service.squared_cv)
            yield i, approx("wait", wait, METHOD)
            yield i, approx("response", wait + service.mean, METHOD)
            yield i, approx("number", (wait + service.mean) / arrival.mean, METHOD)
        index = robust.departure_dispersion(
            windows, index, dispersion(service, windows), load, (limit, service.squared_cv)
        )
        yield i, approx(COUNTS, index[: len(asked)], METHOD)
        yield (
            i,
            approx(
                INTERVALS,
                np.where(asked >= robust.FLUID_WINDOW, index[: len(asked)], np.nan),
                METHOD,
            ),
        )
        if arrival.dist != "trace" and service.tail_index > 3:
            yield i, exact(LIMIT, limit, "the arrivals' own limit")
