"""The theory of a queue in time: up to a horizon, at given times, and through a period."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from mcq.analytic import forward, infinite_servers, markovian
from mcq.analytic.inversion import quantile
from mcq.arrivals import Schedule, Sinusoidal
from mcq.arrivals.periodic import Periodic
from mcq.distributions import Distribution
from mcq.distributions.matrices import Markovian
from mcq.metrics import DEFAULT_LEVELS
from mcq.models.base import Theory, approx, exact
from mcq.models.parts.chain_limits import fitted
from mcq.schema.settings import Settings

FORWARD = "forward equations"
_MOST_LEVELS, _MOST_PHASES, _MOST_PIECES = 8192, 8, 5000
_NEGLIGIBLE = 1e-10  # the share of time at the level where unbounded room is cut off


class Station(NamedTuple):
    arrival: Distribution
    service: Distribution
    servers: float
    capacity: int | None


def in_time(station: Station, settings: Settings, wanted: frozenset[str]) -> Iterator[Theory]:
    """Over the run's parts, or at its `times`. A periodic steady state as a whole is one part."""
    arrival, service, servers, _ = station
    poisson = arrival.memoryless or isinstance(arrival, Periodic)
    if settings.times is not None:
        edges = np.array([0, *settings.times])
    else:
        end = settings.horizon or getattr(arrival, "period", None)
        edges = np.linspace(0, end or 0, (settings.by_time or 1) + 1)
    if service.is_process or not edges[-1]:
        return
    if servers == math.inf and poisson and not any(settings.initial or ()):
        found = _infinite_servers(arrival, service, edges, settings)
    elif service.memoryless and (
        poisson or (arrival.dist in ("mmpp", "map") and settings.transient)
    ):
        found = _markovian(station, edges, settings, wanted)
    else:
        return
    whole = settings.times is None and settings.by_time is None
    try:
        yield from (one._replace(value=np.asarray(one.value)[0]) if whole else one for one in found)
    except forward.TooCostly:
        return


def _infinite_servers(
    arrival: Distribution, service: Distribution, edges: np.ndarray, settings: Settings
) -> Iterator[Theory]:
    method, widths = "Mt/G/∞", np.diff(edges)
    rate = infinite_servers.Rate(np.zeros(1), np.array([1 / arrival.mean]), math.inf)
    if isinstance(arrival, Schedule):
        rate = infinite_servers.Rate(
            arrival.changes(), np.diff(arrival.rates, prepend=0), arrival.period
        )
    elif isinstance(arrival, Sinusoidal):
        rate = rate._replace(period=arrival.period, amplitude=arrival.amplitude)
    if settings.transient:
        number, held = (infinite_servers.from_empty(rate, service, edges, k) for k in (1, 2))
    elif len(rate.times) <= _MOST_PIECES and service.mean < math.inf:
        number, held = infinite_servers.steady(rate, service, edges)
    else:
        return
    if number is None or held is None:
        return
    # The number itself has kinks where the rate jumps or the service has an atom, and sums of waves
    # close in on those slowly. Its integral has none.
    sharp = exact if service.smooth and (settings.transient or len(rate.times) == 1) else approx
    if settings.times is not None:
        means, levels = number[1:].clip(0), np.arange(settings.levels or DEFAULT_LEVELS)
        logs = special.xlogy(levels, means[:, None]) - means[:, None] - special.gammaln(levels + 1)
        yield sharp("number", means, method)
        yield sharp("number_pmf", np.exp(logs), method)
        return
    expected = np.diff(
        arrival.expected(edges) if isinstance(arrival, Periodic) else edges / arrival.mean
    )
    anybody = np.where(expected > 0, 1, np.nan)
    yield exact("number", np.diff(held).clip(0) / widths, method)
    yield (sharp if len(widths) > 1 or settings.transient else exact)(
        "throughput", (expected - np.diff(number)).clip(0) / widths, method
    )
    for name, value in (("wait", 0), ("loss", 0), ("response", service.mean)):
        yield exact(name, value * anybody, method)


def _markovian(
    station: Station, edges: np.ndarray, settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory]:
    arrival, service, servers, capacity = station
    process = (
        Markovian(-np.ones((1, 1)), np.ones((1, 1)))
        if isinstance(arrival, Periodic)
        else arrival.markovian()
    )
    if process is None or len(process.d0) > _MOST_PHASES:
        return
    ends = piece_ends(arrival, edges)
    course = _course(station, process, ends, settings)
    shape = len(ends), -1, len(process.d0)
    if settings.times is not None:
        first = np.eye(1, course.laws.shape[1] // shape[2], (settings.initial or (0,))[0])
        laws = np.vstack([first, course.laws.reshape(shape).sum(-1)]).clip(0)
        laws = laws[np.append(0, ends).searchsorted(edges[1:] * (1 - 1e-12))]
        yield exact("number", laws @ np.arange(laws.shape[1]), FORWARD)
        yield exact("number_pmf", fitted(laws, settings.levels or DEFAULT_LEVELS), FORWARD)
        return
    firsts = ends.searchsorted(edges[:-1] + 1e-12 * edges[-1])
    held = (
        np.add.reduceat(course.held.reshape(shape).sum(-1), firsts).clip(0)
        / np.diff(edges)[:, None]
    )
    seen = np.add.reduceat(course.seen.reshape(shape) @ process.d1.sum(1), firsts).clip(0)
    seen[0, : (settings.initial or (0,))[0]] += 1  # those present at the start arrive then
    numbers = np.arange(held.shape[1])
    busy = held @ np.minimum(numbers, servers)
    yield exact("number", held @ numbers, FORWARD)
    yield exact("utilization", busy / servers, FORWARD)
    yield exact("throughput", busy / service.mean, FORWARD)
    with np.errstate(invalid="ignore"):
        lost = seen[:, -1] / seen.sum(1) * (capacity is not None)
        admitted = seen[:, :-1] / seen[:, :-1].sum(1, keepdims=True)
    yield exact("loss", lost, FORWARD)
    yield from _waits(admitted, service.mean, min(servers, len(numbers)), settings, wanted)


def _waits(
    found: np.ndarray, service: float, servers: float, settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory]:
    """`found` is, by part, the law of the number that an admitted customer finds."""
    queued = found[:, int(servers) :]
    departures, pace = np.arange(1, queued.shape[1] + 1), servers / service
    nobody = 0 * found[:, 0]  # NaN in a part without arrivals
    wait = queued @ departures / pace + nobody
    yield exact("wait", wait, FORWARD)
    yield exact("response", wait + service, FORWARD)
    if "wait_tail" in wanted:
        tails = special.gammaincc(departures[:, None], pace * np.array(settings.thresholds))
        yield exact("wait_tail", queued @ tails + nobody[:, None], FORWARD)
    if "wait_quantile" in wanted:

        def quantiles(law: np.ndarray) -> list[float]:
            tail = lambda t: law @ special.gammaincc(departures, pace * t)  # noqa: E731
            return [quantile(tail, q, service) for q in settings.quantiles]

        yield exact(
            "wait_quantile",
            [quantiles(law) for law in np.nan_to_num(queued)] + nobody[:, None],
            FORWARD,
        )


def piece_ends(arrival: Distribution, edges: np.ndarray) -> np.ndarray:
    """The times at which a part ends or the rate jumps."""
    times = edges
    if isinstance(arrival, Periodic) and arrival.period:
        periods = math.ceil(edges[-1] / arrival.period)
        if periods * max(len(arrival.changes()), 1) > _MOST_PIECES:
            raise forward.TooCostly
        times = np.append(
            edges, np.add.outer(arrival.period * np.arange(periods), arrival.changes())
        )
    times = np.unique(times[times <= edges[-1]])
    return times[1:][np.diff(times) > 1e-12 * edges[-1]]


def _course(
    station: Station, process: Markovian, ends: np.ndarray, settings: Settings
) -> forward.Course:
    """Unbounded room is cut off at a level that grows until it is hardly ever reached."""
    arrival, service, servers, capacity = station
    initial, phases = (settings.initial or (0,))[0], markovian.phase_law(process)
    offered = service.mean / arrival.mean
    top = capacity or int(2 * (initial + min(offered, servers)) + 96)
    while top <= _MOST_LEVELS:
        pieces = list(_pieces(station, process, ends, top))
        if settings.transient:
            course = forward.follow(pieces, np.kron(np.eye(1, top + 1, initial)[0], phases))
        else:
            logs = np.append(
                0, np.log(offered / np.minimum(np.arange(1, top + 1), servers)).cumsum()
            )
            course = forward.periodic(pieces, special.softmax(logs))
        if capacity or course.held[:, -len(phases) :].sum() < _NEGLIGIBLE * ends[-1]:
            return course
        top *= 3
    raise forward.TooCostly


def _pieces(
    station: Station, process: Markovian, ends: np.ndarray, top: int
) -> Iterator[forward.Piece]:
    arrival, service, servers, _ = station
    deaths = np.minimum(np.arange(top + 1), servers) / service.mean
    serving = sparse.diags_array([deaths[1:], -deaths], offsets=[-1, 0])
    joining = sparse.diags_array(
        [np.arange(top + 1) == top, np.ones(top)], offsets=[0, 1], dtype=float
    )
    steady = sparse.csr_array(sparse.kron(serving, np.eye(len(process.d0))))
    arrivals = sparse.csr_array(
        sparse.kron(joining, process.d1) + sparse.kron(sparse.eye_array(top + 1), process.d0)
    )
    middles = (np.append(0, ends[:-1]) + ends) / 2
    rates = arrival.rate_at(middles) if isinstance(arrival, Periodic) else np.ones(len(ends))
    for end, rate in zip(ends, rates.tolist(), strict=True):
        if isinstance(arrival, Sinusoidal):
            yield forward.Piece(
                end, steady, arrivals, lambda t: float(arrival.rate_at(np.array(t)))
            )
        else:
            yield forward.Piece(end, steady, arrivals, rate)
