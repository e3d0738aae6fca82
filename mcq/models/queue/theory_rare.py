"""The theory of one station that holds down to the smallest probabilities."""

import math
from collections.abc import Iterator

import numpy as np

from mcq.analytic import far_tails
from mcq.analytic.queues import Solution
from mcq.distributions import Distribution, twisting
from mcq.models.base import Theory, approx
from mcq.models.parts.chain_limits import fitted
from mcq.models.queue.theory_markovian import as_chain
from mcq.schema.settings import Settings

# Below these, a numerical inversion has no digits left.
_LEAST_INVERTED = {"wait_tail": 1e-6, "response_tail": 1e-6, "number_pmf": 1e-9}
_MOST_PLACES = 4096


def mg1k(rate: float, service: Distribution, capacity: int) -> Solution | None:
    law = far_tails.mg1k_law(rate, service, capacity) if capacity <= _MOST_PLACES else None
    if law is None:
        return None
    throughput = rate * law[:-1].sum()
    wait = law[1:] @ np.arange(capacity) / throughput
    return Solution(
        throughput, wait, service.mean, 1, law[-1], None, lambda levels: fitted(law, levels)
    )


def within_accuracy(found: Theory, service: Distribution, settings: Settings) -> Theory:
    """A value of M/G/1 from an inverted transform, without what is too small for that."""
    if found.metric.endswith("_quantile") and service.smooth:
        known = 1 - np.array(settings.quantiles) >= _LEAST_INVERTED["wait_tail"]
    elif found.metric in _LEAST_INVERTED and (
        settings.precision is not None if found.metric == "number_pmf" else service.smooth
    ):
        known = np.asarray(found.value) >= _LEAST_INVERTED[found.metric]
    else:
        return found
    return found._replace(value=np.where(known, found.value, np.nan))


def asymptote(arrival: Distribution, service: Distribution, settings: Settings) -> Iterator[Theory]:
    """Of the wait's tail at one server with unbounded room."""
    thresholds, load = np.array(settings.thresholds), service.mean / arrival.mean
    if twisting.is_heavy(service):
        if (left := twisting.remaining(service)) is not None:
            tail = np.minimum(load / (1 - load) * left.tail(thresholds), 1)
            yield approx("wait_tail", tail, "Pakes' subexponential asymptote")
        return
    if (root := twisting.lundberg_root(arrival, service)) is None:
        return
    if arrival.memoryless:
        step = 1e-6 * root
        low, high = (twisting.growth(service, root + side * step) or math.nan for side in (-1, 1))
        tail = far_tails.cramer_lundberg(
            1 / arrival.mean, service.mean, root, (high - low) / (2 * step), thresholds
        )
    elif (queue := as_chain(arrival, service, 1, None)) and (exact := queue.solution().wait_tail):
        tail = exact(100 / root) * np.exp(100 - root * thresholds)
    else:
        yield approx("wait_tail", np.exp(-root * thresholds), "Lundberg's bound")
        return
    yield approx("wait_tail", tail, "Cramér–Lundberg asymptote")
