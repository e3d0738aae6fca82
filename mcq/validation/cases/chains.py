"""Markov chains, state-dependent queues and the discrete-time queue."""

from typing import Any

from mcq.models.birth_death import BirthDeath
from mcq.validation.case import TEXTBOOK, Case

_FIGURES = ["number", "number_pmf", "utilization", "throughput", "response"]
_SLOTTED = [*_FIGURES, "number_edge", "number_edge_pmf", "wait", "loss", "departure_scv"]
_IN_TIME = {"times": [1, 2, 5, 20], "replications": 65536}
_SYSTEMS: dict[str, tuple[list[float], list[float]]] = {
    "finite buffer": ([0.9] * 6, [1] * 6),
    "immediate service": ([2] * 6, [1, 2, 3, 4, 5, 6]),
    "client and server": ([1.2, 1, 0.8, 0.6, 0.4, 0.2], [1] * 6),
    "discouraged arrivals": ([3 / n for n in range(1, 7)], [1] * 6),
}


def _state_dependent(system: str) -> BirthDeath:
    births, deaths = _SYSTEMS[system]
    return BirthDeath(births=tuple(births), deaths=tuple(deaths))


def _slotted(**more: Any) -> dict[str, Any]:
    return {"kind": "slotted", "arrival_probability": "p", "service_probability": 0.6, **more}


def _chain(**matrix: Any) -> dict[str, Any]:
    return {"kind": "markov_chain", **matrix}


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
    Case(
        TEXTBOOK,
        "A chain with arrivals and departures in pairs",
        _chain(rates=[[0, 1, "pair", 0], [2, 0, 1, "pair"], [0.5, 2, 0, 1], [0, 0.5, 2, 0]]),
        {"pair": [0.5, 3.0]},
        {"metrics": _FIGURES},
        rate="stay",
    ),
    Case(
        TEXTBOOK,
        "Periodic and aperiodic chains in discrete time",
        _chain(probabilities=[["s", 0.3, "0.7 - s", 0], [0, 0, 0, 1], [0, 0, 0, 1], [1, 0, 0, 0]]),
        {"s": [0.0, 0.2]},
    ),
    Case(
        TEXTBOOK,
        "A reducible chain in time",
        _chain(rates=[[0, 0, 0, 0], [0.3, 0, "up", 0], [0, 0.5, 0, 0.2], [0, 0, 0, 0]]),
        {"up": [0.4, 2.0]},
        {**_IN_TIME, "initial": 1},
    ),
    Case(
        TEXTBOOK,
        "The discrete-time queue with a finite buffer",
        _slotted(capacity=4),
        {"p": [0.3, 0.6, 0.8]},
        {"metrics": [*_SLOTTED, "response_tail", "wait_tail"], "thresholds": [1, 4]},
        rate="arrival",
    ),
    Case(
        TEXTBOOK,
        "The unbounded discrete-time queue",
        _slotted(),
        {"p": [0.3, 0.55]},
        {"metrics": _SLOTTED, "levels": 5},
    ),
    Case(
        TEXTBOOK,
        "The discrete-time queue in time",
        _slotted(),
        {"p": [0.4, 0.7]},
        {**_IN_TIME, "initial": 3},
    ),
]
