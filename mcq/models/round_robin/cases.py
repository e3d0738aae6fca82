"""Validation of round robin."""

from typing import Any

from mcq.models.case import TEXTBOOK, Case, exponential


def _round_robin(rate: Any, quantum: dict[str, Any]) -> dict[str, Any]:
    return {
        "kind": "round_robin",
        "arrival": exponential(rate=rate),
        "service": exponential(rate=1),
        "quantum": quantum,
    }


_SHORT = {"replications": 512, "length": 8192}
_MEANS = ["wait", "response", "number", "utilization", "throughput"]

CASES = [
    Case(
        TEXTBOOK,
        "round robin, and its response by job size",
        _round_robin("rho", exponential(rate=2)),
        {"rho": [0.3, 0.7]},
        {**_SHORT, "metrics": [*_MEANS, "passes", "response_by_size"], "sizes": [0.25, 1, 2, 4, 8]},
        rate="arrival",
    ),
    Case(
        TEXTBOOK,
        "round robin keeps the number and the departures of M/M/1",
        _round_robin(0.6, {"dist": "deterministic", "mean": "quantum"}),
        {"quantum": [0.5, 2]},
        {**_SHORT, "metrics": ["response", "passes", "number_pmf", "departure_scv"], "levels": 6},
    ),
    Case(
        TEXTBOOK,
        "round robin in time",
        _round_robin("rho", exponential(rate=2)),
        {"rho": [0.7, 1.2]},
        {"times": [0.5, 2, 10, 30], "initial": 3, "metrics": ["number"], "replications": 16384},
    ),
]
