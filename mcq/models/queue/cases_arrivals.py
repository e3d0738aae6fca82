"""One station with arrival processes and phase-type laws, in the steady state and in time."""

import math
from typing import Any

from mcq.models.case import CLASSICAL, Case, Reference

_UNIT = {"dist": "exponential", "mean": 1}
_POISSON = {"dist": "exponential", "rate": 0.5}
_TWO_PHASES = {"dist": "map", "d0": [[-2.5, 0.2], [0.1, -0.7]], "d1": [[2.3, 0], [0, 0.6]]}
_THREE_PHASES = {
    "dist": "mmpp",
    "rates": [4, 0, 1],
    "switching": [[0, 1, 0.2], [0.5, 0, 0.5], [0.1, 0.3, 0]],
    "rate": "offered",
}
_DAY = {"dist": "schedule", "rates": [3, 0.5, 1.5], "durations": [4, 6, 2]}
_WAVE = {"dist": "sinusoidal", "rate": 30, "amplitude": 20, "period": 2 * math.pi / 5}
_DELAYS = {"metrics": ["wait", "number", "wait_tail", "response_tail"], "thresholds": [0, 1]}
_IN_TIME = {"metrics": ["wait", "wait_tail", "number", "utilization", "throughput"], "by_time": 4}
_DEPARTURES = [
    "departure_scv",
    "departure_autocorrelation",
    "departure_dispersion_counts",
    "departure_dispersion_intervals",
]


def _queue(arrival: dict[str, Any], service: dict[str, Any] = _UNIT, **more: Any) -> dict[str, Any]:
    return {"kind": "queue", "arrival": arrival, "service": service, **more}


def _wait_of_periodic_streams(streams: int, period: int) -> float:
    """nD/D/1 with unit service, by the formula in Humblet, Bhargava and Hluchyj, "Ballot theorems
    applied to the transient analysis of nD/D/1 queues"."""
    return sum(math.perm(streams - 1, k) / period**k for k in range(1, streams)) / 2


def _replayed_wait(gaps: list[float], services: list[float]) -> float:
    """Lindley's recursion, over the second of two passes."""
    work, waits = 0.0, []
    for gap, service in zip(2 * gaps, 2 * services, strict=True):
        waits.append(max(work - gap, 0))
        work = waits[-1] + service
    return sum(waits[len(gaps) :]) / len(gaps)


_BURSTY_STATION = _queue(
    _THREE_PHASES, {"dist": "hyperexponential", "mean": 1, "scv": 3}, servers=3, capacity=9
)
_GAPS, _SERVICES = [9.0, 1, 1, 2, 7, 1, 3], [4.0, 1, 3, 2, 2, 5, 1]

CASES = [
    Case(
        CLASSICAL,
        "MAP/E2/1",
        _queue(_TWO_PHASES, {"dist": "erlang", "k": 2, "mean": 1 / 3}),
        run=_DELAYS,
    ),
    Case(
        CLASSICAL,
        "MMPP/H2/3/9 and its departures",
        _BURSTY_STATION,
        {"offered": [2.0, 3.0]},
        {"metrics": ["wait", "loss", *_DEPARTURES], "lags": [1, 4], "windows": [2, 50]},
    ),
    Case(
        CLASSICAL,
        "The limit of dispersion in MMPP/H2/3/9",
        _BURSTY_STATION,
        {"offered": [2.0, 3.0]},
        {"metrics": "departure_dispersion_limit", "precision": 0.02},
    ),
    Case(
        CLASSICAL,
        "Merged Erlang streams at two phase-type servers",
        _queue(
            {"dist": "merged", "streams": [{"dist": "erlang", "k": 3, "mean": 1.5}], "copies": 3},
            {"dist": "phase_type", "initial": [0.3, 0.7], "generator": [[-4, 3], [1, -3]]},
            servers=2,
        ),
        run=_DELAYS,
    ),
    Case(
        CLASSICAL,
        "Merged periodic streams",
        _queue(
            {"dist": "merged", "streams": [{"dist": "deterministic", "mean": 12}], "copies": 10},
            {"dist": "deterministic", "mean": 1},
        ),
        run={"metrics": ["wait"], "replications": 16384, "length": 1000},
        references=[Reference("wait", {}, _wait_of_periodic_streams(10, 12), 0)],
    ),
    Case(
        CLASSICAL,
        "A replayed trace",
        _queue({"dist": "trace", "values": _GAPS}, {"dist": "trace", "values": _SERVICES}),
        run={"metrics": ["wait", "utilization"], "length": 1000},
        references=[Reference("wait", {}, _replayed_wait(_GAPS, _SERVICES), 0)],
    ),
    Case(
        CLASSICAL,
        "Batch-Poisson M/G/1",
        _queue(
            {
                "dist": "batch",
                "gap": {"dist": "exponential", "rate": 0.25},
                "size": {"dist": "poisson", "mean": "size"},
            },
            {"dist": "triangular", "low": 0, "mode": 1, "high": 2},
        ),
        {"size": [1.0, 3.0]},
        {"metrics": ["wait", "number"]},
    ),
    Case(
        CLASSICAL,
        "M/G/1 with a normal law cut at zero",
        _queue(_POISSON, {"dist": "normal", "mean": 1, "sd": 0.3}),
        run={"metrics": ["wait"]},
    ),
    Case(CLASSICAL, "M(t)/M/38 through a period", _queue(_WAVE, servers=38), run=_IN_TIME),
    Case(
        CLASSICAL,
        "M(t)/M/2/12 up to a horizon",
        _queue(_DAY, servers=2, capacity=12),
        run={**_IN_TIME, "horizon": 30, "initial": 3, "replications": 32768},
    ),
    *(
        Case(
            CLASSICAL,
            f"M(t)/G/infinity {name}",
            _queue(_DAY, {"dist": "lognormal", "mean": 3, "scv": 2}, servers="inf"),
            run={"metrics": ["number"], "by_time": 4, **run},
        )
        for name, run in (
            ("through a period", {}),
            ("from empty", {"horizon": 20, "replications": 32768}),
        )
    ),
    Case(
        CLASSICAL,
        "Balancing reduces the variance of the departures of M/M/1/K",
        _queue({**_POISSON, "rate": "rho"}, capacity=8),
        {"rho": [0.5, 1.0, 2.0]},
        {"metrics": ["departure_dispersion_limit"], "replications": 512, "length": 100_000},
    ),
]
