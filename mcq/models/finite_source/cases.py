"""Validation of finite sources: Le Ny and Woodside's Table 1, and classical results."""

from mcq.models.case import (
    RENDEZVOUS,
    TEXTBOOK,
    Case,
    Printed,
    exponential,
    last_digit,
    table,
)

_SHORT = {"replications": 256, "length": 16384}
_FINITE = table("finite_source", "rendezvous_finite_source")
_WRONG_DIGIT = "a wrong digit: the server is saturated, so the throughput is 1 - α = 0.99"
_TABLE_1_MISPRINTS = {
    ("0.01", "0.5", "exact"): _WRONG_DIGIT,
    ("0.01", "0.5", "approx"): _WRONG_DIGIT,
    ("0.2", "0.1", "approx"): "the decimal point is misplaced: it should be 0.759",
    ("0.01", "0.01", "exact"): "the last digits are off: it should be 0.1187",
    ("0.4", "0.01", "exact"): "the last digit is off: it should be 0.1184",
}


def _axis(rows: list[dict[str, str]], name: str) -> list[float]:
    return sorted({float(row[name]) for row in rows})


TABLE_1 = Case(
    RENDEZVOUS,
    "Table 1: a finite source",
    {
        "kind": "finite_source",
        "population": 12,
        "think": {"dist": "exponential", "rate": "think_rate"},
        "station": {
            "phase1": exponential(mean=1),
            "phase2": {"dist": "exponential", "rate": "1 - alpha"},
            "phase2_probability": "alpha",
        },
    },
    {name: _axis(_FINITE, name) for name in ("alpha", "think_rate")},
    {"metrics": ["throughput"], "replications": 256, "length": 8192},
    printed=[
        Printed(
            "throughput",
            {name: float(row[name]) for name in ("alpha", "think_rate")},
            float(row[f"printed_{of}"]),
            last_digit(row[f"printed_{of}"]),
            of,
            _TABLE_1_MISPRINTS.get((row["alpha"], row["think_rate"], of), ""),
        )
        for row in _FINITE
        for of in ("exact", "approx")
    ],
)

CASES = [
    TABLE_1,
    Case(
        TEXTBOOK,
        "M/M/2 with a finite population",
        {
            "kind": "finite_source",
            "population": "users",
            "think": exponential(mean=5),
            "station": {"service": exponential(mean=1), "servers": 2},
        },
        {"users": [9, 12]},
        {"metrics": ["wait", "number", "throughput", "utilization"], **_SHORT},
        rate="think",
    ),
]
