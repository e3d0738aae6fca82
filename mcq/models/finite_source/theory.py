"""Which theory applies to a finite source."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mcq.analytic import finite_source
from mcq.analytic.finite_source import Equilibrium
from mcq.distributions import Distribution
from mcq.metrics import DEFAULT_LEVELS
from mcq.models.base import Theory
from mcq.models.queue.model import QueueStation
from mcq.models.rendezvous.model import NOTHING, Rendezvous
from mcq.schema.settings import Settings

MAX_DENSE_CHAIN = 1000  # customers, where a first phase of no time links every pair of levels


def steady(
    population: int, think: Distribution, station: QueueStation | Rendezvous, settings: Settings
) -> Iterator[Theory | str]:
    rates = 1 / think.mean, 1 / station.service.mean
    markovian = finite_source.markovian(population, *rates, station.servers, station.capacity)
    if isinstance(station, Rendezvous):
        laws = (station.phase1, station.phase2, station.vacation or NOTHING)
        chance = station.phase2_probability
        if think.memoryless and all(law.memoryless or law.mean == 0 for law in laws):
            if station.phase1.mean == 0 and chance < 1 and population > MAX_DENSE_CHAIN:
                yield f"the exact chain is skipped beyond a population of {MAX_DENSE_CHAIN}"
            else:
                first, second, away = (1 / law.mean if law.mean else math.inf for law in laws)
                found = finite_source.rendezvous(population, rates[0], first, second, chance, away)
                yield from _values(found, station, settings, "finite-source chain", True)
        if station.vacation is None:
            means = replace(markovian, number_pmf=None)
            yield from _values(means, station, settings, "M/M/1//N", False)
        return

    service, unbounded = station.service, (station.capacity or population) >= population
    nobody_waits = station.servers >= min(population, station.capacity or population)
    # Laws on a lattice can keep the customers in step for ever.
    mixing = think.smooth or (service.smooth and unbounded)
    if (service.memoryless and (think.memoryless or unbounded)) or (nobody_waits and mixing):
        yield from _values(markovian, station, settings, "M/M/c/K//N", True)
    elif think.memoryless and station.servers == 1 and unbounded:
        found = finite_source.general_service(population, rates[0], service)
        yield from _values(found, station, settings, "Takács", True)
    else:
        means = replace(markovian, number_pmf=None)
        yield from _values(means, station, settings, "M/M/c/K//N", station.servers >= population)


def _values(
    found: Equilibrium,
    station: QueueStation | Rendezvous,
    settings: Settings,
    method: str,
    is_exact: bool,
) -> Iterator[Theory]:
    values = {
        "throughput": found.throughput,
        "utilization": found.throughput * station.service.mean / station.servers,
        "number": found.number,
        "response": found.response,
        "wait": found.wait,
        "loss": found.loss,
    }
    yield from (Theory(name, value, method, is_exact) for name, value in values.items())
    levels = settings.levels or DEFAULT_LEVELS
    for name, pmf in (("number_pmf", found.number_pmf), ("number_pmf_by_phase", found.phase_pmf)):
        if pmf is not None:
            padded = np.zeros((*pmf.shape[:-1], levels))
            padded[..., : pmf.shape[-1]] = pmf[..., :levels]
            yield Theory(name, padded, method, is_exact)
