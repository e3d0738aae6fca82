"""One lane's step as a graph of scalars, and that graph as arithmetic on whole tiles.

A value is known by its number in the graph, so an array is a NumPy array of such numbers.
"""

import bisect
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_OPERATIONS = 30_000  # unused ones included; past this, writing them out takes too long
# What indices are computed with, so that those which never vary are known as such.
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "min": np.minimum,
    "max": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "convert_element_type": lambda value: value,
}


class Unsuitable(Exception):
    """The step is too large to write out, or does something that has no scalar form."""


class _Source(NamedTuple):
    """An array that the graph reads. Its entries have the numbers from `first` on."""

    first: int
    size: int
    dtype: np.dtype
    argument: int | None  # its place among the arguments, or
    constant: np.ndarray | None  # its values


class _Operation(NamedTuple):
    function: Callable[..., Array] | None  # None reads the entry `operands[0]` of `source`
    operands: tuple[int, ...]
    dtype: np.dtype
    source: _Source | None = None


class Graph:
    """Equal operations on equal operands get one number."""

    def __init__(self) -> None:
        self._count = 0
        self._sources: list[_Source] = []
        self._operations: dict[int, _Operation] = {}
        self._known: dict[Hashable, int] = {}

    def argument(self, place: int, shape: Sequence[int], dtype: Any) -> np.ndarray:
        return self._source(int(np.prod(shape)), dtype, place, None).reshape(shape)

    def constant(self, values: Any, dtype: Any) -> np.ndarray:
        array = np.asarray(values, dtype)
        key = (array.dtype, array.tobytes())
        if key not in self._known:
            self._known[key] = self._count
            self._source(array.size, array.dtype, None, array.ravel())
        return self._known[key] + np.arange(array.size).reshape(array.shape)

    def known(self, number: int) -> Any:
        """The value, if it is a constant, or else None."""
        if number in self._operations:
            return None
        source = self._source_of(number)
        return None if source.constant is None else source.constant[number - source.first]

    def dtype(self, number: int) -> np.dtype:
        return (self._operations.get(number) or self._source_of(number)).dtype

    def apply(self, primitive: Any, operands: Sequence[int], dtype: Any, **params: Any) -> int:
        """The result of one of JAX's elementwise primitives."""
        name, values = primitive.name, [self.known(operand) for operand in operands]
        if name == "select_n" and (values[0] is not None or len(set(operands[1:])) == 1):
            return int(operands[1 + int(values[0] or 0)])
        if name in _FOLDED and all(v is not None and v.dtype.kind in "biu" for v in values):
            with np.errstate(over="ignore"):
                return int(self.constant(np.asarray(_FOLDED[name](*values)).astype(dtype), dtype))
        operands = [  # equal constants get equal numbers
            int(operand if value is None else self.constant(value, value.dtype))
            for operand, value in zip(operands, values, strict=True)
        ]
        operation = _Operation(
            lambda *arrays: primitive.bind(*arrays, **params), tuple(operands), np.dtype(dtype)
        )
        return self._add((name, *operands, *params.items()), operation)

    def load(self, candidates: np.ndarray, index: int) -> int | None:
        """`candidates[index]` by a read from memory, if they lie evenly spaced in one source."""
        first, last = int(candidates[0]), int(candidates[-1])
        if first in self._operations or np.ptp(np.diff(candidates)):
            return None
        source, stride = self._source_of(first), int(candidates[1]) - first
        if not source.first <= last < source.first + source.size:
            return None
        scale, start = (int(self.constant(n, np.int32)) for n in (stride, first - source.first))
        entry = self.apply(
            lax.add_p, [self.apply(lax.mul_p, [index, scale], np.int32), start], np.int32
        )
        return self._add((source.first, entry), _Operation(None, (entry,), source.dtype, source))

    def needed(self, results: Sequence[int]) -> list[int]:
        """The operations that `results` depend on, in an order in which they can be done."""
        found, waiting = set(), list(results)
        while waiting:
            if (number := waiting.pop()) in self._operations and number not in found:
                found.add(number)
                waiting += self._operations[number].operands
        return sorted(found)

    def evaluate(
        self, results: Sequence[int], arguments: Sequence[Array | Sequence[Array]], lanes: int
    ) -> list[Array]:
        """Each of `results` for a tile, shaped (lanes,).

        An argument is (entries, lanes), or (entries, 1) if all lanes share it, or a list of rows.
        """
        values: dict[int, Any] = {}

        def table(source: _Source) -> Any:
            if source.constant is not None:
                return source.constant[:, None]
            return arguments[source.argument or 0]

        def value(number: int) -> Array:
            if number not in values:
                source = self._source_of(number)
                row = table(source)[number - source.first]
                row = row[0] if row.shape == (1,) else row
                values[number] = lax.broadcast(row, (lanes,)) if row.ndim == 0 else row
            return values[number]

        for number in self.needed(results):
            function, operands, _, source = self._operations[number]
            if function:
                values[number] = function(*map(value, operands))
            elif source:
                values[number] = _read(table(source), value(operands[0]))
        return [value(number) for number in results]

    def _source(self, size: int, dtype: Any, argument: Any, constant: Any) -> np.ndarray:
        self._sources.append(_Source(self._count, size, np.dtype(dtype), argument, constant))
        self._count += size
        return np.arange(self._count - size, self._count)

    def _source_of(self, number: int) -> _Source:
        return self._sources[bisect.bisect(self._sources, number, key=lambda s: s.first) - 1]

    def _add(self, key: Hashable, operation: _Operation) -> int:
        if key not in self._known:
            if len(self._operations) >= _MOST_OPERATIONS:
                raise Unsuitable("too many operations")
            self._known[key], self._operations[self._count] = self._count, operation
            self._count += 1
        return self._known[key]


def _read(table: Any, entry: Array) -> Array:
    if isinstance(table, list):  # rows that are not in memory together
        found = table[0]
        for i, row in enumerate(table[1:], 1):
            found = jnp.where(entry == i, row, found)
        return found
    lanes = table.shape[1]
    places = entry if lanes == 1 else entry * lanes + lax.iota(entry.dtype, lanes)
    return jnp.ravel(table).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
