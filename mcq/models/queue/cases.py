"""One station: the exact results of the textbooks."""

from typing import Any

from mcq.models.case import CLASSICAL, TEXTBOOK, Case
from mcq.models.queue import (
    cases_arrivals,
    cases_departures,
    cases_features,
    cases_rare,
    cases_variates,
)
from mcq.models.registry import parse_model


def _queue(rate: Any, service: dict[str, Any] | None = None, **more: Any) -> dict[str, Any]:
    arrival = {"dist": "exponential", "rate": rate}
    return {
        "kind": "queue",
        "arrival": arrival,
        "service": service or {"dist": "exponential", "mean": 1},
        **more,
    }


_MEANS = ["wait", "response", "number", "utilization", "throughput", "departure_scv"]
_LAWS: dict[str, dict[str, float]] = {
    "deterministic": {"mean": 1},
    "erlang": {"mean": 1, "k": 3},
    "gamma": {"mean": 1, "scv": 2.5},
    "hyperexponential": {"mean": 1, "scv": 4},
    "lognormal": {"mean": 1, "scv": 1.5},
    "weibull": {"mean": 1, "shape": 0.8},
    "pareto": {"mean": 1, "shape": 6},
    "uniform": {"low": 0.5, "high": 1.5},
}


def _mg1(law: str) -> dict[str, Any]:
    return _queue(0.7, {"dist": law, **_LAWS[law]})


def _gm1(law: str) -> dict[str, Any]:
    return {
        "kind": "queue",
        "arrival": {"dist": law, **_LAWS[law]},
        "service": {"dist": "exponential", "mean": 0.7},
    }


def _built(table: Any) -> Any:
    return lambda law: parse_model(table(law))


CASES = [
    Case(
        TEXTBOOK,
        "M/M/1 in equilibrium",
        _queue("rho"),
        {"rho": [0.2, 0.5, 0.8, 0.95]},
        {"metrics": _MEANS},
        rate="arrival",
    ),
    Case(
        TEXTBOOK,
        "M/M/1 laws of response, wait and number",
        _queue("rho"),
        {"rho": [0.6, 0.8]},
        {
            "metrics": ["response_quantile", "wait_quantile", "response_tail", "number_pmf"],
            "thresholds": [1, 5],
            "levels": 6,
        },
    ),
    Case(
        TEXTBOOK,
        "M/M/1 in time",
        _queue("rho"),
        {"rho": [0.7, 1.2]},
        {"times": [0.5, 2, 10, 50], "initial": 3, "metrics": ["number"], "replications": 65536},
    ),
    Case(
        TEXTBOOK,
        "M/M/1/K",
        _queue("rho", capacity=5),
        {"rho": [0.6, 1.0, 1.5]},
        {"metrics": ["loss", "wait", "number", "throughput", "number_pmf"]},
    ),
    Case(
        TEXTBOOK,
        "M/G/1 by Pollaczek and Khinchine",
        _built(_mg1),
        {"law": list(_LAWS)},
        {"metrics": ["wait", "number", "departure_scv"]},
    ),
    Case(
        TEXTBOOK,
        "M/G/infinity",
        _queue("offered", {"dist": "erlang", "k": 2, "mean": 1}, servers="inf"),
        {"offered": [0.5, 3.0]},
        {"metrics": ["number", "response", "departure_scv", "number_pmf"], "levels": 6},
    ),
    Case(
        CLASSICAL,
        "M/G/1 laws of wait and number",
        _queue(0.7, {"dist": "gamma", "mean": 1, "scv": "scv"}),
        {"scv": [0.3, 2.0]},
        {"metrics": ["wait_quantile", "response_quantile", "number_pmf"], "levels": 6},
    ),
    Case(
        CLASSICAL,
        "G/M/1",
        _built(_gm1),
        {"law": list(_LAWS)},
        {"metrics": ["wait", "number", "departure_scv"]},
    ),
    Case(
        CLASSICAL,
        "M/M/c",
        _queue("0.9 * servers", servers="servers"),
        {"servers": [2, 8, 50]},
        {"metrics": [*_MEANS, "wait_tail"]},
    ),
    Case(
        CLASSICAL,
        "M/M/c/K",
        _queue("offered", servers=3, capacity=7),
        {"offered": [2.0, 3.0, 5.0]},
        {"metrics": ["loss", "wait", "number", "utilization"]},
    ),
    Case(
        CLASSICAL,
        "Erlang loss with lognormal service",
        _queue("offered", {"dist": "lognormal", "mean": 1, "scv": 2}, servers=5, capacity=5),
        {"offered": [2.0, 5.0, 10.0]},
        {"metrics": ["loss", "number", "throughput"]},
    ),
    *cases_features.CASES,
    *cases_arrivals.CASES,
    *cases_departures.CASES,
    *cases_rare.CASES,
    *cases_variates.CASES,
]
