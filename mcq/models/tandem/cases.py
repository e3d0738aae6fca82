"""Validation of stations in series: Le Ny and Woodside's Table 2, and classical results."""

from typing import Any

from mcq.models.case import (
    CLASSICAL,
    RENDEZVOUS,
    Case,
    Printed,
    Reference,
    exponential,
    last_digit,
    table,
    with_poisson_arrivals,
)
from mcq.models.registry import parse_model
from mcq.models.rendezvous.cases import tied_phases

_UNIFORM = {"dist": "uniform", "low": 0, "high": 1}
_SHORT = {"replications": 256, "length": 16384}
_SERIES = table("tandem", "rendezvous_series")
_TABLE_2_MISPRINTS = {
    ("a", "1"): "it should be about 2.269, as the 1.4% error printed beside it shows"
}
_LINES = {
    "a": tied_phases(0.2),
    "b": tied_phases(0.4),
    "c": tied_phases(0.6),
    "d": {"phase1": exponential(mean=0.5), "phase2": exponential(mean=0.5)},
    "e": {"phase1": _UNIFORM, "phase2": _UNIFORM},
}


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
TABLE_2 = Case(
    RENDEZVOUS,
    "Table 2: three rendezvous servers in series",
    lambda line: parse_model(with_poisson_arrivals("tandem", 0.6, stations=[_LINES[line]] * 3)),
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
    TABLE_2,
    Case(
        CLASSICAL,
        "Stations in series by Burke's theorem",
        with_poisson_arrivals(
            "tandem",
            "rate",
            stations=[
                {"service": exponential(mean=2.4), "servers": 3},
                {"service": exponential(mean=0.9)},
                {"service": exponential(mean=1), "capacity": 4},
            ],
        ),
        {"rate": [0.6, 0.9]},
        {"metrics": ["wait", "number", "loss", "network_number", "network_throughput"], **_SHORT},
        rate="arrival",
    ),
    Case(
        CLASSICAL,
        "The time through M/M/1 stations in series",
        with_poisson_arrivals(
            "tandem", 1, stations=[{"service": exponential(mean=mean)} for mean in (0.5, 0.7, 0.6)]
        ),
        run={"metrics": ["network_response", "network_response_quantile"], **_SHORT},
    ),
    Case(
        CLASSICAL,
        "A saturated line with blocking",
        {
            "kind": "tandem",
            "blocking": True,
            "saturated": True,
            "stations": [{"service": exponential(mean=1), "capacity": "room"}] * 3,
        },
        {"room": [1, 2, 3]},
        {"metrics": ["network_throughput", "number", "blocked"], **_SHORT},
    ),
    Case(
        CLASSICAL,
        "Blocking between stations of several servers",
        with_poisson_arrivals(
            "tandem",
            1,
            blocking=True,
            stations=[{"service": exponential(mean=1.5), "servers": 2, "capacity": 4}] * 2,
        ),
        run={"metrics": ["network_loss", "wait", "blocked"], "length": 4096},
    ),
]
