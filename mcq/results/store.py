"""Reading and writing result files."""

import json
from os import PathLike
from pathlib import Path

import xarray as xr

from mcq.errors import InputError
from mcq.io.files import atomic
from mcq.results import dataset, parts
from mcq.schema.grid import Grid
from mcq.solver.rows import Rows


def write(result: xr.Dataset, path: Path) -> None:
    # Built in memory, because HDF5 does not survive a disk that fills up under it.
    content = result.to_netcdf(engine="h5netcdf")
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def read(path: Path) -> xr.Dataset:
    """A finished result."""
    try:
        with xr.open_dataset(
            path, engine="h5netcdf", decode_timedelta=False, decode_times=False
        ) as opened:
            parts.check_format(opened.attrs, path)
            json.loads(opened.attrs["definition"])
            opened["status"]
            return opened.load()
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError):
        raise InputError(
            "is not a result of mcq, or is damaged; give a file that `mcq run` wrote.", str(path)
        ) from None


def load(path: str | PathLike[str]) -> xr.Dataset:
    """Open a result. If its run is unfinished, the missing points have the status `pending`."""
    path = Path(path)
    found = list(parts.read_all(path))
    if not found:
        if not path.exists():
            raise InputError(
                "there is no such result; check the name, or run the sweep.", str(path)
            )
        return read(path)
    attrs = found[-1].attrs
    grid = dataset.grid_of(attrs)
    pieces = [relocate(part.rows, dataset.grid_of(part.attrs), grid) for part in found]
    if path.exists() and not any(part.supersedes for part in found):
        earlier = read(path)
        pieces.insert(0, relocate(dataset.to_rows(earlier), dataset.grid_of(earlier.attrs), grid))
    return dataset.build([rows.take(rows.index >= 0) for rows in pieces], grid, attrs)


def relocate(rows: Rows, old: Grid, new: Grid) -> Rows:
    """The same rows, numbered as in `new`; -1 for the points that it lacks."""
    return Rows(new.locate(old, rows.index), rows.columns, rows.dims, rows.attrs, rows.coords)
