"""Polling: Table 1 of Oohara et al., their conservation law, and the classical exact waits."""

from typing import Any

from mcq.models.case import CLASSICAL, POLLING, Case, Printed, Reference, last_digit, table

_TABLE = table("polling", "polling_wait")


def _law(dist: str, mean: Any, **shape: Any) -> dict[str, Any]:
    return {"dist": dist, "mean": mean, **shape}


def _queue(rate: Any, service: Any, switchover: Any, discipline: str, **more: Any) -> Any:
    return {
        "arrival": {"dist": "exponential", "rate": rate},
        "service": service,
        "switchover": switchover,
        "discipline": discipline,
        **more,
    }


def _system(*queues: Any) -> dict[str, Any]:
    return {"kind": "polling", "queues": list(queues)}


def _paper(discipline: str, **more: Any) -> dict[str, Any]:
    laws = _law("deterministic", 1), _law("deterministic", 0.1)
    return _system(
        _queue("lambda1", *laws, discipline, **more),
        _queue("3 * lambda1", *laws, "limited", limit=1),
    )


def _at(row: dict[str, str]) -> dict[str, float]:
    return {"lambda1": float(row["lambda1"]), "queue": int(row["queue"])}


def _printed(row: dict[str, str]) -> list[Printed]:
    analysis, simulation = row["printed_approx"], row["printed_simulation"]
    return [
        Printed("wait", _at(row), float(analysis), last_digit(analysis), "approx"),
        Printed(
            "wait", _at(row), float(simulation), float(row["printed_half_width"]), "simulation"
        ),
    ]


def _unequal(switchover: str, scale: Any) -> dict[str, Any]:
    return _system(
        *(
            _queue(
                f"{share / mean} * rho",
                _law("exponential", mean),
                _law(switchover, f"{walk} * {scale}"),
                discipline,
            )
            for share, mean, walk, discipline in (
                (0.5, 1.0, 0.5, "gated"),
                (0.2, 2.0, 0.1, "exhaustive"),
                (0.3, 0.5, 1.0, "exhaustive"),
            )
        )
    )


CASES = [
    Case(
        POLLING,
        "Table 1: a 10-limited and a 1-limited queue",
        _paper("limited", limit=10),
        {"lambda1": sorted({float(row["lambda1"]) for row in _TABLE})},
        {"metrics": ["wait", "cycle_time"]},
        [figure for row in _TABLE for figure in _printed(row)],
        [
            # Half a unit in the last place is added, for the table's rounding.
            Reference(
                "wait",
                _at(row),
                float(row["resimulated"]),
                float(row["resimulated_half_width"]) + last_digit("0.0001") / 2,
            )
            for row in _TABLE
        ],
    ),
    Case(
        POLLING,
        "Pseudo-conservation law for Bernoulli schedules",
        _paper("bernoulli", p="p"),
        {"lambda1": [0.06, 0.14, 0.18], "p": [0.0, 0.5, 0.9, 1.0]},
        {"metrics": ["weighted_wait", "throughput"]},
        rate="arrival",
    ),
    Case(
        POLLING,
        "M/G/1 with Bernoulli vacations",
        _system(_queue(0.5, _law("exponential", 1), _law("exponential", 0.5), "bernoulli", p="p")),
        {"p": [0.0, 0.6, 1.0]},
        {"metrics": ["wait", "number"]},
    ),
    Case(
        CLASSICAL,
        "Unequal gated and exhaustive polling, constant or no switchovers",
        _unequal("deterministic", "walk"),
        {"rho": [0.001, 0.5, 0.85], "walk": [0.0, 1.0]},
        {"metrics": ["wait", "number", "utilization", "cycle_time", "weighted_wait"]},
    ),
    Case(
        CLASSICAL,
        "Unequal gated and exhaustive polling, random switchovers",
        _unequal("exponential", 1),
        {"rho": [0.001, 0.5, 0.85]},
        {"metrics": ["wait", "cycle_time"]},
    ),
    Case(
        CLASSICAL,
        "Symmetric 1-limited polling",
        _system(
            *[
                _queue(
                    "rho / 4",
                    _law("exponential", 1),
                    _law("deterministic", 0.1),
                    "limited",
                    limit=1,
                )
            ]
            * 4
        ),
        {"rho": [0.3, 0.75]},
        {"metrics": ["wait"]},
    ),
]
