"""One station's departures, busy periods and response times."""

from typing import Any

from mcq.models.case import CLASSICAL, TEXTBOOK, Case


def _law(dist: str, mean: Any = 1, **shape: Any) -> dict[str, Any]:
    return {"dist": dist, "mean": mean, **shape}


def _queue(rate: Any, service: dict[str, Any], **more: Any) -> dict[str, Any]:
    arrival = {"dist": "exponential", "rate": rate}
    return {"kind": "queue", "arrival": arrival, "service": service, **more}


_EXPONENTIAL, _CONSTANT = _law("exponential"), _law("deterministic")
_GAMMA = _law("gamma", scv="scv")
_GM1 = {"kind": "queue", "arrival": _GAMMA, "service": _law("exponential", 0.7)}
_GAPS = ["departure_histogram", "departure_poisson_distance"]
_INTERVALS = [*_GAPS, "departure_autocorrelation", "departure_dispersion_intervals"]
_EVERY = [*_INTERVALS, "departure_dispersion_counts"]
_SIZES = {"bins": 8, "lags": [1, 2, 5], "windows": [1, 8, 100]}
_BUSY_MEANS = ["busy_period", "busy_period_customers"]
_BUSY = [*_BUSY_MEANS, "busy_period_scv", "busy_period_tail"]
_THRESHOLDS = {"thresholds": [0.5, 2.5, 10.5]}

CASES = [
    Case(
        TEXTBOOK,
        "Poisson departures of M/M/1",
        _queue("rho", _EXPONENTIAL),
        {"rho": [0.3, 0.9]},
        {"metrics": _EVERY, **_SIZES},
    ),
    Case(
        TEXTBOOK,
        "Busy periods of M/M/1",
        _queue("rho", _EXPONENTIAL),
        {"rho": [0.3, 0.8]},
        {"metrics": [*_BUSY, "busy_period_quantile"], **_THRESHOLDS},
    ),
    Case(
        TEXTBOOK,
        "Busy periods and response times of M/G/1",
        _queue(0.6, _GAMMA),
        {"scv": [0.3, 2.0]},
        {"metrics": [*_BUSY, "response_tail"], **_THRESHOLDS},
    ),
    Case(
        CLASSICAL,
        "Busy periods, response times and departures of M/D/1",
        _queue("rho", _CONSTANT),
        {"rho": [0.5, 0.8]},
        {"metrics": [*_BUSY, "wait_tail", "response_tail", *_INTERVALS], **_THRESHOLDS, **_SIZES},
    ),
    Case(
        CLASSICAL,
        "Departures of M/G/1",
        _queue(0.7, _GAMMA),
        {"scv": [0.3, 3.0]},
        {"metrics": _INTERVALS, **_SIZES},
    ),
    Case(
        CLASSICAL,
        "Busy periods and departures of G/M/1",
        _GM1,
        {"scv": [0.3, 2.0]},
        {"metrics": [*_BUSY_MEANS, *_GAPS], **_SIZES},
    ),
    Case(
        CLASSICAL,
        "Busy periods and departures of M/G/infinity",
        _queue("offered", _law("lognormal", scv=2), servers="inf"),
        {"offered": [0.5, 2.0]},
        {"metrics": [*_BUSY_MEANS, *_EVERY], **_SIZES},
    ),
    Case(
        CLASSICAL,
        "Busy periods of M/M/c/K",
        _queue("offered", _EXPONENTIAL, servers=2, capacity=4),
        {"offered": [1.0, 2.5]},
        {"metrics": _BUSY_MEANS},
    ),
]
