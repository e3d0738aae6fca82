"""Which theory applies to a server that takes batches."""

from collections.abc import Iterator

from mcq.analytic.bulk import BulkService
from mcq.analytic.inversion import quantile
from mcq.distributions import Distribution
from mcq.metrics import DEFAULT_LEVELS
from mcq.models.base import Theory, exact
from mcq.models.queue.plain import Plain
from mcq.schema.settings import Settings

_CHAIN = "the chain of M/M(a, b)/1"


def steady(
    arrival: Distribution,
    service: Distribution,
    min_batch: int,
    max_batch: float,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory | str]:
    rate = 1 / arrival.mean
    yield exact("throughput", rate, "flow balance")
    if min_batch == max_batch:
        yield exact("batch_size", float(min_batch), "flow balance")
        yield exact("utilization", rate * service.mean / min_batch, "flow balance")
    if max_batch == 1:
        yield from Plain(arrival, service, 1, None).theory(settings, wanted)
    elif arrival.memoryless and service.memoryless:
        chain = BulkService(rate, 1 / service.mean, min_batch, max_batch)
        for name in ("wait", "response", "utilization", "batch_size"):
            yield exact(name, getattr(chain, name), _CHAIN)
        yield exact("number", rate * chain.response, _CHAIN)
        if "number_pmf" in wanted:
            yield exact("number_pmf", chain.number_pmf(settings.levels or DEFAULT_LEVELS), _CHAIN)
        if min_batch == 1:
            yield exact("wait_tail", [chain.wait_tail(t) for t in settings.thresholds], _CHAIN)
        if min_batch == 1 and "wait_quantile" in wanted:
            values = [quantile(chain.wait_tail, q, chain.response) for q in settings.quantiles]
            yield exact("wait_quantile", values, _CHAIN)
