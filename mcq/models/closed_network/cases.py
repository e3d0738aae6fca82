"""Validation of closed networks: convolution, and Dattatreya's closing example."""

import math
from typing import Any

from mcq.models.case import CLASSICAL, TEXTBOOK, Case

_MEANS = ["wait", "response", "number", "utilization", "throughput"]
_CLOSED = [[0, 1, 0], [0.3, 0.2, 0.5], [0, 1, 0]]
_LAWS = {"levels": 4, "thresholds": [0, 1], "quantiles": [0.9], "replications": 256}


def _station(mean: float, dist: str = "exponential", **more: Any) -> dict[str, Any]:
    return {"service": {"dist": dist, "mean": mean}, **more}


def _closed(jobs: Any, *stations: dict[str, Any], routing: Any = _CLOSED) -> dict[str, Any]:
    return {"kind": "closed_network", "population": jobs, "stations": stations, "routing": routing}


CASES = [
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
]
