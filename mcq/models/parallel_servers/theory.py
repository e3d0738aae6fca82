"""Which theory applies to parallel servers with Poisson arrivals and exponential service."""

import math
from collections.abc import Iterator, Sequence

from mcq.analytic import parallel_servers
from mcq.models.base import Theory, exact
from mcq.models.parts.chain_limits import transient_numbers, unaffordable
from mcq.models.parts.departure_theory import poisson
from mcq.models.queue.theory import from_solution
from mcq.schema.settings import Settings

MAX_STATES = 4096
_SKIPPED = f"the exact chain is skipped: it has over {MAX_STATES:,} states of idle servers"


def steady(
    arrival_rate: float,
    rates: Sequence[float],
    policy: str,
    capacity: int | None,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory | str]:
    if policy == "fastest" and parallel_servers.idle_states(len(rates), policy) > MAX_STATES:
        yield _SKIPPED
        return
    found = parallel_servers.steady(arrival_rate, rates, policy, capacity)
    yield from from_solution(found.station, "Markov chain", settings, wanted - {"utilization"})
    yield exact("utilization", found.utilization, "Markov chain")
    yield exact("share", found.share, "Markov chain")
    if policy == "random" and capacity is None:  # the chain is reversible
        yield from poisson(settings, wanted, "reversibility")


def transient(
    arrival_rate: float,
    rates: Sequence[float],
    policy: str,
    capacity: int | None,
    settings: Settings,
) -> Iterator[Theory | str]:
    times, initial = settings.times or (), (settings.initial or (0,))[0]
    idle, events = parallel_servers.idle_states(len(rates), policy), arrival_rate + sum(rates)
    # An unbounded queue is cut off eight standard deviations beyond its mean growth.
    growth = max(arrival_rate - sum(rates), 0) * times[-1] + 8 * math.sqrt(events * times[-1])
    room = int(min(capacity or math.inf, max(initial, len(rates)) + growth + 16))
    if note := _SKIPPED if idle > MAX_STATES else unaffordable(idle + room, events, times):
        yield note
        return
    laws = parallel_servers.transient(arrival_rate, rates, policy, room, times, initial)
    yield from transient_numbers(laws, settings)
