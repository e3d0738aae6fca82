"""Networks: Jackson's solution, convolution, and the closing example of the slides."""

import math
from typing import Any

from mcq.validation.case import CLASSICAL, TEXTBOOK, Case

_MEANS = ["wait", "response", "number", "utilization", "throughput"]
_OPEN = [[0.2, 0.4, 0.2], [0.5, 0, 0.25], [0.5, 0, 0]]
_CLOSED = [[0, 1, 0], [0.3, 0.2, 0.5], [0, 1, 0]]
_LAWS = {"levels": 4, "thresholds": [0, 1], "quantiles": [0.9], "replications": 256}


def _station(mean: float, dist: str = "exponential", **more: Any) -> dict[str, Any]:
    return {"service": {"dist": dist, "mean": mean}, **more}


def _open(rate: Any, *others: dict[str, Any], routing: Any = _OPEN) -> dict[str, Any]:
    entry = _station(0.25, arrival={"dist": "exponential", "rate": rate})
    return {"kind": "open_network", "stations": [entry, *others], "routing": routing}


def _closed(jobs: Any, *stations: dict[str, Any], routing: Any = _CLOSED) -> dict[str, Any]:
    return {"kind": "closed_network", "population": jobs, "stations": stations, "routing": routing}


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
        TEXTBOOK,
        "Closed network: a CPU and its I/O (the closing example)",
        {
            **_closed("jobs", _station(1), _station(10), routing=[[0.7, 0.3], [1, 0]]),
            "reference": 1,
        },
        {"jobs": [1, 2, 3, 4]},
        {"metrics": ["cycle_time", *_MEANS]},
        rate="duration",
    ),
    Case(
        TEXTBOOK,
        "Closed network: a cycle, with its marginal laws",
        _closed(5, *map(_station, (1, 0.7, 0.5)), routing=[[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
        run={
            "metrics": ["cycle_time", "number_pmf", "wait_tail", "response_quantile"],
            "length": 16_000,
            **_LAWS,
        },
    ),
    Case(
        CLASSICAL,
        "Closed network: delay, multi-server and load-dependent stations",
        _closed(
            "jobs",
            _station(4, "deterministic", servers=math.inf),
            _station(0.5, servers=2),
            _station(0.6, speeds=[1, 1.3, 1.5]),
        ),
        {"jobs": [5, 8]},
        {"metrics": ["cycle_time", *_MEANS]},
    ),
    Case(
        CLASSICAL,
        "Closed network of 1,000 jobs",
        _closed(1000, _station(300, servers=math.inf), _station(0.15, servers=2), _station(0.16)),
        run={"metrics": ["cycle_time", "number", "utilization", "throughput"]},
    ),
    Case(
        CLASSICAL,
        "Open network: flows under any laws",
        _open(0.8, _station(0.6, "deterministic"), _station(2, "deterministic", servers=math.inf)),
        run={"metrics": _MEANS},
    ),
]
