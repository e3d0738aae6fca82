"""What is compiled for a GPU, and the budgets for a block of 32 steps."""

import math
import tomllib
from collections.abc import Iterator
from typing import Any, NamedTuple

from mcq.models.registry import built_in
from mcq.sweep.catalogue import starter


class Case(NamedTuple):
    name: str
    tables: dict[str, Any]  # a config's; the first point of its grid is compiled
    launches: float = math.inf
    bytes: float = math.inf  # a lane-step
    card: str = "A100"


def _exponential(rate: float) -> dict[str, Any]:
    return {"dist": "exponential", "rate": rate}


def _constant(mean: float) -> dict[str, Any]:
    return {"dist": "deterministic", "mean": mean}


def _measuring(metric: str, **model: Any) -> dict[str, Any]:
    return {"model": model, "run": {"metrics": [metric], "variance_reduction": False}}


def queue(metric: str = "wait", servers: int = 1) -> dict[str, Any]:
    laws = {"arrival": _exponential(0.9 * servers), "service": _exponential(1)}
    return _measuring(metric, kind="queue", servers=servers, **laws)


# The systems of `make bench`.
_RENDEZVOUS = _measuring(
    "response",
    kind="rendezvous",
    arrival=_exponential(0.9),
    phase1=_exponential(2),
    phase2=_exponential(2),
)
_POLLING = _measuring(
    "wait",
    kind="polling",
    queues=[
        {"arrival": _exponential(rate), "service": _constant(1), "switchover": _constant(0.1)}
        | {"discipline": "limited", "limit": limit}
        for rate, limit in ((0.14, 10), (0.42, 1))
    ],
)
_NETWORK = _measuring(
    "response",
    kind="open_network",
    stations=[
        {"service": _exponential(2), "arrival": _exponential(1.125)},
        *({"service": _exponential(rate)} for rate in (1.5, 1, 0.5, 0.5)),
    ],
    routing=[
        [0, 0.5, 0.25, 0, 0],
        [0, 0, 0.25, 0.375, 0.375],
        [0.5, 0, 0, 0, 0],
        [0.25, 0.25, 0, 0, 0],
        [0.25, 0.25, 0, 0, 0],
    ],
)
_GAUGED = (
    "wait_quantile",
    "number_pmf",
    "departure_scv",
    "departure_histogram",
    "departure_autocorrelation",
    "departure_dispersion_intervals",
    "departure_dispersion_counts",
    "departure_poisson_distance",
)


def every_case() -> Iterator[Case]:
    on_both = [
        Case("M/M/1", queue(), 16, 10),
        Case("polling", _POLLING, 16, 40),
        Case("network of 5", _NETWORK, 48, 170),
    ]
    yield from on_both
    yield Case("M/M/8", queue(servers=8), 16)
    yield Case("rendezvous", _RENDEZVOUS, 16)
    yield from (Case(f"M/M/1, {metric}", queue(metric), 32) for metric in _GAUGED)
    yield from (Case(f"starter {kind}", tomllib.loads(starter(kind))) for kind in built_in())
    yield from (case._replace(card="H100") for case in on_both)
