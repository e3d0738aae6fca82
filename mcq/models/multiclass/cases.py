"""Validation of priorities: Cobham's formulas, M/M/c, and the conservation law."""

from typing import Any

from mcq.models.case import CLASSICAL, Case

_MEANS = ["wait", "response", "number", "utilization"]


def _class(rate: Any, mean: float = 1, dist: str = "exponential", **more: Any) -> dict[str, Any]:
    service = {"dist": dist, "mean": mean}
    return {"arrival": {"dist": "exponential", "rate": rate}, "service": service, **more}


def _station(*classes: dict[str, Any], **more: Any) -> dict[str, Any]:
    return {"kind": "multiclass", "classes": list(classes), **more}


def _unequal(last: Any) -> list[dict[str, Any]]:
    return [_class(0.2), _class(0.5, 0.5, "deterministic"), _class(last, 2, priority=1)]


CASES = [
    Case(
        CLASSICAL,
        "Priorities at one server, and the conservation law",
        _station(*_unequal("rate")),
        {"rate": [0.05, 0.15]},
        {"metrics": [*_MEANS, "weighted_wait"]},
        rate="arrival",
    ),
    Case(
        CLASSICAL,
        "Preemptive priorities at one server",
        _station(*_unequal(0.15), preemptive=True),
        run={"metrics": [*_MEANS, "wait_tail"]},
    ),
    Case(
        CLASSICAL,
        "Priorities at two servers, also where the last class starves",
        _station(_class(0.3), _class(0.6), _class("rate"), servers=2),
        {"rate": [0.5, 2]},
        {"metrics": _MEANS},
    ),
    Case(
        CLASSICAL,
        "Preemptive priorities at two servers",
        _station(*[_class(0.25)] * 4, servers=2, preemptive=True),
        run={"metrics": ["response", "number", "utilization"]},
    ),
    Case(
        CLASSICAL,
        "One impatient class with a capacity is Erlang A",
        _station(_class(5, patience={"dist": "exponential", "mean": 2}), servers=4, capacity=9),
        run={"metrics": ["wait", "abandonment", "loss", "service_level"], "thresholds": [0.5]},
    ),
]
