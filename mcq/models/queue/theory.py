"""Which theory applies to a G/G/c/K queue."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from mcq.analytic import approximations, busy_periods, departures, queues, robust
from mcq.analytic.inversion import quantile
from mcq.arrivals import Batch
from mcq.arrivals.periodic import Periodic
from mcq.distributions import Distribution
from mcq.distributions.process import dispersion_of
from mcq.metrics import DEFAULT_LEVELS
from mcq.models.base import SATURATED, Theory, approx, exact
from mcq.models.parts import departure_theory
from mcq.models.parts.chain_limits import fitted
from mcq.models.parts.ties import constant
from mcq.models.queue import theory_markovian, theory_rare
from mcq.models.queue.theory_timed import Station, in_time
from mcq.schema.settings import Settings
from mcq.stats.departures import LIMIT

_MEANS = ("wait", "response", "number", "utilization", "throughput", "loss", "departure_scv")
_INVERTED = "Pollaczek–Khinchine"
_MAX_TRANSIENT_EVENTS = 1e7
_NEARLY_ALWAYS, _FEW_PRESENT = 1 - 1e-4, 8  # from there, 1 - P(empty) would lose its digits


def solve(
    arrival: Distribution, service: Distribution, servers: float, capacity: int | None
) -> tuple[queues.Solution, str] | None:
    """The exact solution that applies, if any, and its name."""
    rate = 1 / arrival.mean
    if arrival.is_process or service.is_process:
        return None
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
        return queues.mg1(rate, service), _INVERTED
    if c == 1 and capacity is not None and (found := theory_rare.mg1k(rate, service, capacity)):
        return found, "M/G/1/K"
    return None


def from_solution(
    solution: queues.Solution, method: str, settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory]:
    for name in _MEANS:
        if name in wanted and (value := getattr(solution, name)) is not None:
            yield exact(name, value, method)
    if "service_level" in wanted and (wait_tail := solution.wait_tail):
        levels = [(1 - solution.loss) * (1 - wait_tail(t)) for t in settings.thresholds]
        yield exact("service_level", levels, method)
    if "number_pmf" in wanted and solution.number_pmf:
        yield exact("number_pmf", solution.number_pmf(settings.levels or DEFAULT_LEVELS), method)
    for name, tail in (("wait", solution.wait_tail), ("response", solution.response_tail)):
        if tail:
            yield from law_of(name, tail, solution.response, method, settings, wanted)


def law_of(
    name: str,
    tail: queues.Tail,
    scale: float,
    method: str,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory]:
    if f"{name}_tail" in wanted:
        yield exact(f"{name}_tail", [tail(t) for t in settings.thresholds], method)
    if f"{name}_quantile" in wanted:
        values = [quantile(tail, q, scale) for q in settings.quantiles]
        yield exact(f"{name}_quantile", values, method)


def _busy_periods(
    arrival: Distribution,
    service: Distribution,
    plain: bool,
    found: tuple[queues.Solution, str],
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory]:
    """`plain` stands for one server and unbounded room."""
    (solution, method), rate = found, 1 / arrival.mean
    if plain:  # a period starts with each arrival that does not wait
        busy = solution.utilization
        starts = rate * (1 - (solution.wait_tail(0.0) if solution.wait_tail else busy))
    else:  # Poisson arrivals see time averages
        assert solution.number_pmf is not None
        empty, *few = solution.number_pmf(_FEW_PRESENT)
        busy, starts = sum(few) if empty > _NEARLY_ALWAYS else 1 - empty, rate * empty
    if starts > 0:
        yield exact("busy_period", busy / starts, method)
        yield exact("busy_period_customers", solution.throughput / starts, method)
    if not (plain and arrival.memoryless):
        return
    yield exact("busy_period_scv", busy_periods.mg1_scv(rate, service), method)
    mean = busy_periods.mg1_mean(rate, service)
    if service.smooth:
        tail = partial(busy_periods.mg1_tail, rate, service)
        yield from law_of("busy_period", tail, mean, "Kendall's equation", settings, wanted)
    elif constant(service):
        tail = partial(busy_periods.md1_tail, rate, service.mean)
        yield from law_of("busy_period", tail, mean, "Borel's law", settings, wanted)


def _departures(
    arrival: Distribution,
    service: Distribution,
    servers: float,
    capacity: int | None,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory]:
    """What is known of the departures beyond their scv."""
    rate, asked = 1 / arrival.mean, (settings, wanted - {"departure_scv"})
    if capacity is not None:
        return
    if arrival.memoryless and servers == math.inf:
        yield from departure_theory.poisson(*asked, "M/G/∞")
        return
    if arrival.memoryless and service.memoryless:
        yield from departure_theory.poisson(*asked, "Burke's theorem")
        return
    load, scvs = rate * service.mean, (arrival.squared_cv, service.squared_cv)
    if servers != 1 or load >= SATURATED:
        return
    if arrival.memoryless:
        if service.smooth:
            transform = departures.mg1_gap_transform(rate, service)
            yield from departure_theory.from_transform(transform, arrival.mean, *asked, "M/G/1")
        elif constant(service):
            tail = departures.md1_gap_tail(rate, service.mean)
            yield from departure_theory.from_tail(tail, arrival.mean, *asked, "M/D/1")
        if scvs[1] < math.inf:
            scv = 1 + load**2 * (scvs[1] - 1)
            up_to = partial(departures.mg1_autocorrelation, rate, service)
            yield from departure_theory.from_autocorrelation(up_to, scv, *asked, "M/G/1")
    elif service.memoryless and arrival.smooth:
        transform = departures.gm1_gap_transform(arrival, 1 / service.mean)
        yield from departure_theory.from_transform(transform, arrival.mean, *asked, "G/M/1")
    if 0 < sum(scvs) < math.inf:
        windows, method = np.array(settings.windows_of_time), "Whitt and You's heavy-traffic limit"
        index = scvs[1] + (scvs[0] - scvs[1]) * departures.arrival_weight(load, *scvs, windows)
        yield approx(departure_theory.INTERVALS, index, method)
        yield approx(
            departure_theory.COUNTS, np.where(windows >= robust.FLUID_WINDOW, index, np.nan), method
        )


def steady(
    arrival: Distribution,
    service: Distribution,
    servers: float,
    capacity: int | None,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory]:
    if found := solve(arrival, service, servers, capacity):
        known = list(from_solution(*found, settings, wanted))
        if found[1] == _INVERTED:
            known = [theory_rare.within_accuracy(one, service, settings) for one in known]
        yield from known
        lacking = {one.metric for one in known if np.isnan(one.value).any()}
        if found[1] == "M/G/1/K":
            lacking = set(wanted) - {one.metric for one in known}
        if lacking:
            yield from _by_matrices(
                arrival, service, servers, capacity, settings, frozenset(lacking)
            )
        if any(name.startswith("busy_period") for name in wanted):
            plain = servers == 1 and capacity is None
            yield from _busy_periods(arrival, service, plain, found, settings, wanted)
    else:
        if capacity is None:
            yield from _unsolved(arrival, service, servers)
        yield from _by_matrices(arrival, service, servers, capacity, settings, wanted)
    far = settings.precision is not None and max(settings.thresholds) > 0
    if (
        "wait_tail" in wanted
        and far
        and (servers, capacity) == (1, None)
        and service.mean < SATURATED * arrival.mean
    ):
        yield from theory_rare.asymptote(arrival, service, settings)
    if any(name.startswith("departure") for name in wanted - {"departure_scv"}):
        known = list(_departures(arrival, service, servers, capacity, settings, wanted))
        yield from known
        rest = wanted - {one.metric for one in known if one.is_exact}
        yield from _more_departures(arrival, service, servers, capacity, settings, rest)


def with_processes(
    arrival: Distribution,
    service: Distribution,
    servers: float,
    capacity: int | None,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory]:
    """The steady state where an input has memory."""
    station, asked = (arrival, service, servers, capacity), (settings, wanted)
    if isinstance(arrival, Periodic):
        yield from in_time(Station(*station), *asked)
    if capacity is None:
        yield from _flow_balance(arrival, service, servers)
    if servers == math.inf:
        yield from _from_wait(arrival, service, Theory("wait", 0.0, "nobody waits", True))
    if servers == 1 and capacity is None:
        yield from theory_markovian.approximations(arrival, service, *asked)
        if isinstance(arrival, Batch) and arrival.gap.memoryless and not service.is_process:
            found = queues.batch_mg1(1 / arrival.gap.mean, arrival.size, service)
            yield from from_solution(found, "batch-Poisson M/G/1", *asked)
    yield from _by_matrices(*station, *asked)
    yield from _more_departures(*station, *asked)


def _by_matrices(
    arrival: Distribution,
    service: Distribution,
    servers: float,
    capacity: int | None,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory]:
    if queue := theory_markovian.as_chain(arrival, service, servers, capacity):
        yield from from_solution(
            queue.solution(), theory_markovian.MATRIX_GEOMETRIC, settings, wanted
        )


def _more_departures(
    arrival: Distribution,
    service: Distribution,
    servers: float,
    capacity: int | None,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory]:
    wanted = frozenset(name for name in wanted if name.startswith("departure")) - {"departure_scv"}
    # A stable queue that loses nobody passes on the dispersion of its arrivals, in the long run.
    if capacity is None and LIMIT in wanted and arrival.dist != "trace" and service.tail_index > 3:
        yield exact(LIMIT, dispersion_of(arrival), "the arrivals' own limit")
        wanted -= {LIMIT}
    if wanted:
        yield from theory_markovian.departures(
            arrival, service, servers, capacity, settings, wanted
        )


def _flow_balance(arrival: Distribution, service: Distribution, servers: float) -> Iterator[Theory]:
    load = service.mean / arrival.mean / servers
    for name, value in (("throughput", 1 / arrival.mean), ("utilization", load), ("loss", 0.0)):
        yield exact(name, value, "flow balance")


def _from_wait(arrival: Distribution, service: Distribution, wait: Theory) -> Iterator[Theory]:
    response = np.add(wait.value, service.mean)
    yield wait
    yield wait._replace(metric="response", value=response)
    yield wait._replace(metric="number", value=response / arrival.mean)


def _unsolved(arrival: Distribution, service: Distribution, servers: float) -> Iterator[Theory]:
    """What flow balance and two moments tell of a queue with unbounded room."""
    load = service.mean / arrival.mean / servers
    yield from _flow_balance(arrival, service, servers)
    scvs = arrival.squared_cv, service.squared_cv
    if servers == math.inf or (constant(arrival) and constant(service)):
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
    yield from _from_wait(arrival, service, kind("wait", wait, method))


def transient(
    arrival: Distribution,
    service: Distribution,
    servers: float,
    capacity: int | None,
    settings: Settings,
) -> Iterator[Theory | str]:
    if not (arrival.memoryless and service.memoryless and servers == 1 and capacity is None):
        yield from in_time(Station(arrival, service, servers, capacity), settings, frozenset())
        return
    rates, times = (1 / arrival.mean, 1 / service.mean), settings.times or ()
    if sum(rates) * max(times) > _MAX_TRANSIENT_EVENTS:
        yield f"the exact transient law is skipped beyond {_MAX_TRANSIENT_EVENTS:.0e} events"
        return
    laws = [queues.mm1_transient(*rates, t, (settings.initial or (0,))[0]) for t in times]
    levels = settings.levels or DEFAULT_LEVELS
    yield exact("number", [law @ np.arange(len(law)) for law in laws], "transient M/M/1")
    yield exact("number_pmf", [fitted(law, levels) for law in laws], "transient M/M/1")
