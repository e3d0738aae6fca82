"""Which theory applies to round robin."""

from collections.abc import Iterator

from mcq.analytic.round_robin import ResponseCurve
from mcq.distributions import Distribution
from mcq.models.base import Theory, approx, exact
from mcq.models.queue import theory as queue_theory
from mcq.schema.settings import Settings

# With exponential sizes, these and the departures do not depend on the order of service.
_AS_IN_FIFO = ("response", "number", "number_pmf")


def steady(
    arrival: Distribution,
    service: Distribution,
    quantum: Distribution,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory]:
    load = service.mean / arrival.mean
    yield exact("throughput", 1 / arrival.mean, "flow balance")
    yield exact("utilization", load, "flow balance")
    if quantum.memoryless:
        yield exact("passes", 1 + service.mean / quantum.mean, "Poisson interruptions")
    elif service.memoryless and "passes" in wanted:
        yield exact("passes", 1 / (1 - quantum.laplace(1 / service.mean)), "geometric passes")
    if service.memoryless:
        same = frozenset(m for m in wanted if m in _AS_IN_FIFO or m.startswith("departure"))
        yield from queue_theory.steady(arrival, service, 1, None, settings, same)
        if arrival.memoryless and quantum.memoryless:
            yield from _by_size(arrival, service, quantum, settings.sizes, wanted)
    elif arrival.memoryless and quantum.mean < service.mean:
        yield approx("response", service.mean / (1 - load), "processor sharing")
        yield approx("number", load / (1 - load), "processor sharing")


def _by_size(
    arrival: Distribution,
    service: Distribution,
    quantum: Distribution,
    edges: tuple[float, ...],
    wanted: frozenset[str],
) -> Iterator[Theory]:
    curve = ResponseCurve(1 / arrival.mean, 1 / service.mean, 1 / quantum.mean)
    yield exact("wait", curve.wait, "a pass of each job found")
    if wanted & {"response_by_size", "service_by_size"}:
        bins = (0.0, *edges[:-1]), edges
        sizes = curve.mean_size(*bins)
        yield exact("service_by_size", sizes, "truncated exponential law")
        yield exact("response_by_size", curve.exact_between(*bins), "tagged job")
        yield approx("response_by_size", curve.line(sizes), "Dattatreya's line")
