"""The theory of the discrete-time queue. `arrival` and `service` are the chances in a slot."""

from collections.abc import Iterator, Sequence

import numpy as np

from mcq.analytic import hitting, slotted
from mcq.models.base import Theory, exact
from mcq.models.parts.occupancy import law_theory, to_levels
from mcq.schema.settings import Settings

_METHOD = "the chains at slot edges and centres"


def steady(
    arrival: float, service: float, capacity: int | None, settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory]:
    queue = arrival, service, capacity
    for name, value in slotted.equilibrium(*queue, settings.levels or 1)._asdict().items():
        yield exact(name, to_levels(value, settings) if "pmf" in name else value, _METHOD)
    for name, wait in (("wait", True), ("response", False)):
        if f"{name}_tail" in wanted:
            tail = slotted.delay_tail(*queue, settings.thresholds, wait=wait)
            yield exact(f"{name}_tail", tail, _METHOD)
        if f"{name}_quantile" in wanted:
            slots = slotted.delay_quantile(*queue, settings.quantiles, wait=wait)
            yield exact(f"{name}_quantile", slots, _METHOD)


def transient(
    arrival: float, service: float, capacity: int | None, settings: Settings
) -> Iterator[Theory]:
    initial = (settings.initial or (0,))[0]
    laws = slotted.transient(arrival, service, capacity, initial, settings.times or ())
    for name, law in zip(("number", "number_edge"), laws, strict=True):
        yield from law_theory(name, law, settings, _METHOD)


def hitting_chances(
    arrival: float, service: float, capacity: int | None, reach: Sequence[int]
) -> np.ndarray:
    top = min(max(reach), capacity or max(reach))
    deaths = [service * (1 - arrival * (n + 1 != capacity)) for n in range(top)]
    return hitting.of_birth_death([arrival * (1 - service)] * top, deaths, reach)
