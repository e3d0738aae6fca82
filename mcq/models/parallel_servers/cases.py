"""Validation of unequal servers."""

from typing import Any

from mcq.models.case import TEXTBOOK, Case, exponential


def _parallel(rate: Any, policy: str, **more: Any) -> dict[str, Any]:
    return {
        "kind": "parallel_servers",
        "arrival": exponential(rate=rate),
        "services": [exponential(rate=speed) for speed in (1, 2.5, 0.5)],
        "policy": policy,
        **more,
    }


_SHORT = {"replications": 512, "length": 8192}
_MEANS = ["wait", "response", "number", "utilization", "throughput"]

CASES = [
    Case(
        TEXTBOOK,
        "parallel servers, fastest first, with finite room",
        _parallel("4 * rho", "fastest", capacity=6),
        {"rho": [0.5, 1.2]},
        {**_SHORT, "metrics": [*_MEANS, "share", "loss", "number_pmf"]},
        rate="arrival",
    ),
    Case(
        TEXTBOOK,
        "parallel servers under each policy",
        _parallel("4 * rho", "policy"),
        {"policy": ["random", "longest_idle", "fastest"], "rho": [0.3, 0.8]},
        {
            **_SHORT,
            "metrics": [*_MEANS, "share", "wait_tail", "departure_scv"],
            "thresholds": [0, 0.5],
        },
    ),
]
