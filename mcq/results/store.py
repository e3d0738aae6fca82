"""Reading and writing result files."""

import errno
import io
import json
from os import PathLike
from pathlib import Path

import xarray as xr

from mcq.errors import InputError
from mcq.io.files import atomic
from mcq.results import dataset, formulas, parts
from mcq.schema.grid import Grid
from mcq.solver.rows import Rows

_HDF5_SIGNATURE = b"\x89HDF"


class NotAResult(InputError):
    """The fault lies in the file's content, and not in getting at it."""

    WHAT = "is not a result of mcq, or is damaged"

    def __init__(self, path: Path) -> None:
        super().__init__(f"{self.WHAT}; give a file that `mcq run` wrote.", str(path))


def write(result: xr.Dataset, path: Path) -> None:
    # Built in memory, because HDF5 does not survive a disk that fills up under it.
    content = result.to_netcdf(engine="h5netcdf")
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def read(path: Path) -> xr.Dataset:
    """A finished result."""
    try:
        try:
            return _read(path, path)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EWOULDBLOCK) or "already open" in str(error):
                raise InputError(
                    "is locked by a program that has it open for writing; close it there, and "
                    "try again.",
                    str(path),
                ) from None
        # HDF5 also fails where the file system has no locks, and it takes none on bytes in memory.
        return _read(io.BytesIO(_content(path)), path)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError):
        raise NotAResult(path) from None


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            if not file.peek().startswith(_HDF5_SIGNATURE):
                raise NotAResult(path)
            return file.read()
    except OSError as error:
        raise InputError(
            f"cannot be read ({error.strerror}); check the name, its permissions and its disk.",
            str(path),
        ) from None


def _read(source: Path | io.BytesIO, path: Path) -> xr.Dataset:
    with xr.open_dataset(
        source, engine="h5netcdf", decode_timedelta=False, decode_times=False
    ) as opened:
        parts.check_format(opened.attrs, path)
        json.loads(opened.attrs["definition"])
        opened["status"]
        return opened.load()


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
    result = dataset.build([rows.take(rows.index >= 0) for rows in pieces], grid, attrs)
    texts = json.loads(attrs["definition"]).get("formulas", {})
    measured = {metric: named for metric, named in texts.items() if metric in result}
    return formulas.with_formulas(result, formulas.from_texts(measured))


def relocate(rows: Rows, old: Grid, new: Grid) -> Rows:
    """The same rows, numbered as in `new`; -1 for the points that it lacks."""
    return Rows(new.locate(old, rows.index), rows.columns, rows.dims, rows.attrs, rows.coords)
