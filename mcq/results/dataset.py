"""The one function that builds every Dataset, and its inverse."""

import json
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from mcq._version import __version__
from mcq.schema.cases import CASE, case_columns
from mcq.schema.grid import Grid
from mcq.solver.rows import PENDING, SKIPPED, SUFFIXES, Rows, join

FORMAT_VERSION = 2
GENERATOR = "SplitMix64"
FORMULA = "formula"  # the dim of the user's own formulas, and the suffix of their variables
_LAST = ("status", "note", "replications", "warmup", "length", "model", "fingerprint")


def provenance(definition: str, device: str) -> dict[str, Any]:
    """The attributes of a result. `definition` is the whole sweep as JSON."""
    versions = {"mcq": __version__} | {
        name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")
    }
    return {
        "format_version": FORMAT_VERSION,
        "definition": definition,
        "seed": json.loads(definition)["run"]["seed"],
        "generator": GENERATOR,
        "versions": json.dumps(versions),
        "device": device,
    }


def grid_of(attrs: Any) -> Grid:
    return Grid.from_record(json.loads(attrs["definition"]))


def build(parts: Sequence[Rows], grid: Grid, attrs: dict[str, Any]) -> xr.Dataset:
    rows = join([replace(part, index=grid.cells[part.index]) for part in parts], grid.kept.size)
    status = rows.columns["status"]
    status[status == ""] = PENDING
    status[~grid.kept] = SKIPPED
    metrics = [name for name in rows.columns if f"{name}_se" in rows.columns]
    places = {
        name + end: (i, j) for i, name in enumerate(metrics) for j, end in enumerate(SUFFIXES)
    }

    def place(name: str) -> tuple[int, int]:
        """Each metric's variables together, whatever order the parts came in."""
        if name in _LAST:
            return len(metrics), _LAST.index(name)
        return places[name]

    variables, coords = {}, {name: np.array(values) for name, values in grid.axes.items()}
    for name in sorted(rows.columns, key=place):
        values, dims = rows.columns[name], rows.dims[name]
        variables[name] = xr.Variable(
            (*grid.axes, *dims), values.reshape(grid.shape + values.shape[1:]), rows.attrs[name]
        )
        for dim, size in zip(dims, values.shape[1:], strict=True):
            coords[dim] = np.array(rows.coords.get(dim, range(size)))
    # Metrics that share a dim may fill different lengths of it.
    for name, variable in variables.items():
        short = {
            d: (0, len(coords[str(d)]) - n)
            for d, n in variable.sizes.items()
            if n < len(coords[str(d)])
        }
        variables[name] = variable.pad(short, keep_attrs=True) if short else variable
    return xr.Dataset(variables, coords | case_coords(grid), attrs)


def case_coords(grid: Grid) -> dict[str, Any]:
    """The cases' values, as coordinates along their dim."""
    return {key: (CASE, values) for key, values in case_columns(grid.cases).items()}


def to_rows(dataset: xr.Dataset) -> Rows:
    grid = grid_of(dataset.attrs)
    rows = Rows(np.cumsum(grid.kept) - 1)
    for name, variable in without_formulas(dataset).data_vars.items():
        dims = [str(dim) for dim in variable.dims if dim not in grid.axes]
        values = variable.transpose(*grid.axes, *dims).values
        rows.put(
            str(name),
            values.reshape(grid.kept.size, *values.shape[len(grid.axes) :]),
            dims,
            **variable.attrs,
        )
        rows.coords.update({dim: dataset[dim].values.tolist() for dim in dims})
    return rows.take(grid.kept & (rows.columns["status"] != PENDING))


def without_formulas(dataset: xr.Dataset) -> xr.Dataset:
    own = [name for name in metric_names(dataset) if f"{name}_{FORMULA}" in dataset]
    return dataset.drop_dims(FORMULA) if own else dataset


def metric_names(dataset: xr.Dataset) -> list[str]:
    return [str(name) for name in dataset.data_vars if f"{name}_se" in dataset]


def grid_dims(dataset: xr.Dataset) -> list[str]:
    """The grid's axes that the Dataset still has, after any selection."""
    return [str(dim) for dim in dataset["status"].dims]
