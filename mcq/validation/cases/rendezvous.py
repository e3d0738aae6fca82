"""Le Ny and Woodside's formulas and tables, and the classical results for the same three models."""

from typing import Any

from mcq.models import parse_model
from mcq.validation.case import (
    CLASSICAL,
    RENDEZVOUS,
    TEXTBOOK,
    Case,
    Printed,
    Reference,
    last_digit,
    table,
)


def _exp(mean: Any) -> dict[str, Any]:
    return {"dist": "exponential", "mean": mean}


def _tied(alpha: Any) -> dict[str, Any]:
    """M+αM, with a whole service of mean 1."""
    return {"phase1": _exp(f"1 - {alpha}"), "phase2": _exp(1), "phase2_probability": alpha}


def _open(kind: str, rate: Any, **more: Any) -> dict[str, Any]:
    return {"kind": kind, "arrival": {"dist": "exponential", "rate": rate}, **more}


_UNIFORM = {"dist": "uniform", "low": 0, "high": 1}
_MEANS = ["wait", "response", "number", "utilization", "throughput", "departure_scv"]
_LAWS = {
    "metrics": ["response", "number_pmf_by_phase", "departure_scv", "departure_histogram"],
    "levels": 4,
    "bins": 8,
    "replications": 512,
    "length": 24576,
}
_SHORT = {"replications": 256, "length": 16384}

_FINITE, _SERIES = table("rendezvous_finite_source"), table("rendezvous_series")
_WRONG_DIGIT = "a wrong digit: the server is saturated, so the throughput is 1 - α = 0.99"
_TABLE_1_MISPRINTS = {
    ("0.01", "0.5", "exact"): _WRONG_DIGIT,
    ("0.01", "0.5", "approx"): _WRONG_DIGIT,
    ("0.2", "0.1", "approx"): "the decimal point is misplaced: it should be 0.759",
    ("0.01", "0.01", "exact"): "the last digits are off: it should be 0.1187",
    ("0.4", "0.01", "exact"): "the last digit is off: it should be 0.1184",
}
_TABLE_2_MISPRINTS = {
    ("a", "1"): "it should be about 2.269, as the 1.4% error printed beside it shows"
}
_LINES = {
    "a": _tied(0.2),
    "b": _tied(0.4),
    "c": _tied(0.6),
    "d": {"phase1": _exp(0.5), "phase2": _exp(0.5)},
    "e": {"phase1": _UNIFORM, "phase2": _UNIFORM},
}


def _axis(rows: list[dict[str, str]], name: str) -> list[float]:
    return sorted({float(row[name]) for row in rows})


def _place(row: dict[str, str]) -> dict[str, Any]:
    return {"line": row["case"], "station": int(row["station"])}


# Each total of the formula adds three figures that may each be short by 0.01.
_TOTALS = [
    figure
    for line, simulated, half_width, formula in (
        ("b", 6.061, 0.221, 6.30),
        ("c", 5.559, 0.176, 5.7),
        ("d", 4.296, 0.040, 4.875),
        ("e", 3.119, 0.070, 4.11),
    )
    for figure in (
        Printed("network_response", {"line": line}, simulated, half_width, "simulation"),
        Printed("network_response", {"line": line}, formula, 0.03, "approx"),
    )
]

TABLE_1 = Case(
    RENDEZVOUS,
    "Table 1: a finite source",
    {
        "kind": "finite_source",
        "population": 12,
        "think": {"dist": "exponential", "rate": "think_rate"},
        "station": {
            "phase1": _exp(1),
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

TABLE_2 = Case(
    RENDEZVOUS,
    "Table 2: three rendezvous servers in series",
    lambda line: parse_model(_open("tandem", 0.6, stations=[_LINES[line]] * 3)),
    {"line": list(_LINES)},
    {"metrics": ["response", "network_response"], "replications": 256, "length": 32768},
    printed=_TOTALS
    + [
        figure
        for row in _SERIES
        for figure in (
            Printed(
                "response",
                _place(row),
                float(row["printed_response"]),
                float(row["printed_half_width"]),
                "simulation",
                _TABLE_2_MISPRINTS.get((row["case"], row["station"]), ""),
            ),
            Printed(
                "response",
                _place(row),
                float(row["printed_formula"]),
                min(last_digit(row["printed_formula"]), 0.01),
                "approx",
            ),
        )
    ],
    references=[
        Reference(
            "response", _place(row), float(row["resimulated"]), float(row["resimulated_half_width"])
        )
        for row in _SERIES
    ],
)

CASES = [
    Case(
        RENDEZVOUS,
        "M/G+G/1: equation 2",
        _open("rendezvous", "rho", phase1=_UNIFORM, phase2=_UNIFORM),
        {"rho": [0.3, 0.6, 0.9]},
        {"metrics": _MEANS, **_SHORT},
        rate="arrival",
    ),
    Case(
        RENDEZVOUS,
        "Skinner's server: equation 1",
        _open(
            "rendezvous",
            0.6,
            phase1=_UNIFORM,
            phase2=_UNIFORM,
            vacation={"dist": "erlang", "k": 2, "mean": "absence"},
        ),
        {"absence": [0.5, 3.0]},
        {"metrics": _MEANS, **_SHORT},
    ),
    Case(
        RENDEZVOUS,
        "M/M+M/1: equations 3, 4 and 8",
        _open("rendezvous", 0.6, phase1=_exp("first"), phase2=_exp("1 - first")),
        {"first": [0.2, 0.7]},
        _LAWS,
    ),
    Case(
        RENDEZVOUS,
        "M/M+αM/1, from M/M/1 on: equations 8 and 14 to 16",
        _open("rendezvous", 0.6, **_tied("alpha")),
        {"alpha": [0.0, 0.4, 0.8]},
        _LAWS,
    ),
    Case(
        RENDEZVOUS,
        "M/0+M/1",
        _open("rendezvous", 0.6, phase1={"dist": "deterministic", "mean": 0}, phase2=_exp(1)),
        run=_LAWS,
    ),
    TABLE_1,
    TABLE_2,
    Case(
        TEXTBOOK,
        "M/M/2 with a finite population",
        {
            "kind": "finite_source",
            "population": "users",
            "think": _exp(5),
            "station": {"service": _exp(1), "servers": 2},
        },
        {"users": [9, 12]},
        {"metrics": ["wait", "number", "throughput", "utilization"], **_SHORT},
        rate="think",
    ),
    Case(
        CLASSICAL,
        "Stations in series by Burke's theorem",
        _open(
            "tandem",
            "rate",
            stations=[
                {"service": _exp(2.4), "servers": 3},
                {"service": _exp(0.9)},
                {"service": _exp(1), "capacity": 4},
            ],
        ),
        {"rate": [0.6, 0.9]},
        {"metrics": ["wait", "number", "loss", "network_number", "network_throughput"], **_SHORT},
        rate="arrival",
    ),
    Case(
        CLASSICAL,
        "The time through M/M/1 stations in series",
        _open("tandem", 1, stations=[{"service": _exp(mean)} for mean in (0.5, 0.7, 0.6)]),
        run={"metrics": ["network_response", "network_response_quantile"], **_SHORT},
    ),
]
