"""Validation of load balancers: splitting, one pooled queue, and the shorter of two queues."""

from typing import Any

from mcq.models.case import CLASSICAL, Case, Reference

_EXPONENTIAL = {"dist": "exponential", "mean": 1}
_LAWS = {"levels": 6, "thresholds": [0, 1], "quantiles": [0.9]}


def _balancer(rate: Any, servers: Any, policy: str, **more: Any) -> dict[str, Any]:
    laws = {"arrival": {"dist": "exponential", "rate": rate}, "service": _EXPONENTIAL}
    return {"kind": "load_balancer", **laws, "servers": servers, "policy": policy, **more}


CASES = [
    Case(
        CLASSICAL,
        "Load balancer: round robin gives each server Erlang arrivals",
        _balancer("0.7 * servers", "servers", "round_robin"),
        {"servers": [2, 7]},
        {"metrics": ["wait", "number", "utilization", "wait_tail"], **_LAWS},
        rate="arrival",
    ),
    Case(
        CLASSICAL,
        "Load balancer: random splitting of Poisson arrivals",
        _balancer(1.8, 3, "random"),
        run={"metrics": ["wait", "response_quantile", "number_pmf", "departure_scv"], **_LAWS},
    ),
    Case(
        CLASSICAL,
        "Load balancer: the least work of all is M/M/c",
        _balancer(4, 5, "least_work"),
        run={"metrics": ["wait", "wait_tail", "number_pmf"], **_LAWS},
    ),
    Case(
        CLASSICAL,
        "Load balancer: the shorter of two queues",
        _balancer("rate", 2, "shortest_queue"),
        {"rate": [1, 1.6]},
        {"metrics": ["response", "number_pmf"], **_LAWS},
    ),
    Case(
        CLASSICAL,
        "Load balancer: two choices among 100 servers",
        _balancer(50, 100, "shortest_queue", choices=2),
        run={"metrics": ["response"]},
        references=[Reference("response", {}, 1.267, 0.0015)],
    ),
]
