"""The theory of a queue whose inputs are phase-type laws, or processes."""

import math
from collections.abc import Iterator

import numpy as np

from mcq.analytic import matrix_queue, robust
from mcq.analytic.matrix_queue import MatrixQueue
from mcq.arrivals import dispersion
from mcq.distributions import Distribution
from mcq.distributions.process import dispersion_of
from mcq.models.base import SATURATED, Theory, approx
from mcq.models.parts import departure_theory
from mcq.schema.settings import Settings

MATRIX_GEOMETRIC = "matrix-geometric MAP/PH/c"
ROBUST = "Whitt and You's robust queueing"


def as_chain(
    arrival: Distribution, service: Distribution, servers: float, capacity: int | None
) -> MatrixQueue | None:
    """The queue's Markov chain, if it has one that is small enough."""
    if servers == math.inf or (
        capacity is None and service.mean >= SATURATED * servers * arrival.mean
    ):
        return None
    process, phases = arrival.markovian(), service.phases()
    if process and phases and matrix_queue.affordable(process, phases, int(servers), capacity):
        return MatrixQueue(process, phases, int(servers), capacity)
    return None


def departures(
    arrival: Distribution,
    service: Distribution,
    servers: float,
    capacity: int | None,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory]:
    queue = as_chain(arrival, service, servers, capacity)
    if queue and (chain := queue.departures()):
        yield from departure_theory.from_chain(
            chain, queue.solution().departure_scv or 0, settings, wanted, MATRIX_GEOMETRIC
        )


def approximations(
    arrival: Distribution, service: Distribution, settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory]:
    """For one server with unbounded room, from the dispersion of the arrivals in all windows."""
    load, limits = service.mean / arrival.mean, (dispersion_of(arrival), service.squared_cv)
    if service.is_process or load >= SATURATED or not 0 < sum(limits) < math.inf:
        return

    def arrivals(windows: np.ndarray) -> np.ndarray:
        return np.nan_to_num(dispersion(arrival, windows), nan=limits[0])

    if wanted & {"wait", "response", "number"}:
        wait = robust.wait(arrivals(robust.WINDOWS), load, service.mean, limits[1])
        yield approx("wait", wait, ROBUST)
        yield approx("response", wait + service.mean, ROBUST)
        yield approx("number", (wait + service.mean) / arrival.mean, ROBUST)
    if departure_theory.COUNTS in wanted:
        windows = np.array(settings.windows_of_time)
        indices = arrivals(windows), dispersion(service, windows)
        yield approx(
            departure_theory.COUNTS,
            robust.departure_dispersion(windows, *indices, load, limits),
            ROBUST,
        )
