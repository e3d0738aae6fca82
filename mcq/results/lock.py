"""The lock that keeps two runs from writing one result."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from mcq.errors import InputError
from mcq.io.files import check_writable


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The operating system drops this lock when its process ends, so it cannot go stale."""
    check_writable(path, "output", replace=True)
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"))
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"another run is writing {path}; wait for it, or choose another output.", "output"
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot lock {path} ({error.strerror}); choose another place.", "output"
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()
