"""The Dataset of a search: a sweep's, with the value found at each point."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcq.io.terminal import Table
from mcq.results.dataset import grid_dims
from mcq.results.table import INTERVAL, Column, key_columns, table_of
from mcq.schema.grid import Grid
from mcq.solver.rows import SKIPPED

OUT_OF_RANGE = "out_of_range"  # the whole range meets the target, or none of it does
UNDECIDED = "undecided"  # the budget did not suffice to narrow the boundary down
ADDED_NAMES = ("trials", "replication", "model", "fingerprint", "metric")
_FRACTION_DIGITS = 5


def question_of(result: xr.Dataset) -> dict[str, Any] | None:
    """The [find] table, if `result` holds the answer to one."""
    question = json.loads(result.attrs.get("definition", "{}")).get("find")
    return question if question and question["vary"] in result else None


def with_answers(result: xr.Dataset, grid: Grid, values: Mapping[str, Sequence[Any]]) -> xr.Dataset:
    """`result` after a variable for each of `values`, which hold a number for each point."""
    variables = {}
    for name, own in values.items():
        cells = np.full(grid.kept.size, 0 if isinstance(own[0], int) else math.nan)
        cells[grid.cells] = own
        variables[name] = (tuple(grid.axes), cells.reshape(grid.shape))
    return result.assign(variables)[[*variables, *result.data_vars]]


def answer_frame(result: xr.Dataset, vary: str) -> pd.DataFrame:
    """A row for each point: its place on the grid, the answer with its range, and its status."""
    names, dims = [vary, f"{vary}_low", f"{vary}_high", "status"], grid_dims(result)
    if not dims:
        return pd.DataFrame({name: [result[name].item()] for name in names})
    return result[names].reset_coords(drop=True).to_dataframe(dim_order=dims).reset_index()


def with_answer_columns(rows: pd.DataFrame, result: xr.Dataset, vary: str) -> pd.DataFrame:
    """The rows of `mcq.compare`, each after the answer at its point."""
    answers, dims = answer_frame(result, vary).drop(columns="status"), grid_dims(result)
    if not dims:
        return answers.merge(rows, how="cross")
    places = list(rows.columns[: len(dims)])  # as `compare` calls them
    return answers.rename(columns=dict(zip(dims, places, strict=True))).merge(rows, on=places)


def answer_tables(result: xr.Dataset, question: Mapping[str, Any]) -> Iterator[Table]:
    vary = question["vary"]
    frame = answer_frame(result, vary)
    frame = frame[frame["status"] != SKIPPED]
    ranges = [
        _number(low) if low == high else f"{_number(low)} to {_number(high)}"
        for low, high in zip(frame[f"{vary}_low"], frame[f"{vary}_high"], strict=True)
    ]
    values = [
        Column(vary, [_number(value) if value == value else "none" for value in frame[vary]]),
        Column(INTERVAL, ranges, attached=True),
        Column("status", frame["status"].tolist()),
    ]
    sought = result[vary].attrs.get("sought", "last")
    title = f"The {sought} value of {vary} at which {' '.join(question['target'].split())}"
    yield table_of(key_columns(frame, grid_dims(result)), values, title)


def _number(value: float) -> str:
    return f"{value:.0f}" if value.is_integer() else f"{value:.{_FRACTION_DIGITS}g}"
