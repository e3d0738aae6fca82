"""Columns of millions of cells, without an object for each."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, TypeVar, overload

import numpy as np

T = TypeVar("T")
_CHUNK = 1 << 14


class Packed(Sequence[T]):
    """A list that keeps all but its last items as bytes, which take a fifth of the memory."""

    def __init__(self) -> None:
        self._chunks: list[bytes] = []
        self._last: list[T] = []
        self._opened: tuple[int, list[T]] = (-1, [])

    def append(self, item: T) -> None:
        if len(self._last) == _CHUNK:
            self._chunks.append(pickle.dumps(self._last))
            self._last = []
        self._last.append(item)

    def pop(self) -> T:
        if not self._last:
            self._last, self._opened = pickle.loads(self._chunks.pop()), (-1, [])
        return self._last.pop()

    def __len__(self) -> int:
        return _CHUNK * len(self._chunks) + len(self._last)

    def __iter__(self) -> Iterator[T]:
        return chain(chain.from_iterable(map(pickle.loads, self._chunks)), self._last)

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> list[T]: ...
    def __getitem__(self, index: int | slice) -> T | list[T]:
        places = range(len(self))[index]
        if isinstance(places, range):
            return [self[place] for place in places]
        chunk, place = divmod(places, _CHUNK)
        if chunk == len(self._chunks):
            return self._last[place]
        if self._opened[0] != chunk:
            self._opened = chunk, pickle.loads(self._chunks[chunk])
        return self._opened[1][place]


class Converted(Sequence[Any]):
    """`items`, each converted when it is read."""

    def __init__(self, convert: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self._convert, self._items = convert, items

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[Any]:
        return map(self._convert, self._items)

    def __getitem__(self, index: Any) -> Any:
        found = self._items[index]
        return list(map(self._convert, found)) if isinstance(index, slice) else self._convert(found)


def packed(items: Iterable[T]) -> Packed[T]:
    found: Packed[T] = Packed()
    for item in items:
        found.append(item)
    return found


def as_floats(items: Sequence[Any]) -> np.ndarray:
    return np.fromiter(map(float, items), float, len(items))


def as_lines(items: Iterable[Any]) -> Iterator[tuple[int, str]]:
    """Some thousands of items at a time: how many, and their text with a line for each."""
    rest = iter(items)
    while texts := list(map(str, islice(rest, _CHUNK))):
        yield len(texts), "\n".join(texts) + "\n"
