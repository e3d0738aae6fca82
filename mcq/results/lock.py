"""The lock that keeps two runs from writing one result."""

import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from mcq.errors import InputError
from mcq.io.files import check_writable, locks_work, real_path


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the result at `path`, under whichever of its names another run may ask for it."""
    check_writable(path, "output", replace=True)
    target = real_path(path)
    lock_file = target.with_name(f".{target.name}.lock")
    hold = _system_lock if locks_work(target.parent) else _marker_lock
    with ExitStack() as stack:
        try:
            stack.enter_context(hold(lock_file, path))
        except OSError as error:
            raise InputError(
                f"cannot lock {path} through {lock_file} ({error.strerror}); delete that file if "
                "no run is using it, or choose another place.",
                "output",
            ) from None
        yield


@contextmanager
def _system_lock(lock_file: Path, result: Path) -> Iterator[None]:
    """The operating system drops this lock when its process ends, so it cannot go stale."""
    lock = filelock.FileLock(lock_file)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"another run is writing {result}; wait for it, or choose another output.", "output"
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            lock_file.unlink()
        lock.release()


@contextmanager
def _marker_lock(lock_file: Path, result: Path) -> Iterator[None]:
    """Where the file system has no locks: a file that names its holder, and outlives a killed one."""
    if _has_ended(_holder(lock_file)):
        lock_file.unlink(missing_ok=True)
    try:
        with lock_file.open("x", encoding="utf-8") as file:
            file.write(f"process {os.getpid()} on {socket.gethostname()}")
    except FileExistsError:
        raise InputError(
            f"another run ({_holder(lock_file) or 'unnamed'}) is writing {result}, or was killed "
            f"while it did; this file system has no locks to tell which. If that run is over, "
            f"delete {lock_file} and run the same command again.",
            "output",
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            lock_file.unlink()


def _holder(lock_file: Path) -> str:
    try:
        return " ".join(lock_file.read_text("utf-8", errors="replace")[:200].split())
    except FileNotFoundError:
        return ""


def _has_ended(holder: str) -> bool:
    """Whether the holder is known to be dead, which only its own machine can tell."""
    process, _, host = holder.removeprefix("process ").partition(" on ")
    if host != socket.gethostname() or not process.isdecimal():
        return False
    try:
        os.kill(int(process), 0)  # sends nothing
    except (OSError, OverflowError) as error:
        return isinstance(error, ProcessLookupError)
    return False
