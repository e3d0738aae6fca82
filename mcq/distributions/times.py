"""Streams as arrays of event times: drawing, merging and splitting them."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from mcq.distributions.base import Arrivals, Distribution, parse_law
from mcq.distributions.composite import check_probabilities
from mcq.distributions.discrete import Discrete
from mcq.distributions.merged import MAX_STREAMS
from mcq.distributions.sampling import sample
from mcq.engine.random import digest
from mcq.errors import InputError
from mcq.schema.spec import Count, NonNegative, Probability, Spec, Whole

MAX_EVENTS = 10**8


class _Span(Spec):
    law: Arrivals
    count: Annotated[Whole, Field(le=MAX_EVENTS)] | None
    until: NonNegative | None


class _Routing(Spec):
    probabilities: Annotated[Sequence[Probability], Field(max_length=MAX_STREAMS)] | None
    ways: Annotated[Count, Field(le=MAX_STREAMS)] | None
    seed: Whole


def arrival_times(
    law: Distribution | Mapping[str, Any],
    *,
    count: int | None = None,
    until: float | None = None,
    seed: int,
) -> np.ndarray:
    """The first `count` arrivals, or all up to the time `until`, of a process or of gaps of `law`.

    An exponential law gives Poisson arrivals. Streams are independent only if their seeds differ.
    """
    span = _Span(law=parse_law(law), count=count, until=until)
    if (span.count is None) == (span.until is None):
        raise InputError("give either `count` or `until`.")
    if span.until is None:
        return sample(span.law, span.count or 0, seed).cumsum()
    expected = span.until / span.law.mean
    size = expected + 6 * math.sqrt(expected) + 64
    while size <= 2 * MAX_EVENTS and expected <= MAX_EVENTS:
        times = sample(span.law, int(size), seed).cumsum()  # a longer sample starts alike
        if times[-1] > span.until:
            return times[: np.searchsorted(times, span.until, "right")]
        size *= 2
    raise InputError(
        f"{span.until:g} holds more arrivals than the limit of {MAX_EVENTS:,}; shorten it.", "until"
    )


def merge_times(*streams: ArrayLike) -> np.ndarray:
    """The events of all `streams`, in order of time."""
    checked = [_in_order(times, f"streams[{i}]") for i, times in enumerate(streams)]
    return np.sort(np.concatenate([[], *checked]), kind="stable")


def split_times(
    times: ArrayLike,
    probabilities: Sequence[float] | None = None,
    *,
    ways: int | None = None,
    seed: int = 0,
) -> list[np.ndarray]:
    """Send each event to one substream: at random with `probabilities`, or to `ways` in turn."""
    times, rule = (
        _in_order(times, "times"),
        _Routing(probabilities=probabilities, ways=ways, seed=seed),
    )
    if rule.ways and rule.probabilities is None:
        return [times[i :: rule.ways] for i in range(rule.ways)]
    if rule.ways or rule.probabilities is None:
        raise InputError("give either `probabilities` or `ways`.")
    count = len(rule.probabilities)
    check_probabilities(rule.probabilities, count, "substreams")
    route = Discrete(values=tuple(range(count)), probabilities=tuple(rule.probabilities))
    # Routes must not follow the gaps, even if those were drawn with the same seed.
    routes = sample(route, len(times), digest(f"routes {rule.seed}") >> 1).astype(int)
    ends = np.bincount(routes, minlength=count).cumsum()
    return np.split(times[routes.argsort(kind="stable")], ends[:-1])


def _in_order(given: ArrayLike, field: str) -> np.ndarray:
    try:
        times = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError("is not a list of numbers; give event times.", field) from None
    if times.ndim != 1 or not np.isfinite(times).all():
        raise InputError("is not a flat list of finite numbers; give event times.", field)
    for i in np.flatnonzero(np.diff(times) < 0)[:1] + 1:
        raise InputError(
            f"{times[i]:g} comes after {times[i - 1]:g}; sort the times, or add up gaps with cumsum.",
            f"{field}[{i}]",
        )
    return times
