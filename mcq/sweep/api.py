"""The functions that start a run."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from mcq.errors import InputError
from mcq.models.base import Model
from mcq.results.formulas import FormulasLike, parse_formulas
from mcq.schema.grid import Grid
from mcq.schema.keywords import SettingKeywords, lists_settings, settings_from
from mcq.schema.rules import RuleLike
from mcq.sweep import curves, runner
from mcq.sweep.config import definition_from, read_config
from mcq.sweep.definition import Definition
from mcq.sweep.kendall import tables as notation_tables
from mcq.sweep.notebook import shown_progress
from mcq.sweep.theory import formulas_of

File = str | PathLike[str]
CaseList = Sequence[Mapping[str, Any]]


@lists_settings
def simulate(
    model: Model | Mapping[str, Any],
    *,
    formulas: FormulasLike | None = None,
    output: File | None = None,
    force: bool = False,
    device: str = "auto",
    client: Any = None,
    progress: bool = False,
    **settings: Unpack[SettingKeywords],
) -> xr.Dataset:
    """Simulate one model. The options are those of `run_sweep`."""
    definition = Definition(
        model, Grid({}), settings_from(settings), formulas=parse_formulas(formulas)
    )
    return _run(definition, output, force, device, client, progress)


@lists_settings
def run_sweep(
    model: Callable[..., Model] | Mapping[str, Any] | Model,
    grid: Mapping[str, Any] | CaseList | None = None,
    *,
    cases: CaseList | None = None,
    where: RuleLike | None = None,
    formulas: FormulasLike | None = None,
    output: File | None = None,
    force: bool = False,
    device: str = "auto",
    client: Any = None,
    progress: bool = False,
    **settings: Unpack[SettingKeywords],
) -> xr.Dataset:
    """Simulate a model at every point of a grid.

    Args:
        model: a function from the grid's names to a model, or a [model] table as a dict.
        grid: the values of each axis; or a list of dicts, which stands for `cases`.
        cases: dicts with the same keys, whose values go together. They make the dim `case`, are
            called by their `name` if they have one, and multiply with the grid.
        where: a condition, or a function of the grid's names. Other points are `skipped`.
        formulas: your own, by metric and then by name, such as
            `{"wait": {"mine": lambda rho: rho / (1 - rho)}}`. An expression does as well.
        output: a NetCDF file to write. What it already holds of this sweep is not computed again.
        force: replace an `output` that holds something else.
        device: "cpu", "gpu", or "auto" for the one that is likely to be quicker.
        client: a dask Client, a scheduler's address, or "local".
        progress: show progress on standard error.
        **settings: the keys of a config's [run] table, such as `seed` and `precision`.
    """
    definition = _sweep(model, grid, cases, where, formulas, settings)
    return _run(definition, output, force, device, client, progress)


def run_config(
    config: File,
    *,
    overrides: Mapping[str, Any] | None = None,
    output: File | None = None,
    force: bool = False,
    device: str = "auto",
    client: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Run the sweep in a TOML file, as `mcq run` does.

    `overrides` changes keys as `--set` does, such as `{"run.seed": 2}`. The other options are
    those of `run_sweep`.
    """
    return _run(read_config(Path(config), overrides), output, force, device, client, progress)


def kendall(notation: str, load: float) -> Model:
    """The queue that Kendall's notation names, such as `kendall("M/M/3", load=0.9)`.

    Args:
        notation: the laws of arrivals and of service (M, D, or E2, E3, ...), the servers and,
            optionally, the capacity.
        load: what is offered to each server or, with infinitely many, to all. Service has the
            mean 1.
    """
    load = load.item() if isinstance(load, np.generic) else load
    return definition_from(notation_tables(str(notation), [load], {}), Path()).model_at(
        {"load": load}
    )


@lists_settings
def theory(
    model: Callable[..., Model] | Mapping[str, Any] | Model | File,
    grid: Mapping[str, Any] | CaseList | None = None,
    *,
    cases: CaseList | None = None,
    where: RuleLike | None = None,
    formulas: FormulasLike | None = None,
    **settings: Unpack[SettingKeywords],
) -> pd.DataFrame:
    """What formulas say of a sweep, without simulating it.

    The arguments are those of `run_sweep`, or else the path of a config. Each row has a value's
    `exact` and `approx` theory, your own formulas, and its point's `status`. The frame's
    `attrs["methods"]` names the theory.
    """
    if not isinstance(model, str | PathLike):
        return formulas_of(_sweep(model, grid, cases, where, formulas, settings))
    if settings or any(given is not None for given in (grid, cases, where, formulas)):
        raise InputError("a config holds the whole sweep; give nothing beside it.", "model")
    return formulas_of(read_config(Path(model)))


def _sweep(
    model: Any, grid: Any, cases: Any, where: Any, formulas: Any, settings: Any
) -> Definition:
    points = Grid.parse({} if grid is None else grid, cases, where)
    return Definition(model, points, settings_from(settings), formulas=parse_formulas(formulas))


def _run(
    definition: Definition,
    output: File | None,
    force: bool,
    device: str,
    client: Any,
    progress: bool,
) -> xr.Dataset:
    path = None if output is None else Path(output)
    result = runner.run(
        definition, path, force, device, client, shown_progress() if progress else None
    )
    curves.remember(result, definition)
    return result
