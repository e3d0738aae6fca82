"""What a validation case consists of."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any, Literal

RENDEZVOUS = "Le Ny and Woodside"
POLLING = "Oohara, Takahashi and Takenaka"
SYNCHRONOUS = "Hur"
CONTENTION = "Apostolopoulos"
TEXTBOOK = "Dattatreya"
CLASSICAL = "Classical results"
RARE = {"variance_reduction": True, "precision": 0.05}  # the settings of a case of rare events
SOURCES = (RENDEZVOUS, POLLING, SYNCHRONOUS, CONTENTION, TEXTBOOK, CLASSICAL)


@dataclass(frozen=True)
class Printed:
    """A figure in a source. `at` gives every dim of the metric, the grid's included.

    `of` says what the source took it for: an "exact" value, its own "approx"imation, or its own
    "simulation". It must match mcq's value of that kind within `within` (the last printed digit,
    or the source's own interval), unless `misprint` says why it does not.
    """

    metric: str
    at: Mapping[str, Any]
    value: float
    within: float
    of: Literal["exact", "approx", "simulation"] = "exact"
    misprint: str = ""


@dataclass(frozen=True)
class Reference:
    """An independent simulation's value, with its 95% half-width, where no exact one is known."""

    metric: str
    at: Mapping[str, Any]
    value: float
    half_width: float


@dataclass(frozen=True)
class Case:
    """A sweep. Each of its values that has an exact or a reference value becomes a row.

    `rate` marks the case that must catch a 1% error in its kind of model, and names the input or
    the kernel's parameter to put that error in.
    """

    source: str
    name: str
    model: Any  # as for `run_sweep`
    grid: Mapping[str, Any] = field(default_factory=dict)
    run: Mapping[str, Any] = field(default_factory=dict)
    printed: Sequence[Printed] = ()
    references: Sequence[Reference] = ()
    rate: str | None = None


def exponential(**parameter: Any) -> dict[str, Any]:
    """The law as a config gives it, by a `mean` or a `rate` that may be an expression."""
    return {"dist": "exponential", **parameter}


def with_poisson_arrivals(kind: str, rate: Any, **more: Any) -> dict[str, Any]:
    return {"kind": kind, "arrival": exponential(rate=rate), **more}


def table(kind: str, name: str) -> list[dict[str, str]]:
    """The rows of a source's table in a model's folder, as text, so that printed digits are kept."""
    text = (files("mcq.models") / kind / f"{name}.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))


def last_digit(printed: str) -> float:
    """One unit in the last place: sources truncate as often as they round."""
    return 10.0 ** -len(printed.partition(".")[2])
