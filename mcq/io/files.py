"""Writing files so that nothing is ever half-written or replaced by accident."""

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mcq.errors import InputError, RunError


def check_writable(path: Path, field: str, replace: bool) -> None:
    """Find out now whether `path` can be written later."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; give a file name.", field)
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not an ordinary file; give a file name.", field)
        if path.exists() and not replace:
            raise InputError(
                f"{path} exists; choose another name, or replace it with --force.", field
            )
        if not path.parent.is_dir():
            raise InputError(f"the folder {path.parent} does not exist; create it first.", field)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"cannot write {path} ({error.strerror}); choose another place.", field
        ) from None


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` once it is safely on disk."""
    path = path.resolve()
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise RunError(
            f"cannot write {path} ({error.strerror or error}). What was stored before is "
            "untouched; make room, then run the same command again."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()
