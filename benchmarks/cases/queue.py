"""One station at load 0.9."""

import math
import random
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import ciw
import numba
import numpy as np
import simpy

from benchmarks.harness import Case, Loop

LOAD = 0.9
_SIGMA = math.sqrt(math.log(3))
jit = numba.njit(nogil=True, fastmath=True)


def lindley(service: Any) -> Loop:
    """The mean wait at one server, with `service(generator)` inlined."""
    draw = numba.njit(inline="always", fastmath=True)(service)

    @jit
    def loop(generator: np.random.Generator, customers: int) -> float:
        wait = total = 0.0
        for _ in range(customers):
            wait = max(wait + draw(generator) - generator.standard_exponential() * (1 / LOAD), 0.0)
            total += wait
        return total / customers

    return loop


mm1 = lindley(lambda generator: generator.standard_exponential())


@jit
def mm8(generator: np.random.Generator, customers: int) -> float:
    """Kiefer and Wolfowitz's recursion, with a branch-free insertion that stays in registers."""
    a = b = c = d = e = f = g = h = now = total = 0.0
    for _ in range(customers):
        now += generator.standard_exponential() * (1 / (8 * LOAD))
        start = max(a, now)
        total += start - now
        x = start + generator.standard_exponential()
        a, b, c, d = min(x, b), min(max(x, b), c), min(max(x, c), d), min(max(x, d), e)
        e, f, g, h = min(max(x, e), f), min(max(x, f), g), min(max(x, g), h), max(x, h)
    return total / customers


def with_ciw(customers: int, servers: int = 1) -> float:
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(LOAD * servers)],
        service_distributions=[ciw.dists.Exponential(1.0)],
        number_of_servers=[servers],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(customers)
    return float(np.mean([record.waiting_time for record in simulation.get_all_records()]))


def with_simpy(customers: int, servers: int = 1) -> float:
    world, waits = simpy.Environment(), []
    station = simpy.Resource(world, servers)

    def customer() -> Generator[Any]:
        arrived = world.now
        with station.request() as turn:
            yield turn
            waits.append(world.now - arrived)
            yield world.timeout(random.expovariate(1.0))

    def source() -> Generator[Any]:
        for _ in range(customers):
            yield world.timeout(random.expovariate(LOAD * servers))
            world.process(customer())

    world.process(source())
    world.run()
    return float(np.mean(waits))


def model(service: str = 'dist = "exponential"', servers: int = 1, load: float = LOAD) -> str:
    return (
        f'kind = "queue"\nservers = {servers}\narrival = {{ dist = "exponential", rate = {load * servers} }}\n'
        f"service = {{ {service}, mean = 1 }}"
    )


MM1 = Case("M/M/1", model(), "wait", mm1, 2**31, 3, {"Ciw": with_ciw, "SimPy": with_simpy})
CASES = [
    MM1,
    replace(MM1, name="M/M/1, variance reduction on", run="", others={}, target=None),
    replace(MM1, name="M/M/1, 8 replications", replications=8, others={}, target=1.5),
    Case(
        "M/M/8",
        model(servers=8),
        "wait",
        mm8,
        2**30,
        2,
        {"Ciw": lambda n: with_ciw(n, 8), "SimPy": lambda n: with_simpy(n, 8)},
    ),
    Case(
        "M/gamma/1",
        model('dist = "gamma", scv = 0.5'),
        "wait",
        lindley(lambda g: 0.5 * g.standard_gamma(2.0)),
        2**30,
        1,
    ),
    Case(
        "M/lognormal/1",
        model('dist = "lognormal", scv = 2'),
        "wait",
        lindley(lambda g: math.exp(_SIGMA * g.standard_normal() - _SIGMA**2 / 2)),
        2**30,
        1,
    ),
    Case(
        "M/Pareto/1",
        model('dist = "pareto", shape = 5'),
        "wait",
        lindley(lambda g: 0.8 * math.exp(0.2 * g.standard_exponential())),
        2**30,
        1,
    ),
]
