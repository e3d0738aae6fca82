"""Apostolopoulos' Tables 1 to 4. Three simulated figures of Table 3 are illegible and left out."""

from collections.abc import Iterator
from typing import Any

from mcq.models.case import CLASSICAL, CONTENTION, RARE, Case, Printed, last_digit, table
from mcq.models.contention.model import Contention

_MEASURES = ["throughput", "number", "active", "response"]
_LOADS = [0.01, 0.025, 0.05, 0.1, 0.25]
# Relative errors that the paper's own arithmetic leaves.
_WITHIN = {
    "exact": 3e-7,
    "approx": 3e-4,  # its iteration stops short of the fixed point
    "simulation": 5e-3,  # one run of 50,000 slots
}
_FOLLOWS = "the printed simulation follows the paper's approximation, not the system"
_MISPRINTS = {
    ("exact", "0.1", "0.05", "3"): "0.59427 lacks a zero: it is 0.059427",
    ("exact", "fair", "0.05", "3"): "9.1e-8 should be 9.6e-8",
    **{("simulation", "aloha", "0.025", name): _FOLLOWS for name in ("number", "response")},
    **{("simulation", "aloha", "0.05", name): _FOLLOWS for name in _MEASURES[1:]},
    **{("simulation", "fair", "0.1", name): _FOLLOWS for name in ("number", "response")},
}


def _printed(row: dict[str, str], metric: str, text: str, of: Any) -> Printed:
    at: dict[str, Any] = {"access": row["access"], "p": float(row["arrival_probability"])}
    if "level" in row:
        at["level"] = int(row["level"])
    key = of, row["access"], row["arrival_probability"], row.get("level", metric)
    within = max(last_digit(text), _WITHIN[of] * float(text))
    return Printed(metric, at, float(text), within, of, _MISPRINTS.get(key, ""))


def _levels() -> Iterator[Printed]:
    for row in table("contention", "contention_levels"):
        for of in ("exact", "approx"):
            yield _printed(row, "number_pmf", row[f"printed_{of}"], of)


def _measures(queues: int, *rules: str) -> Iterator[Printed]:
    def rows(name: str) -> list[dict[str, str]]:
        return [
            r
            for r in table("contention", name)
            if int(r["queues"]) == queues and r["access"] in rules
        ]

    for row in rows("contention"):
        yield _printed(row, row["metric"], row["printed_approx"], "approx")
    for row in rows("contention_checks"):
        yield from (_printed(row, m, row[m], row["printed_as"]) for m in _MEASURES if row[m])


def _two_queues(access: Any, p: float) -> Contention:
    rule = (0.1, 0.1) if access == "0.1" else access
    return Contention(queues=2, capacity=3, arrival_probability=p, access=rule)


def _model(queues: int, **more: Any) -> dict[str, Any]:
    return {"kind": "contention", "queues": queues, "arrival_probability": "p", **more}


CASES = [
    Case(
        CONTENTION,
        "Tables 1 and 2: two contending queues",
        _two_queues,
        {"access": ["fair", "0.1"], "p": [0.05, 0.5]},
        {"metrics": [*_MEASURES, "loss", "number_pmf"]},
        [*_levels(), *_measures(2, "fair", "0.1")],
        rate="access",
    ),
    Case(
        CONTENTION,
        "Table 1: the smallest probabilities, by splitting",
        _two_queues,
        {"access": ["fair"], "p": [0.05]},
        {"metrics": ["number_pmf", "loss"], **RARE, "precision": 0.02},
        [one for one in _levels() if (one.at["access"], one.at["p"]) == ("fair", 0.05)],
    ),
    *(
        Case(
            CONTENTION,
            f"Table {number}: ten queues with {rule} access",
            _model(10, capacity=3, access="access"),
            {"access": [rule], "p": _LOADS},
            {"metrics": [*_MEASURES, "loss"]},
            list(_measures(10, rule)),
        )
        for number, rule in ((3, "aloha"), (4, "fair"))
    ),
    Case(
        CONTENTION,
        "Contending queues in time",
        _model(3, capacity=10, access="aloha"),
        {"p": [0.05, 0.3]},
        {"times": [1, 5, 20, 100], "initial": [6, 0, 2], "replications": 65536},
    ),
    Case(
        CLASSICAL,
        "Unbounded queues with fair access",
        _model(5),
        {"p": [0.1, 0.17]},
        {"metrics": ["number", "response", "throughput"]},
    ),
]
