"""Validation of state-dependent queues."""

from mcq.models.birth_death.model import BirthDeath
from mcq.models.case import TEXTBOOK, Case

_FIGURES = ["number", "number_pmf", "utilization", "throughput", "response"]
_SYSTEMS: dict[str, tuple[list[float], list[float]]] = {
    "finite buffer": ([0.9] * 6, [1] * 6),
    "immediate service": ([2] * 6, [1, 2, 3, 4, 5, 6]),
    "client and server": ([1.2, 1, 0.8, 0.6, 0.4, 0.2], [1] * 6),
    "discouraged arrivals": ([3 / n for n in range(1, 7)], [1] * 6),
}


def _state_dependent(system: str) -> BirthDeath:
    births, deaths = _SYSTEMS[system]
    return BirthDeath(births=tuple(births), deaths=tuple(deaths))


CASES = [
    Case(
        TEXTBOOK,
        "State-dependent queues",
        _state_dependent,
        {"system": list(_SYSTEMS)},
        {"metrics": [*_FIGURES, "departure_scv"]},
        rate="stay",
    ),
    Case(
        TEXTBOOK,
        "An unbounded birth-death chain in discrete time",
        {
            "kind": "birth_death",
            "births": [0.6, "p"],
            "deaths": [0.3, 0.5],
            "time": "discrete",
            "unbounded": True,
        },
        {"p": [0.2, 0.4]},
        {"metrics": [*_FIGURES, "departure_scv"], "levels": 6},
    ),
]
