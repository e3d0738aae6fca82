"""Queues fed by discrete laws, by parts of streams and by resampled values."""

from typing import Any

from mcq.models.case import CLASSICAL, TEXTBOOK, Case
from mcq.models.registry import parse_model

_POISSON = {"dist": "exponential", "rate": 1}
_SERVICES: dict[str, dict[str, Any]] = {
    "bernoulli": {"p": 0.4, "scale": 2.5},
    "binomial": {"n": 5, "p": 0.4, "scale": 0.5},
    "geometric": {"p": 0.25, "start": 1, "scale": 0.25},
    "poisson": {"mean": 1, "scale": 0.25},
    "discrete": {"values": [0.1, 0.8, 2, 5], "probabilities": [0.4, 0.35, 0.19, 0.06]},
}


def _queue(arrival: dict[str, Any], service: dict[str, Any] | None = None) -> dict[str, Any]:
    service = service or {"dist": "exponential", "mean": 1}
    return {"kind": "queue", "arrival": arrival, "service": service}


def _counted_service(law: str) -> Any:
    return parse_model(_queue({**_POISSON, "rate": 0.7}, {"dist": law, **_SERVICES[law]}))


_MEANS = {"metrics": ["wait", "throughput", "departure_scv"]}

CASES = [
    Case(
        TEXTBOOK, "M/G/1 with discrete variates", _counted_service, {"law": list(_SERVICES)}, _MEANS
    ),
    Case(
        TEXTBOOK,
        "Poisson streams, merged and split at random",
        _queue(
            {
                "dist": "split",
                "stream": {"dist": "merged", "streams": [_POISSON, {**_POISSON, "rate": 3}]},
                "probability": "share",
            }
        ),
        {"share": [0.1, 0.2]},
        _MEANS,
    ),
    Case(
        TEXTBOOK,
        "Poisson streams, split in turn",
        _queue({"dist": "split", "stream": {**_POISSON, "rate": 1.5}, "every": "ways"}),
        {"ways": [2, 5]},
        _MEANS,
    ),
    Case(
        CLASSICAL,
        "G/M/1 with renewal streams split at random",
        _queue(
            {
                "dist": "split",
                "stream": {"dist": "uniform", "low": 0.5, "high": 1.5},
                "probability": "share",
            }
        ),
        {"share": [0.4, 0.8]},
        _MEANS,
    ),
    Case(
        CLASSICAL,
        "M/G/1 with resampled variates",
        _queue(
            {**_POISSON, "rate": "load"},
            {"dist": "empirical", "values": [0, 1, 1, 2, 3, 5, 8, 13, 21], "mean": 1},
        ),
        {"load": [0.5, 0.8]},
        {"metrics": ["wait", "utilization", "number_pmf"], "levels": 4},
    ),
]
