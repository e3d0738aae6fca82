"""Which theory applies to stations in series."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import takewhile

import numpy as np

from mcq.analytic import series
from mcq.analytic.inversion import quantile
from mcq.models.base import SATURATED, Theory, approx, exact
from mcq.models.queue.model import Queue
from mcq.models.rendezvous.model import Rendezvous
from mcq.models.rendezvous.theory import SOURCE
from mcq.models.tandem.flows import Flow
from mcq.models.tandem.theory_dispersion import robust_line
from mcq.schema.settings import Settings

_SUMMED = frozenset({"response", "number", "throughput", "loss"})


def by_station(count: int, found: Iterable[tuple[int, Theory | str]]) -> Iterator[Theory | str]:
    """Gather the stations' own values into rows, with NaN for stations that have none."""
    rows: dict[tuple[str, bool], tuple[np.ndarray, set[str]]] = {}
    for i, one in found:
        if isinstance(one, str):
            yield f"station {i}: {one}"
            continue
        key = one.metric, one.is_exact
        if key not in rows:
            rows[key] = np.full((count, *np.shape(one.value)), math.nan), set()
        rows[key][0][i] = one.value
        rows[key][1].add(one.method)
    for (metric, is_exact), (values, methods) in rows.items():
        # The methods of a sweep are listed once each, so each is given by itself.
        yield from (Theory(metric, values, method, is_exact) for method in methods)


def steady(
    flows: Sequence[Flow], settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory | str]:
    found = list(by_station(len(flows), _each(flows, settings, wanted | _SUMMED)))
    yield from found
    rows = {(one.metric, one.is_exact): one for one in found if isinstance(one, Theory)}
    # Those who get through are a fair sample of each station's customers only if none is lost later.
    fair = all(flow.station.capacity is None for flow in flows[1:])
    for name in ("response", "number") if fair else ("number",):
        for is_exact in (True, False):
            if (one := rows.get((name, is_exact))) and not np.isnan(total := np.sum(one.value)):
                method = "sum over the stations" if is_exact else one.method
                yield Theory(f"network_{name}", total, method, is_exact)
    if one := rows.get(("throughput", True)):
        rate = np.asarray(one.value)[-1]
        yield exact("network_throughput", rate, "flow balance")
    if one := rows.get(("loss", True)):
        yield exact(
            "network_loss", abs(np.expm1(np.log1p(-np.asarray(one.value)).sum())), "flow balance"
        )
    yield from _sojourn_law(flows, settings, wanted)


def _each(
    flows: Sequence[Flow], settings: Settings, wanted: frozenset[str]
) -> Iterator[tuple[int, Theory | str]]:
    """A later value for a station replaces an earlier one."""
    bursty = bool(flows[0].station.processes())
    yield from robust_line(flows, settings, wanted if bursty else wanted - _SUMMED - {"wait"})
    if not bursty:
        yield from _approximations(flows)
    for i, flow in enumerate(flows):
        station = flow.station
        if flow.true_law:
            own = station.process_theory if station.processes() else station.theory
            for one in own(settings, wanted):
                # A line of rendezvous stations has its own approximations, the first included.
                if isinstance(one, str) or one.is_exact or isinstance(station, Queue):
                    yield i, one
        if station.capacity is not None:
            continue
        yield i, exact("loss", 0.0, "flow balance")
        if station.servers == math.inf:
            yield i, exact("wait", 0.0, "nobody waits")
            yield i, exact("response", station.service.mean, "nobody waits")
        if flow.true_rate:
            offered = flow.rate * station.service.mean
            yield i, exact("throughput", flow.rate, "flow balance")
            yield i, exact("utilization", offered / station.servers, "flow balance")
            if station.servers == math.inf:
                yield i, exact("number", offered, "Little's law")


def _approximations(flows: Sequence[Flow]) -> Iterator[tuple[int, Theory]]:
    stations = [flow.station for flow in flows]
    arrival, rate = stations[0].arrival, flows[0].rate
    assert arrival is not None
    usable = (
        math.isfinite(arrival.squared_cv + s.service.squared_cv)
        and rate * s.service.mean < SATURATED * s.servers
        for s in stations
    )
    count = sum(1 for _ in takewhile(bool, usable))
    if all(flow.true_law for flow in flows) and arrival.memoryless:
        return
    stages = delays = series.qna(rate, arrival.squared_cv, stations[:count])
    method = "Whitt's QNA"
    phased = [station for station in stations[:count] if isinstance(station, Rendezvous)]
    if arrival.memoryless and len(phased) == len(stations):
        delays, method = series.as_if_poisson(rate, phased), f"{SOURCE}'s series approximation"
    for i, (stage, delay) in enumerate(zip(stages, delays, strict=True)):
        yield i, approx("departure_scv", stage.departure_scv, "Whitt's QNA")
        yield i, approx("wait", delay.wait, method)
        yield i, approx("response", delay.response, method)
        yield i, approx("number", rate * delay.response, method)


def _sojourn_law(
    flows: Sequence[Flow], settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory]:
    stations = [flow.station for flow in flows]
    if not all(
        isinstance(s, Queue)
        and (s.servers, s.capacity) == (1, None)
        and s.service.memoryless
        and s.arrival is not None
        and s.arrival.memoryless
        for s in stations
    ):
        return
    tail = partial(series.markovian_tail, flows[0].rate, [1 / s.service.mean for s in stations])
    if "network_response_tail" in wanted:
        yield exact("network_response_tail", [tail(t) for t in settings.thresholds], "Reich")
    if "network_response_quantile" in wanted:
        values = [quantile(tail, q, 1 / flows[0].rate) for q in settings.quantiles]
        yield exact("network_response_quantile", values, "Reich")
