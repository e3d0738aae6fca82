"""Reads each file once, and again when it has changed."""

import hashlib
import os
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Sized
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from mcq.data.options import Options
from mcq.data.sheets import content_of

T = TypeVar("T", bound=Sized)

_KEPT_FILES, _KEPT_VALUES = 1024, 20_000_000
# File systems keep times this coarsely, so a file so young can change and keep its stamp.
_TICK_NS = 2 * 10**9


class _Entry(NamedTuple):
    stamp: tuple[int, ...] | None  # None while the stamp proves nothing
    digest: bytes
    value: Any


class FileCache(Generic[T]):
    def __init__(self, load: Callable[[Path, Options], T]) -> None:
        self._load = load
        self._entries: OrderedDict[Any, _Entry] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, path: Path, options: Options) -> T:
        key, stamp = (os.path.abspath(path), options), _stamp(path)
        with self._lock:
            entry = self._entries.pop(key, None)
            if entry is None or stamp is None or entry.stamp != stamp:
                digest = hashlib.sha256(content_of(path)).digest()
                value = (
                    entry.value if entry and entry.digest == digest else self._load(path, options)
                )
                entry = _Entry(stamp, digest, value)
                while len(self._entries) >= _KEPT_FILES or self._size() > _KEPT_VALUES:
                    self._entries.popitem(last=False)
            self._entries[key] = entry
        return entry.value

    def _size(self) -> int:
        return sum(len(entry.value) for entry in self._entries.values())


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    if abs(time.time_ns() - max(status.st_mtime_ns, status.st_ctime_ns)) < _TICK_NS:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
