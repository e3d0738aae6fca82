"""Validation of fork-join queues: two exponential branches, and each branch by itself."""

from typing import Any

from mcq.models.case import CLASSICAL, Case, Reference

_EXPONENTIAL = {"dist": "exponential", "mean": 1}


def _fork_join(rate: Any, service: Any, branches: int, **more: Any) -> dict[str, Any]:
    arrival = {"dist": "exponential", "rate": rate}
    return {
        "kind": "fork_join",
        "arrival": arrival,
        "service": service,
        "branches": branches,
        **more,
    }


CASES = [
    Case(
        CLASSICAL,
        "Fork-join: the first and the last of two exponential branches",
        _fork_join("rho", _EXPONENTIAL, 2, needed="needed"),
        {"rho": [0.3, 0.7], "needed": [1, 2]},
        {"metrics": ["response", "branch_response", "number", "utilization"]},
        rate="arrival",
    ),
    Case(
        CLASSICAL,
        "Fork-join: four exponential branches",
        _fork_join(0.5, _EXPONENTIAL, 4),
        run={"metrics": ["response", "branch_response"]},
        references=[Reference("response", {}, 3.842, 0.0035)],
    ),
    Case(
        CLASSICAL,
        "Fork-join: constant branches are M/D/1",
        _fork_join(0.7, {"dist": "deterministic", "mean": 1}, 5, needed=3),
        run={"metrics": ["wait", "response_quantile", "number_pmf", "departure_scv"], "levels": 4},
    ),
]
