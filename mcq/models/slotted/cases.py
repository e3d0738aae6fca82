"""Validation of the discrete-time queue."""

from typing import Any

from mcq.models.case import TEXTBOOK, Case

_FIGURES = ["number", "number_pmf", "utilization", "throughput", "response"]
_SLOTTED = [*_FIGURES, "number_edge", "number_edge_pmf", "wait", "loss", "departure_scv"]
_IN_TIME = {"times": [1, 2, 5, 20], "replications": 65536}


def _slotted(**more: Any) -> dict[str, Any]:
    return {"kind": "slotted", "arrival_probability": "p", "service_probability": 0.6, **more}


CASES = [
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
