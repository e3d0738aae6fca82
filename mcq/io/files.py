"""Writing files so that nothing is ever half-written or replaced by accident."""

import os
import secrets
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mcq.errors import InputError, RunError


def real_path(path: Path) -> Path:
    """The file that `path` names, past any symbolic links. It need not exist."""
    return Path(os.path.realpath(path))


def locks_work(folder: Path) -> bool:
    """Whether files in `folder` can be locked, which some network file systems do not allow."""
    try:
        import fcntl
    except ImportError:  # Windows locks in its own way
        return True
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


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
        target = real_path(path) if path.is_symlink() else path
        if target.is_symlink():
            raise InputError(f"{path} is a link that leads in a circle; give a file name.", field)
        if not target.parent.is_dir():
            raise InputError(f"the folder {target.parent} does not exist; create it first.", field)
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(
            f"cannot write {path} ({error.strerror}); choose another place.", field
        ) from None


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` once it is safely on disk.

    A file that is replaced keeps its mode and group, and links to it stay links.
    """
    path = real_path(path)
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        replaced = path.stat() if path.exists() else None
        if replaced:  # what was private is not open to others in the meantime
            temporary.touch(mode=0o600)
        yield temporary
        with temporary.open("rb+") as file:
            if replaced:
                _inherit_access(temporary, replaced)
            os.fsync(file.fileno())
        temporary.replace(path)
        sync_folder(path.parent)
    except OSError as error:
        raise RunError(
            f"cannot write {path} ({error.strerror or error}). What was stored before is "
            "untouched; make room, then run the same command again."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _inherit_access(path: Path, replaced: os.stat_result) -> None:
    """As far as the user's rights and the file system allow."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(path, -1, replaced.st_gid)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(replaced.st_mode))


def sync_folder(folder: Path) -> None:
    """Make a new name in `folder` survive a power cut, where folders can be synced."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
