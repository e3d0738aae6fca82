"""Which theory applies to a G/G/c/K queue."""

import math
from collections.abc import Iterator

import numpy as np

from mcq.analytic import approximations, queues
from mcq.analytic.inversion import quantile
from mcq.distributions import Distribution
from mcq.metrics import DEFAULT_LEVELS
from mcq.models.base import SATURATED, Theory, approx, exact
from mcq.settings import Settings

_MEANS = ("wait", "response", "number", "utilization", "throughput", "loss", "departure_scv")
_MAX_TRANSIENT_EVENTS = 1e7


def solve(
    arrival: Distribution, service: Distribution, servers: float, capacity: int | None
) -> tuple[queues.Solution, str] | None:
    """The exact solution that applies, if any, and its name."""
    rate = 1 / arrival.mean
    if not arrival.memoryless:
        if service.memoryless and servers == 1 and capacity is None:
            return queues.gm1(arrival, 1 / service.mean), "G/M/1"
        return None
    if servers == math.inf:
        return queues.mg_inf(rate, service.mean), "M/G/∞"
    c = int(servers)
    if capacity == c:
        return queues.erlang_loss(rate, service.mean, c), "Erlang loss"
    if service.memoryless and capacity is not None:
        return queues.mmck(rate, 1 / service.mean, c, capacity), "M/M/c/K"
    if service.memoryless:
        return queues.mmc(rate, 1 / service.mean, c), "M/M/1" if c == 1 else "M/M/c"
    if c == 1 and capacity is None:
        return queues.mg1(rate, service), "Pollaczek–Khinchine"
    return None


def from_solution(
    solution: queues.Solution, method: str, settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory]:
    for name in _MEANS:
        if name in wanted and (value := getattr(solution, name)) is not None:
            yield exact(name, value, method)
    if "number_pmf" in wanted and solution.number_pmf:
        yield exact("number_pmf", solution.number_pmf(settings.levels or DEFAULT_LEVELS), method)
    for name, tail in (("wait", solution.wait_tail), ("response", solution.response_tail)):
        if tail and f"{name}_tail" in wanted:
            yield exact(f"{name}_tail", [tail(t) for t in settings.thresholds], method)
        if tail and f"{name}_quantile" in wanted:
            values = [quantile(tail, q, solution.response) for q in settings.quantiles]
            yield exact(f"{name}_quantile", values, method)


def steady(
    arrival: Distribution,
    service: Distribution,
    servers: float,
    capacity: int | None,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory]:
    if found := solve(arrival, service, servers, capacity):
        yield from from_solution(*found, settings, wanted)
        return
    if capacity is not None:
        return
    rate, load = 1 / arrival.mean, service.mean / arrival.mean / servers
    for name, value in (("throughput", rate), ("utilization", load), ("loss", 0.0)):
        yield exact(name, value, "flow balance")
    scvs = arrival.squared_cv, service.squared_cv
    if servers == math.inf or sum(scvs) == 0:
        kind, wait, method = exact, 0.0, "nobody waits"
    elif sum(scvs) == math.inf or load >= SATURATED:
        return
    else:
        kind = approx
        if servers == 1:
            wait = approximations.kraemer_langenbach_belz(load, service.mean, *scvs)
            method = "Krämer–Langenbach-Belz"
        else:
            wait = approximations.allen_cunneen(load, service.mean, *scvs, int(servers))
            method = "Allen–Cunneen"
        yield approx(
            "departure_scv", approximations.departure_scv(load, *scvs, int(servers)), "Whitt's QNA"
        )
    yield kind("wait", wait, method)
    yield kind("response", wait + service.mean, method)
    yield kind("number", rate * (wait + service.mean), method)


def transient(
    arrival: Distribution,
    service: Distribution,
    servers: float,
    capacity: int | None,
    settings: Settings,
) -> Iterator[Theory | str]:
    if not (arrival.memoryless and service.memoryless and servers == 1 and capacity is None):
        return
    rates, times = (1 / arrival.mean, 1 / service.mean), settings.times or ()
    if sum(rates) * max(times) > _MAX_TRANSIENT_EVENTS:
        yield f"the exact transient law is skipped beyond {_MAX_TRANSIENT_EVENTS:.0e} events"
        return
    laws = [queues.mm1_transient(*rates, t, (settings.initial or (0,))[0]) for t in times]
    levels = settings.levels or DEFAULT_LEVELS
    yield exact("number", [law @ np.arange(len(law)) for law in laws], "transient M/M/1")
    yield exact(
        "number_pmf", [np.pad(law, (0, levels))[:levels] for law in laws], "transient M/M/1"
    )
