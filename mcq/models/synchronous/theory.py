"""Which theory applies to a synchronous server with Poisson arrivals and exponential service."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mcq.analytic import synchronous
from mcq.metrics import DEFAULT_LEVELS
from mcq.models.base import SATURATED, Theory, approx, exact
from mcq.models.parts.chain_limits import fitted, transient_numbers, unaffordable
from mcq.schema.settings import Settings

MAX_STATES_OF_TWO = 100_000
MAX_STATES = 5_000  # with more buffers, the factors of the chain are nearly dense
_MEANS = ("wait", "response", "number", "utilization", "throughput")
_HUR = "Hur's M/G/1 substitute"
_CHAIN = "Markov chain"


def _hur_applies(rates: Sequence[float], service_rate: float) -> bool:
    return len(rates) == 2 and math.isclose(*rates) and rates[0] / service_rate < SATURATED


def steady(
    rates: Sequence[float],
    service_rate: float,
    capacity: int | None,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory | str]:
    levels = settings.levels or DEFAULT_LEVELS
    if _hur_applies(rates, service_rate):
        hur = synchronous.hur(rates[0], service_rate)
        yield from (approx(name, getattr(hur, name), _HUR) for name in _MEANS)
        if "number_pmf" in wanted and hur.number_pmf:
            yield approx("number_pmf", hur.number_pmf(levels), _HUR)
    if capacity is None or not wanted & {*_MEANS, "loss", "number_pmf"}:
        return
    most = MAX_STATES_OF_TWO if len(rates) == 2 else MAX_STATES
    if (capacity + 1) ** len(rates) > most:
        yield f"the exact chain is skipped: it has over {most:,} states"
        return
    found = synchronous.finite(rates, service_rate, capacity)
    yield from (exact(name, getattr(found, name), _CHAIN) for name in (*_MEANS, "loss"))
    yield exact("number_pmf", fitted(found.number_pmf, levels), _CHAIN)


def transient(
    rates: Sequence[float], service_rate: float, capacity: int | None, settings: Settings
) -> Iterator[Theory | str]:
    times, initial = settings.times or (), np.broadcast_to(settings.initial or 0, len(rates))
    if _hur_applies(rates, service_rate):
        yield approx("number", synchronous.hur(rates[0], service_rate).number, _HUR)
    reached = room = 0
    for time in times:
        # Unbounded buffers are cut off eight standard deviations beyond their mean growth.
        growth = (max(rates) - min(*rates, service_rate)) * time
        needed = initial.max() + growth + 8 * math.sqrt(2 * max(rates) * time) + 16
        cut = int(min(capacity or math.inf, needed))
        states = (cut + 1) ** len(rates)
        if note := unaffordable(states, sum(rates) + service_rate, times[: reached + 1]):
            yield note
            break
        reached, room = reached + 1, cut
    if reached:
        laws = synchronous.transient(rates, service_rate, room, times[:reached], list(initial))
        missing = [(0, 0), (0, len(times) - reached), (0, 0)]
        yield from transient_numbers(np.pad(laws, missing, constant_values=np.nan), settings)
