"""`mcq.find`."""

import sys
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

import xarray as xr

from mcq.errors import InputError
from mcq.models.base import Model
from mcq.schema.grid import Grid
from mcq.schema.keywords import SettingKeywords, settings_from
from mcq.schema.rules import RuleLike
from mcq.search.problem import Problem
from mcq.search.question import Question
from mcq.search.run import answer
from mcq.sweep.api import CaseList, File
from mcq.sweep.config import definition_from, read_tables
from mcq.sweep.definition import Definition
from mcq.sweep.notebook import Line, in_notebook

_OWN_KEYS = ("precision", "budget")  # in a search these belong to [find], and not to [run]


def find(
    model: Callable[..., Model] | Mapping[str, Any] | File,
    grid: Mapping[str, Any] | CaseList | None = None,
    *,
    vary: str | None = None,
    low: float | str | None = None,
    high: float | str | None = None,
    target: str | None = None,
    cases: CaseList | None = None,
    where: RuleLike | None = None,
    output: File | None = None,
    force: bool = False,
    device: str = "auto",
    progress: bool = False,
    **settings: Unpack[SettingKeywords],
) -> xr.Dataset:
    """The fewest servers, least room or highest rate that meets a target, with 95% confidence.

    Args:
        model: a function of `vary` and the grid's names, or a [model] table that uses them; or
            the path of a config with a [find] table, which then holds the whole question.
        grid: the search is made at each of its points. `cases` and `where` are as in `run_sweep`.
        vary: the name whose value is sought.
        low, high: the range, as numbers or expressions. If both are ints, so is the answer.
        target: such as "wait_tail <= 0.2", or several comparisons joined by `and`. It must be
            met on one side of a single boundary. An unstable model misses it.
        output: a NetCDF file to write; `force` replaces one that holds something else.
        device: "cpu", "gpu", or "auto" for the one that is likely to be quicker.
        progress: report the trials on standard error.
        **settings: the keys of [run], such as `seed` and `thresholds`. Here `precision` is the
            relative width within which to find a fraction (0.01 by default), and `budget` the
            most customers for one trial.

    Returns:
        A Dataset in which the variable named by `vary` is the last value shown to meet the
        target. Its `_low` and `_high` enclose the true boundary. The metrics are those there.
    """
    given: dict[str, Any] = dict(settings)
    keys = {"vary": vary, "low": low, "high": high, "target": target}
    keys |= {key: given.pop(key, None) for key in _OWN_KEYS}
    table = {key: value for key, value in keys.items() if value is not None}
    if isinstance(model, str | PathLike):
        if table or given or any(part is not None for part in (grid, cases, where)):
            raise InputError("a config holds the whole question; give nothing beside it.", "model")
        problem = problem_from(read_tables(Path(model)), Path(model).parent)
    else:
        points = Grid.parse({} if grid is None else grid, cases, where)
        problem = Problem(Definition(model, points, settings_from(given)), Question.parse(table))
    path = None if output is None else Path(output)
    if not progress:
        return answer(problem, path, force, device)
    return answer(problem, path, force, device, Line() if in_notebook() else to_stderr)


def problem_from(tables: Mapping[str, Any], folder: Path) -> Problem:
    """The question in a config's tables."""
    if "find" not in tables:
        raise InputError(
            "is missing; add the table, with `vary`, `low`, `high` and `target`.", "find"
        )
    question = Question.parse(tables["find"])
    sweep = {name: table for name, table in tables.items() if name != "find"}
    return Problem(definition_from(sweep, folder), question)


def to_stderr(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
