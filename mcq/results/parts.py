"""Checkpoints: the finished rows of an unfinished run, in a folder beside its output."""

import io
import json
import secrets
import time
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcq.errors import InputError, warn
from mcq.io.files import atomic, real_path, sync_folder
from mcq.results.dataset import FORMAT_VERSION
from mcq.solver.rows import Rows

READ_ERRORS = (
    OSError,
    ValueError,
    KeyError,
    EOFError,
    NotImplementedError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


class Part(NamedTuple):
    path: Path
    rows: Rows
    attrs: dict[str, Any]  # those of the Dataset that the run was making
    supersedes: bool  # the run was told to replace the finished file


def folder_of(output: Path) -> Path:
    """Beside the file itself, so that all links to it lead to the same parts."""
    beside_name = output.with_name(output.name + ".parts")
    if not output.is_symlink() or beside_name.is_dir():
        return beside_name
    target = real_path(output)
    return target.with_name(target.name + ".parts")


def check_format(attrs: Any, path: Path) -> None:
    if int(attrs["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"has format version {attrs['format_version']}, and this mcq reads up to version "
            f"{FORMAT_VERSION}; upgrade mcq.",
            str(path),
        )


def write(output: Path, rows: Rows, attrs: dict[str, Any], supersedes: bool) -> None:
    text = {
        name: values.tolist() for name, values in rows.columns.items() if values.dtype == object
    }
    header = {
        "attrs": attrs,
        "supersedes": supersedes,
        "text": text,
        "order": list(rows.columns),
        "rows": {"dims": rows.dims, "attrs": rows.attrs, "coords": rows.coords},
    }
    arrays: dict[str, Any] = {f"column:{n}": v for n, v in rows.columns.items() if n not in text}
    buffer = io.BytesIO()
    np.savez(
        buffer,
        header=np.frombuffer(json.dumps(header).encode(), np.uint8),
        index=rows.index,
        **arrays,
    )
    with atomic(
        folder_of(output) / f"part-{time.time_ns()}-{secrets.token_hex(2)}.npz"
    ) as temporary:
        make_folder(temporary.parent)
        temporary.write_bytes(buffer.getvalue())


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)


def read_all(output: Path) -> Iterator[Part]:
    """The parts, oldest first. A damaged one (each has checksums) is passed over with a warning."""
    for path in sorted(folder_of(output).glob("part-*.npz")):
        try:
            part = _read(path)
        except InputError:
            raise
        except FileNotFoundError:  # the run has just finished
            continue
        except READ_ERRORS as error:
            reason = getattr(error, "strerror", None)
            problem = f"cannot be read ({reason})" if reason else "is damaged"
            warn(f"{path} {problem}; its points count as not yet computed.")
            continue
        yield part


def _read(path: Path) -> Part:
    content = io.BytesIO(path.read_bytes())
    if zipfile.ZipFile(content).testzip() is not None:
        raise zipfile.BadZipFile
    content.seek(0)
    with np.load(content, allow_pickle=False) as stored:
        header = json.loads(stored["header"].tobytes())
        check_format(header["attrs"], path)
        columns = {
            name: np.array(header["text"][name], object)
            if name in header["text"]
            else stored[f"column:{name}"]
            for name in header["order"]
        }
        return Part(
            path,
            Rows(stored["index"], columns, **header["rows"]),
            header["attrs"],
            header["supersedes"],
        )


def remove_all(output: Path) -> None:
    """Remove what mcq put in the folder, and the folder if that empties it."""
    folder = folder_of(output)
    for kind in ("part", "stretch"):
        for path in (*folder.glob(f"{kind}-*.npz"), *folder.glob(f".{kind}-*.tmp")):
            path.unlink(missing_ok=True)
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()
