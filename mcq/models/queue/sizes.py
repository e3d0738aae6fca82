"""The response by the size of a job, and its slowdown: the response over the size."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.distributions import Distribution
from mcq.distributions.tabulated import order_at_zero, tabulate
from mcq.metrics import Metric, Ratio
from mcq.models.base import Infinite, Theory, exact
from mcq.models.parts.by_size import BySize
from mcq.schema.settings import Settings

BY_SIZE = ("response_by_size", "service_by_size", "slowdown")
_TABULATED_ORDER = 1.5  # below it, too much of E[1 / size] lies beyond a table's smallest value
_ROUNDING = 1 + 4 * float(np.finfo(float).eps)  # as in `BySize`


def observe_size(size: Array, response: Array) -> dict[str, Any]:
    """`size` is zero where no job is reported. A job of no size has no slowdown."""
    sized = size > 0
    return {"size": size, "sized": sized, "slowdown": jnp.where(sized, response / size, 0)}


def size_metrics(settings: Settings) -> dict[str, Metric]:
    of_bins = "of the jobs in each bin of `sizes`"
    return {
        "response_by_size": BySize(
            "response", settings.sizes, "admitted", about=f"mean response {of_bins}"
        ),
        "service_by_size": BySize("size", settings.sizes, "admitted", about=f"mean size {of_bins}"),
        "slowdown": Ratio("slowdown", "sized", about="mean of a job's response over its size"),
    }


def slowdown_tail(service: Distribution, wait_index: float) -> Infinite | None:
    """Where a job can wait however small it is, the smallest give the slowdown a heavy tail."""
    order = order_at_zero(service)
    if min(order, wait_index) <= 1:
        return "mean"
    return "variance" if order <= 2 or wait_index <= 3 else None


class Sizes(NamedTuple):
    """A law of sizes in fine steps, from which the values by size follow."""

    values: np.ndarray
    chances: np.ndarray
    edges: tuple[float, ...]
    order: float  # see `order_at_zero`

    @classmethod
    def of(cls, service: Distribution, settings: Settings) -> Self | None:
        """None if the law's distribution function is not known."""
        if (table := tabulate(service, edges=settings.sizes)) is None:
            return None
        return cls(table.values, table.probabilities, settings.sizes, order_at_zero(service))

    def theory(self, waits: Any, method: str, preemptive: bool = False) -> Iterator[Theory]:
        """`waits` is the mean response less the size: a number, or one for each of `values`."""
        sized, waits = self.values > 0, np.broadcast_to(waits, self.values.shape)
        values, chances, waits = self.values[sized], self.chances[sized], waits[sized]
        bins = np.searchsorted(np.array(self.edges) * _ROUNDING, values)

        def in_bins(weights: np.ndarray) -> np.ndarray:
            return np.bincount(bins, weights, len(self.edges) + 1)[:-1]

        counts = np.where(in_bins(chances) > 0, in_bins(chances), math.nan)
        yield exact("response_by_size", in_bins(chances * (values + waits)) / counts, method)
        yield exact("service_by_size", in_bins(chances * values) / counts, method)
        order = math.inf if preemptive or not waits.any() else self.order
        if order <= 1:
            yield exact("slowdown", math.inf, method)
        elif order >= _TABULATED_ORDER:
            yield exact("slowdown", 1 + chances @ (waits / values) / chances.sum(), method)


def blind_to_size(
    service: Distribution, wait: Theory, settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory]:
    """The values by size where a job's exact mean `wait` owes nothing to its own size."""
    if not wanted.isdisjoint(BY_SIZE) and (sizes := Sizes.of(service, settings)):
        yield from sizes.theory(wait.value, wait.method)
