"""Validation of Markov chains, in continuous and discrete time."""

from typing import Any

from mcq.models.case import TEXTBOOK, Case

_FIGURES = ["number", "number_pmf", "utilization", "throughput", "response"]
_IN_TIME = {"times": [1, 2, 5, 20], "replications": 65536}


def _chain(**matrix: Any) -> dict[str, Any]:
    return {"kind": "markov_chain", **matrix}


CASES = [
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
]
