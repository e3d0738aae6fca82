"""Probabilities that only the estimators of rare events reach."""

from typing import Any

from mcq.models.case import CLASSICAL, RARE, Case


def _queue(rate: float, service: dict[str, Any], **more: Any) -> dict[str, Any]:
    arrival = {"dist": "exponential", "rate": rate}
    return {"kind": "queue", "arrival": arrival, "service": {**service, "mean": 1}, **more}


CASES = [
    Case(
        CLASSICAL,
        "Rare losses in M/D/1/K",
        _queue(0.5, {"dist": "deterministic"}, capacity="room"),
        {"room": [16, 27]},
        {"metrics": ["loss"], **RARE},
    ),
    Case(
        CLASSICAL,
        "Rare waits in M/M/50",
        _queue(20, {"dist": "exponential"}, servers=50),
        run={"metrics": ["wait", "wait_tail"], **RARE},
    ),
    Case(
        CLASSICAL,
        "Rare excursions of M/M/2",
        _queue(0.6, {"dist": "exponential"}, servers=2),
        run={"metrics": ["hitting_probability"], "reach": [10, 28], **RARE},
    ),
    Case(
        CLASSICAL,
        "Rare waits in E2/H2/1, by twisting",
        {
            **_queue(0.7, {"dist": "hyperexponential", "scv": 3}),
            "arrival": {"dist": "erlang", "k": 2, "rate": 0.7},
        },
        run={"metrics": ["wait_tail"], "thresholds": [130, 240], **RARE, "precision": 0.01},
    ),
    Case(
        CLASSICAL,
        "Rare waits with lognormal service, by Asmussen and Kroese",
        _queue(0.5, {"dist": "lognormal", "scv": 1}),
        run={"metrics": ["wait_tail"], "thresholds": [55], **RARE, "precision": 0.01},
    ),
]
