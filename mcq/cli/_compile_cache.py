"""The folder in which the command keeps compiled programs between runs."""

import json
import os
from contextlib import suppress
from pathlib import Path

from mcq.errors import RunError
from mcq.io.files import atomic, locks_work

_CACHE_BYTES = 1 << 30
_CHECKED = "checked.json"  # the size at which each entry was found whole


def use_compile_cache() -> None:
    """Keep compiled programs between runs, in MCQ_CACHE_DIR or the user's cache folder."""
    import jax
    import platformdirs

    folder = os.environ.get("MCQ_CACHE_DIR", platformdirs.user_cache_dir("mcq"))
    if not folder or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
        if not locks_work(Path(folder)):  # JAX locks the folder for each entry
            return
        remove_damaged_entries(Path(folder))
    except (OSError, RunError):
        return
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def remove_damaged_entries(folder: Path) -> None:
    """JAX writes an entry in place and never again, so one that was cut short fails for ever.

    Each entry is read once, on the first run that finds it at its present size.
    """
    checked: dict[str, int] = {}
    with suppress(OSError, ValueError, TypeError):
        checked = dict(json.loads((folder / _CHECKED).read_bytes()))
    whole = {}
    for entry in folder.glob("*-cache"):
        last_used = entry.with_name(entry.name.removesuffix("-cache") + "-atime")
        with suppress(FileNotFoundError):  # another run has evicted it
            size = entry.stat().st_size
            if checked.get(entry.name) == size or _decompresses(entry.read_bytes()):
                whole[entry.name] = size
                if not last_used.exists():  # without it JAX stores nothing more
                    last_used.touch()
            else:
                entry.unlink()
                last_used.unlink()
    if whole != checked:
        with atomic(folder / _CHECKED) as temporary:
            temporary.write_text(json.dumps(whole))


def _decompresses(content: bytes) -> bool:
    try:
        from jax._src.compilation_cache import decompress_executable
    except ImportError:  # then JAX's own warning about a damaged entry has to do
        return True
    try:
        return bool(decompress_executable(content))
    except Exception:  # JAX chooses among three codecs, each with its own errors
        return False
