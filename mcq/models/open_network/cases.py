"""Validation of open networks: Jackson's solution."""

import math
from typing import Any

from mcq.models.case import CLASSICAL, TEXTBOOK, Case

_MEANS = ["wait", "response", "number", "utilization", "throughput"]
_OPEN = [[0.2, 0.4, 0.2], [0.5, 0, 0.25], [0.5, 0, 0]]
_LAWS = {"levels": 4, "thresholds": [0, 1], "quantiles": [0.9], "replications": 256}


def _station(mean: float, dist: str = "exponential", **more: Any) -> dict[str, Any]:
    return {"service": {"dist": dist, "mean": mean}, **more}


def _open(rate: Any, *others: dict[str, Any], routing: Any = _OPEN) -> dict[str, Any]:
    entry = _station(0.25, arrival={"dist": "exponential", "rate": rate})
    return {"kind": "open_network", "stations": [entry, *others], "routing": routing}


CASES = [
    Case(
        TEXTBOOK,
        "Jackson network with feedback",
        _open("lam", _station(1.2, servers=2), _station(1, speeds=[1, 1.5, 2])),
        {"lam": [0.4, 0.9]},
        {"metrics": [*_MEANS, "network_response", "network_number", "network_throughput"]},
        rate="duration",
    ),
    Case(
        TEXTBOOK,
        "Jackson network, laws of number and delay",
        _open(0.6, _station(1.2, servers=2), _station(1), routing=[*_OPEN[:2], [0, 0, 0]]),
        run={
            "metrics": [
                "number_pmf",
                "network_number_pmf",
                "wait_tail",
                "response_quantile",
                "departure_scv",
            ],
            "length": 24_000,
            **_LAWS,
        },
    ),
    Case(
        CLASSICAL,
        "Open network: flows under any laws",
        _open(0.8, _station(0.6, "deterministic"), _station(2, "deterministic", servers=math.inf)),
        run={"metrics": _MEANS},
    ),
]
