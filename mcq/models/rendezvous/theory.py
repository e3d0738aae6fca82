"""Which theory applies to a rendezvous server."""

import math
from collections.abc import Iterator

import numpy as np

from mcq.analytic._stations import RendezvousStation
from mcq.analytic.inversion import quantile
from mcq.analytic.rendezvous import Server, residual_life
from mcq.analytic.series import qna
from mcq.distributions import Distribution
from mcq.metrics import DEFAULT_LEVELS
from mcq.models.base import SATURATED, Theory, approx, exact
from mcq.models.parts import departure_theory
from mcq.models.queue import theory as queue_theory
from mcq.models.queue.model import Queue
from mcq.schema.settings import Settings

SOURCE = "Le Ny and Woodside"


def steady(
    station: RendezvousStation, arrival: Distribution, settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory | str]:
    rate = 1 / arrival.mean
    yield exact("throughput", rate, "flow balance")
    yield exact("utilization", rate * station.service.mean, "flow balance")
    if station.vacation is None and 0 in (station.phase2.mean, station.phase2_probability):
        yield from Queue(arrival=arrival, service=station.phase1).theory(settings, wanted)
    if arrival.memoryless:
        yield from _poisson(Server.of(station, rate), settings, wanted)
    else:
        yield from _renewal(station, arrival, settings)


def _poisson(server: Server, settings: Settings, wanted: frozenset[str]) -> Iterator[Theory]:
    for name in wanted & {"wait", "response", "number", "departure_scv"}:
        yield exact(name, getattr(server, name), "Skinner" if server.vacation else SOURCE)
    if wanted & {"number_pmf", "number_pmf_by_phase"}:
        pmf = server.phase_pmf(settings.levels or DEFAULT_LEVELS)
        yield exact("number_pmf_by_phase", pmf, SOURCE)
        yield exact("number_pmf", pmf.sum(axis=0), SOURCE)
    laws = (server.phase1, server.phase2 if server.phase2_probability else None, server.vacation)
    if not all(law is None or law.smooth or law.mean == 0 for law in laws):
        return
    gaps = server.interdeparture_transform, 1 / server.arrival_rate
    yield from departure_theory.from_transform(*gaps, settings, wanted, SOURCE)
    for name, tail in (("wait", server.wait_tail), ("response", server.response_tail)):
        if f"{name}_tail" in wanted:
            yield exact(f"{name}_tail", [tail(t) for t in settings.thresholds], SOURCE)
        if f"{name}_quantile" in wanted:
            values = [quantile(tail, q, 1 / server.arrival_rate) for q in settings.quantiles]
            yield exact(f"{name}_quantile", values, SOURCE)


def _renewal(
    station: RendezvousStation, arrival: Distribution, settings: Settings
) -> Iterator[Theory]:
    """The wait is that of G/G/1 with both phases as the service, plus the rest of a vacation.

    Gelenbe and Iasnogorodski, "A queue with server of walking type (autonomous service)", show
    the latter for vacations that cannot fall in step with the arrivals.
    """
    rate, service, away = 1 / arrival.mean, station.service, station.vacation
    for found in queue_theory.steady(arrival, service, 1, None, settings, frozenset({"wait"})):
        if isinstance(found, Theory) and found.metric == "wait":
            kind = exact if found.is_exact and (away is None or away.smooth) else approx
            wait = np.add(found.value, residual_life(away) if away else 0)
            yield kind("wait", wait, found.method)
            yield kind("response", wait + station.phase1.mean, found.method)
            yield kind("number", rate * (wait + station.phase1.mean), found.method)
    if rate * service.mean < SATURATED:
        scv = qna(rate, arrival.squared_cv, [station])[0].departure_scv
        yield approx("departure_scv", scv if math.isfinite(scv) else math.nan, "Whitt's QNA")
