"""The formulas of a sweep, without simulating it."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcq.io.tables import to_digits
from mcq.io.terminal import Table
from mcq.results import dataset
from mcq.results.compare import COLUMNS, compare
from mcq.results.formulas import with_formulas
from mcq.results.table import Column, key_columns, table_of
from mcq.solver import summary
from mcq.solver.rows import OK, SKIPPED, UNSTABLE
from mcq.solver.theory import add_theory
from mcq.sweep import runner, schedule
from mcq.sweep.definition import Definition

_POINTS_AT_ONCE = 1024


def _without_estimates(definition: Definition) -> xr.Dataset:
    """The Dataset that a run would give, with NaN for all that it would simulate."""
    points = schedule.prepare(definition)
    alike: dict[Any, list[int]] = defaultdict(list)
    for i, point in enumerate(points):
        alike[point.structure, point.tables].append(i)
    parts = []
    for members in alike.values():
        for start in range(0, len(members), _POINTS_AT_ONCE):
            index = np.array(members[start : start + _POINTS_AT_ONCE])
            chosen = [points[i] for i in index]
            rows = summary.without_values(chosen, index, OK, [""] * len(chosen))
            for i, point in enumerate(chosen):
                if definition.settings.steady and (reason := point.model.instability()):
                    rows.add_note(i, reason, UNSTABLE)
            add_theory(rows, chosen)
            parts.append(rows)
    result = dataset.build(parts, definition.grid, {"definition": definition.to_json()})
    return with_formulas(result, definition.formulas)


def formulas_of(definition: Definition) -> pd.DataFrame:
    """The rows of `mcq.theory`."""
    result = _without_estimates(definition)
    runner.warn_of_notes(result)
    frame = compare(result)
    places = list(frame.columns[: frame.columns.get_loc(COLUMNS[0])])
    own = list(frame.columns[frame.columns.get_loc(COLUMNS[-1]) + 1 :: 2])
    frame = frame[[*places, "exact", "approx", *own, "status"]]
    frame.attrs["methods"] = {
        str(name): variable.attrs["method"]
        for name, variable in result.data_vars.items()
        if "method" in variable.attrs
    }
    return frame


def report(frame: pd.DataFrame) -> Iterator[Table | str]:
    """The table of `mcq theory`, then where its formulas come from and which are lacking."""
    rows = frame[frame["status"] != SKIPPED]
    first = rows.columns.get_loc("exact")
    kinds = list(rows.columns[first:-1])
    known = rows[kinds].notna().any(axis=1) | (rows["status"] != OK)
    has_any = known.groupby(rows["metric"], sort=False).any()
    rows = rows[rows["metric"].map(has_any)]
    if len(rows):
        values = [Column(kind, [to_digits(value, 0) for value in rows[kind]]) for kind in kinds]
        status = Column("status", rows["status"].tolist())
        yield table_of(key_columns(rows, list(rows.columns[:first])), [*values, status])
    by_method = defaultdict(list)
    for name, method in frame.attrs["methods"].items():
        metric, _, kind = name.rpartition("_")
        by_method[kind, method].append(metric)
    for (kind, method), metrics in by_method.items():
        yield f"{kind.capitalize()} {', '.join(metrics)}: {method}."
    if lacking := has_any.index[~has_any].tolist():
        yield f"No formula is known for {', '.join(lacking)}; `mcq run` simulates it."
