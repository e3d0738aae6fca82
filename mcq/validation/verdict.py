"""Turns a case's result into rows, and judges them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcq.models.case import Case
from mcq.results.compare import compare
from mcq.schema.grid import describe
from mcq.stats.estimate import t_quantile

FALSE_FAILURES = 0.001  # the chance that a correct simulator fails a whole validation
IMPRECISE = 0.02  # a row whose standard error is a larger share of its value shows nothing
_SMALL = 0.1  # ... where a value below this, such as a rare level's probability, counts as this
_ROUNDING = 1e-6
PASS = "pass"
COLUMNS = [
    "source",
    "case",
    "metric",
    "at",
    "printed",
    "printed_as",
    "exact",
    "reference",
    "approx",
    "simulated",
    "se",
    "z",
    "verdict",
    "note",
]


def rows_of(case: Case, result: xr.Dataset) -> list[dict[str, Any]]:
    """A row for each value that can be checked, and one more for each further printed figure."""

    def key(metric: str, at: Mapping[str, Any]) -> Any:
        return metric, frozenset(at.items())

    references = {key(r.metric, r.at): r for r in case.references}
    printed: dict[Any, list[Any]] = {}
    for figure in case.printed:
        printed.setdefault(key(figure.metric, figure.at), []).append(figure)
    rows = []
    for found in compare(result).to_dict("records"):
        at = {str(dim): found[dim] for dim in result[found["metric"]].dims}
        reference, figures = (
            references.pop(key(found["metric"], at), None),
            printed.pop(key(found["metric"], at), []),
        )
        if math.isnan(found["exact"]) and reference is None and not figures:
            continue
        row = {
            **found,
            "source": case.source,
            "case": case.name,
            "at": describe(at),
            "reference": math.nan,
        }
        row["freedom"] = max(int(result["replications"].min()), 2) - 1
        truth, doubt = found["exact"], 0.0
        if reference is not None:
            row["reference"] = reference.value
            if math.isnan(truth):
                truth, doubt = reference.value, reference.half_width / 2
        row.update(_score(found, truth, doubt))
        for figure in figures or [None]:
            rows.append({**row, **_against_print(row, figure)})
    if references or printed:
        raise LookupError(f"{case.name} has no values for {[*references, *printed]}")
    return rows


def _score(found: Mapping[Any, Any], truth: float, doubt: float) -> dict[str, Any]:
    error = found["simulated"] - truth
    # A rare event's interval is lopsided: measure by the side on which the truth lies.
    side = found["high"] - found["simulated"] if error < 0 else 0.0
    se = math.hypot(max(found["se"], side / 2.1), doubt, _ROUNDING * max(abs(truth), _SMALL))
    return {
        "z": error / se,
        "judged": not math.isnan(truth),
        "vague": not found["se"] <= IMPRECISE * max(abs(truth), _SMALL),
    }


def _against_print(row: Mapping[str, Any], figure: Any) -> dict[str, Any]:
    if figure is None:
        return {"printed": math.nan, "printed_as": "", "note": "", "unexplained": False}
    ours = row["simulated"] if figure.of == "simulation" else row[figure.of]
    slack = figure.within + (4 * row["se"] if figure.of == "simulation" else 1e-12)
    unexplained = not figure.misprint and not abs(figure.value - ours) <= slack
    return {
        "printed": figure.value,
        "printed_as": figure.of,
        "note": figure.misprint,
        "unexplained": unexplained,
    }


def judge(rows: list[dict[str, Any]], comparisons: int | None = None) -> pd.DataFrame:
    """Add the verdicts. The limit on z allows for the number of comparisons (Bonferroni)."""
    frame = pd.DataFrame(rows)
    count = comparisons or max(int(frame["judged"].sum()), 1)
    limit = t_quantile(frame["freedom"].to_numpy(), 1 - FALSE_FAILURES / 2 / count)
    judged = frame["judged"]
    frame["verdict"] = np.select(
        [
            judged & (frame["z"].abs() > limit),
            judged & (frame["status"] != "ok"),
            judged & frame["z"].isna(),
            judged & frame["vague"],
            frame["unexplained"],
        ],
        [
            "FAIL: disagrees",
            "FAIL: " + frame["status"],
            "FAIL: disagrees",
            "FAIL: too imprecise",
            "FAIL: differs from print",
        ],
        PASS,
    )
    judged_frame = frame[COLUMNS].copy()
    judged_frame.attrs.update(comparisons=count, limit=float(limit.min()))
    return judged_frame
