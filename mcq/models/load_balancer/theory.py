"""Which theory applies to servers with a queue each."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mcq.analytic import load_balancing, queues
from mcq.distributions import Deterministic, Distribution, Erlang, Exponential
from mcq.metrics import DEFAULT_LEVELS
from mcq.models.base import Theory, approx, exact
from mcq.models.parts import departure_theory
from mcq.models.parts.chain_limits import fitted
from mcq.models.parts.ties import constant
from mcq.models.queue.plain import Plain
from mcq.models.queue.theory import from_solution
from mcq.schema.settings import Settings

Policy = Literal["random", "round_robin", "shortest_queue", "least_work"]
_HEAVIEST_CHAIN = 0.95  # the load up to which the chain of two queues is solved


class _Share(Distribution):
    """The gaps at one server: so many of the whole stream's, or a geometric number of that mean."""

    whole: Distribution
    servers: int
    in_turn: bool

    @property
    def mean(self) -> float:
        return self.servers * self.whole.mean

    @property
    def variance(self) -> float:
        by_chance = 0 if self.in_turn else self.servers * (self.servers - 1) * self.whole.mean**2
        return self.servers * self.whole.variance + by_chance

    def laplace(self, s: ArrayLike) -> np.ndarray:
        one = self.whole.laplace(s)
        return one**self.servers if self.in_turn else one / (1 + (self.servers - 1) * (1 - one))


def steady(
    pooled: Plain, policy: Policy, choices: int, settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory | str]:
    """`pooled` has the laws and the servers; `choices` is 1 if the policy looks at none."""
    arrival, service, servers = pooled.arrival, pooled.service, int(pooled.servers)
    load = pooled.offered / servers
    yield exact("throughput", 1 / arrival.mean, "flow balance")
    yield exact("utilization", load, "flow balance")
    if arrival.is_process or service.is_process:
        return
    if choices == 1:
        yield from _split(pooled, policy == "round_robin", settings, wanted)
    elif not (arrival.memoryless and service.memoryless):
        return
    elif choices < servers:
        by_work = policy == "least_work"
        limit = load_balancing.least_work_limit if by_work else load_balancing.shortest_queue_limit
        response = limit(load, choices) * service.mean
        yield from _means(pooled, approx("response", response, "the limit for many servers"))
    elif servers == 2 and load <= _HEAVIEST_CHAIN:
        law, method = load_balancing.shortest_of_two(load), "the chain of two queues"
        yield from _means(
            pooled, exact("response", law @ np.arange(len(law)) * arrival.mean, method)
        )
        yield exact("number_pmf", fitted(law, settings.levels or DEFAULT_LEVELS), method)


def _means(pooled: Plain, response: Theory) -> Iterator[Theory]:
    value = np.asarray(response.value)
    yield response
    yield response._replace(metric="wait", value=np.maximum(value - pooled.service.mean, 0))
    yield response._replace(metric="number", value=value / pooled.arrival.mean)


def _split(
    pooled: Plain, in_turn: bool, settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory]:
    """Each server is a queue by itself, with its share of the arrivals."""
    arrival, service, servers = pooled.arrival, pooled.service, int(pooled.servers)
    independent = arrival.memoryless and not in_turn
    asked = frozenset(name for name in wanted if name.startswith(("wait", "response")))
    asked |= {"response"} | (wanted & {"number_pmf"} if independent else set())
    for found in _one_server(arrival, service, servers, in_turn, settings, asked):
        if not isinstance(found, Theory) or found.metric not in asked:
            continue
        found = found._replace(method=f"splitting, and {found.method}")
        if found.metric == "number_pmf":
            found = found._replace(value=_sum_of(np.asarray(found.value), servers))
        if found.metric == "response":
            yield found._replace(metric="number", value=np.asarray(found.value) / arrival.mean)
        yield found
    if independent and service.memoryless:
        yield from departure_theory.poisson(settings, wanted, "splitting, and Burke's theorem")


def _one_server(
    arrival: Distribution,
    service: Distribution,
    servers: int,
    in_turn: bool,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory | str]:
    mean = servers * arrival.mean
    share: Distribution
    if arrival.memoryless:
        share = Erlang(k=servers, mean=mean) if in_turn else Exponential(mean=mean)
    elif in_turn and constant(arrival):
        share = Deterministic(mean=mean)
    else:
        if service.memoryless:
            share = _Share.model_construct(whole=arrival, servers=servers, in_turn=in_turn)
            yield from from_solution(queues.gm1(share, 1 / service.mean), "G/M/1", settings, wanted)
        return
    yield from Plain(share, service, 1, None).theory(settings, wanted)


def _sum_of(law: np.ndarray, count: int) -> np.ndarray:
    """The law of a sum of `count` independent numbers, on the same levels."""
    if count == 1:
        return law
    half = _sum_of(law, count // 2)
    even = np.convolve(half, half)[: len(law)]
    return np.convolve(even, law)[: len(law)] if count % 2 else even
