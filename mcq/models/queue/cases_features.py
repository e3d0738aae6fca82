"""Many servers, abandonment, shifts and disciplines."""

from typing import Any

from mcq.models.case import CLASSICAL, Case

_EXPONENTIAL = {"dist": "exponential", "mean": 1}
_LOGNORMAL = {"dist": "lognormal", "mean": 1, "scv": 1}
_SHARES = {
    "metrics": ["abandonment", "service_level", "wait", "number"],
    "thresholds": [0, 0.1],
}


def _queue(rate: Any, service: dict[str, Any] = _EXPONENTIAL, **more: Any) -> dict[str, Any]:
    arrival = {"dist": "exponential", "rate": rate}
    return {"kind": "queue", "arrival": arrival, "service": service, **more}


CASES = [
    Case(
        CLASSICAL,
        "M/M/c with many servers",
        _queue("c - sqrt(c)", servers="c"),
        {"c": [100, 1000]},
        {"metrics": ["wait", "wait_tail"]},
    ),
    Case(
        CLASSICAL,
        "Erlang A",
        _queue("rate", servers=50, patience={"dist": "exponential", "mean": 2}),
        {"rate": [48, 60]},
        _SHARES,
    ),
    Case(
        CLASSICAL,
        "M/M/c with Erlang patience",
        _queue(102, servers=100, patience={"dist": "erlang", "k": 2, "mean": 1}),
        run=_SHARES,
    ),
    Case(
        CLASSICAL,
        "shifts with patience, by the forward equations",
        _queue(3, servers={"counts": [5, 0, 2], "durations": [4, 1, 3]}, patience=_EXPONENTIAL),
        run={"metrics": ["abandonment", "service_level", "number"], "length": 16_384},
    ),
    Case(
        CLASSICAL,
        "M/G/1 by discipline and size",
        _queue(0.7, _LOGNORMAL, discipline="discipline"),
        {"discipline": ["lifo", "ps", "sjf", "srpt"]},
        {"metrics": ["response", "response_by_size", "slowdown"], "length": 8192},
    ),
]
