"""Turns the trace of one lane's step into a graph of scalars.

On a GPU, XLA starts a new launch at most slices, pads, concatenations and gathers. Once each entry
of each small array is a value of its own, those vanish, and many steps fuse into one launch.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from mcq.engine.gpu.graph import Graph, Unsuitable

_LARGEST_ARRAY = 1024  # entries, of any that is computed
_MOST_CHOICES = 64  # in a chain of selects
_LONGEST_LOOP = 64
_ELEMENTWISE = frozenset(
    """abs acos add add_any and asin atan atan2 bitcast_convert_type cbrt ceil clamp clz
    convert_element_type cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not or
    population_count pow rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square sub tan tanh xor""".split()  # noqa: SIM905
)
_CALLS = frozenset(("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vmap_call"))
_COMBINERS = {
    "sum": lax.add_p,
    "add": lax.add_p,
    "prod": lax.mul_p,
    "mul": lax.mul_p,
    "max": lax.max_p,
    "min": lax.min_p,
    "and": lax.and_p,
    "or": lax.or_p,
}


def _broadcast(array: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(array, added), shape)


def _slice(array: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


def _pad(array: np.ndarray, filler: np.ndarray, padding_config: Any) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        size = array.shape[axis]
        places = np.arange(-before, size + max(size - 1, 0) * between + after)
        index, gap = np.divmod(places, between + 1)
        index = np.where((gap == 0) & (index >= 0) & (index < size), index, size)
        extra = np.broadcast_to(filler, (*array.shape[:axis], 1, *array.shape[axis + 1 :]))
        array = np.concatenate([array, extra], axis).take(index, axis)
    return array


# Primitives that only move entries about. Each gets the operands and the primitive's parameters.
_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "copy": lambda array: array,
    "copy_p": lambda array: array,
    "optimization_barrier": lambda *arrays: list(arrays),
    "pad": _pad,
    "reshape": lambda a, new_sizes, dimensions, **_: (
        a if dimensions is None else a.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda array, dimensions: np.flip(array, dimensions),
    "slice": _slice,
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, dimensions: array.squeeze(dimensions),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "stop_gradient": lambda array: array,
    "tile": lambda array, reps: np.tile(array, reps),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
}


class _Window(NamedTuple):
    """A slice of an array, whose corner may be known only when the program runs."""

    corner: dict[int, int]  # by axis: the number of its start, where that is not zero
    sizes: Sequence[int]


def interpret(graph: Graph, trace: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Add a jaxpr's work to `graph`, and return its results. Raises `Unsuitable`."""
    jaxpr = getattr(trace, "jaxpr", trace)
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, constant in zip(jaxpr.constvars, getattr(trace, "consts", ()), strict=True):
        values[variable] = graph.constant(constant, variable.aval.dtype)

    def read(atom: Any) -> np.ndarray:
        return graph.constant(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom]

    for equation in _needed(jaxpr):
        found = _Rules(graph, equation).apply([read(atom) for atom in equation.invars])
        found = found if equation.primitive.multiple_results else [found]
        for variable, numbers in zip(equation.outvars, found, strict=True):
            values[variable] = np.asarray(numbers, np.int64)
            if values[variable].shape != variable.aval.shape:
                raise Unsuitable(f"{equation.primitive.name} gave another shape")
    return [read(atom) for atom in jaxpr.outvars]


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that the results depend on."""
    wanted, kept = {id(atom) for atom in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(id(variable) in wanted for variable in equation.outvars):
            wanted.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


class _Rules:
    """What one equation does, entry by entry."""

    def __init__(self, graph: Graph, equation: Any) -> None:
        self.graph, self.equation, self.params = graph, equation, equation.params
        self.result: Any = equation.outvars[0].aval if equation.outvars else None

    def apply(self, operands: list[np.ndarray]) -> Any:
        name = self.equation.primitive.name
        if name in _MOVES:
            return _MOVES[name](*operands, **self.params)
        if name in _CALLS:
            inner = next(
                self.params[k] for k in ("jaxpr", "call_jaxpr", "call") if k in self.params
            )
            return interpret(self.graph, inner, operands)
        if any(variable.aval.size > _LARGEST_ARRAY for variable in self.equation.outvars):
            raise Unsuitable(f"{name} gives a large array")
        if name in _ELEMENTWISE:
            return self._each(self.equation.primitive, operands, self.result.dtype, **self.params)
        combining: dict[str, Callable[..., Any]] = {
            "reduce_": self._reduce,
            "cum": self._accumulate,
            "scatter-": self._scatter,
        }
        for prefix, rule in combining.items():
            if name.startswith(prefix) and name.removeprefix(prefix) in _COMBINERS:
                return rule(*operands, combine=_COMBINERS[name.removeprefix(prefix)])
        if name in ("argmax", "argmin"):
            return self._best(operands[0], lax.gt_p if name == "argmax" else lax.lt_p)
        if name in (
            "iota",
            "cond",
            "scan",
            "gather",
            "scatter",
            "dynamic_slice",
            "dynamic_update_slice",
        ):
            return getattr(self, f"_{name}")(*operands)
        raise Unsuitable(f"{name} has no scalar form")

    def _each(self, primitive: Any, operands: Sequence[Any], dtype: Any, **params: Any) -> Any:
        entries = np.broadcast(*operands)
        found = [self.graph.apply(primitive, entry, dtype, **params) for entry in entries]
        return np.array(found, np.int64).reshape(entries.shape)

    def _select(self, condition: Any, chosen: Any, otherwise: Any) -> Any:
        dtype = self.graph.dtype(np.ravel(chosen)[0])
        return self._each(lax.select_n_p, [condition, otherwise, chosen], dtype)

    def _whole(self, primitive: Any, number: Any, value: int, dtype: Any = np.int32) -> int:
        """An operation between a whole number of the graph and a constant."""
        constant = int(self.graph.constant(value, self.graph.dtype(int(number))))
        return self.graph.apply(primitive, [int(number), constant], dtype)

    def _iota(self) -> Any:
        places = np.indices(self.result.shape)[self.params["dimension"]]
        return self.graph.constant(places, self.result.dtype)

    def _pair(self, combine: Any, first: Any, second: Any) -> Any:
        return self._each(combine, [first, second], self.result.dtype)

    def _reduce(self, array: np.ndarray, combine: Any) -> Any:
        axes = self.params["axes"]
        rows = np.moveaxis(array, axes, range(len(axes))).reshape(-1, *self.result.shape)
        return reduce(partial(self._pair, combine), rows)

    def _accumulate(self, array: np.ndarray, combine: Any) -> Any:
        axis, order = self.params["axis"], -1 if self.params["reverse"] else 1
        rows = itertools.accumulate(
            np.moveaxis(array, axis, 0)[::order], partial(self._pair, combine)
        )
        return np.stack(list(rows)[::order], axis)

    def _best(self, array: np.ndarray, beats: Any) -> Any:
        rows = np.moveaxis(array, self.params["axes"][0], 0)
        best, place = rows[0], self.graph.constant(np.zeros(self.result.shape), self.result.dtype)
        for i, row in enumerate(rows[1:], 1):
            first_nan = [
                self._each(p, [a, a], bool) for p, a in ((lax.ne_p, row), (lax.eq_p, best))
            ]
            better = [self._each(beats, [row, best], bool), self._each(lax.and_p, first_nan, bool)]
            wins = self._each(lax.or_p, better, bool)
            best = self._select(wins, row, best)
            place = self._select(wins, self.graph.constant(i, self.result.dtype), place)
        return place

    def _cond(self, index: np.ndarray, *operands: np.ndarray) -> Any:
        found, *others = (interpret(self.graph, b, operands) for b in self.params["branches"])
        for i, results in enumerate(others, 1):
            taken = self._whole(lax.eq_p, index, i, bool)
            found = [self._select(taken, *pair) for pair in zip(results, found, strict=True)]
        return found

    def _scan(self, *operands: np.ndarray) -> Any:
        body, length = self.params["jaxpr"], self.params["length"]
        if not 0 < length <= _LONGEST_LOOP:
            raise Unsuitable("a long loop")
        # What is scanned over, and what is stacked, has one axis more outside the body.
        inner = getattr(body, "jaxpr", body)
        whole = sum(a.ndim == v.aval.ndim for a, v in zip(operands, inner.invars, strict=True))
        outputs = zip(self.equation.outvars, inner.outvars, strict=True)
        carried = sum(a.aval.ndim == b.aval.ndim for a, b in outputs)
        fixed, carry = operands[: whole - carried], operands[whole - carried : whole]
        order, rows = -1 if self.params["reverse"] else 1, []
        for i in range(length)[::order]:
            given = [*fixed, *carry, *(np.asarray(array[i]) for array in operands[whole:])]
            found = interpret(self.graph, body, given)
            carry = tuple(found[:carried])
            rows.append(found[carried:])
        return [*carry, *map(np.stack, zip(*rows[::order], strict=True))]

    def _dynamic_slice(self, array: np.ndarray, *starts: np.ndarray) -> Any:
        window = _Window(dict(enumerate(map(int, starts))), self.result.shape)
        found = [self._read(array, window, place) for place in np.ndindex(self.result.shape)]
        return np.array(found).reshape(self.result.shape)

    def _dynamic_update_slice(self, array: np.ndarray, new: np.ndarray, *starts: Any) -> Any:
        window, array = _Window(dict(enumerate(map(int, starts))), new.shape), array.copy()
        for place in np.ndindex(new.shape):
            self._write(array, window, place, new[place], None, None)
        return array

    def _gather(self, array: np.ndarray, indices: np.ndarray) -> Any:
        layout, sizes = self.params["dimension_numbers"], self.params["slice_sizes"]
        found = np.empty(self.result.shape, np.int64)
        for place in np.ndindex(found.shape):
            window, offset = _addressed(layout, indices, place, sizes)
            found[place] = self._read(array, window, offset)
            if (inside := self._inside(array, window)) is not None:
                filler = self.graph.constant(self.params["fill_value"], self.result.dtype)
                found[place] = self._select(inside, found[place], filler)
        return found

    def _scatter(
        self, array: np.ndarray, indices: np.ndarray, new: np.ndarray, combine: Any = None
    ) -> Any:
        layout, array = self.params["dimension_numbers"], array.copy()
        sizes, extents = [1] * array.ndim, (new.shape[axis] for axis in layout[0])
        for axis in _window_axes(layout, array.ndim):
            sizes[axis] = next(extents)
        for place in np.ndindex(new.shape):
            window, offset = _addressed(layout, indices, place, sizes)
            self._write(array, window, offset, new[place], combine, self._inside(array, window))
        return array

    def _inside(self, array: np.ndarray, window: _Window) -> int | None:
        """Whether the window lies within the array, in the mode in which that matters."""
        if self.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return None
        inside = self.graph.constant(True, bool)
        for axis, start in window.corner.items():
            for test, limit in ((lax.ge_p, 0), (lax.le_p, array.shape[axis] - window.sizes[axis])):
                limit = min(limit, np.iinfo(self.graph.dtype(start)).max)
                inside = self._each(
                    lax.and_p, [inside, self._whole(test, start, limit, bool)], bool
                )
        return int(inside)

    def _candidates(
        self, shape: Sequence[int], window: _Window, offset: Sequence[int]
    ) -> tuple[tuple[slice, ...], int]:
        """Where the entry at `offset` in a window can lie, and which of those places it is."""
        region = [slice(at, at + 1) for at in offset]
        which = int(self.graph.constant(0, np.int32))
        for axis, start in sorted(window.corner.items()):
            last, known = shape[axis] - window.sizes[axis], self.graph.known(start)
            if known is not None or not last:
                at = offset[axis] + min(max(int(known or 0), 0), last)
                region[axis] = slice(at, at + 1)
                continue
            region[axis] = slice(offset[axis], offset[axis] + last + 1)
            dtype = self.graph.dtype(start)
            start = self._whole(lax.max_p, start, 0, dtype)
            start = self._whole(lax.min_p, start, min(last, np.iinfo(dtype).max), dtype)
            narrow = {"new_dtype": np.dtype(np.int32), "weak_type": False, "sharding": None}
            start = self.graph.apply(lax.convert_element_type_p, [start], np.int32, **narrow)
            which = self._whole(lax.mul_p, which, last + 1)
            which = self.graph.apply(lax.add_p, [which, start], np.int32)
        return tuple(region), which

    def _read(self, array: np.ndarray, window: _Window, offset: Sequence[int]) -> int:
        region, which = self._candidates(array.shape, window, offset)
        candidates = array[region].ravel()
        if len(candidates) > _MOST_CHOICES // 4 and (loaded := self.graph.load(candidates, which)):
            return loaded
        if len(candidates) > _MOST_CHOICES:
            raise Unsuitable("a read from a large table")
        found = candidates[0]
        for i, candidate in enumerate(candidates[1:], 1):
            found = self._select(self._whole(lax.eq_p, which, i, bool), candidate, found)
        return int(found)

    def _write(
        self,
        array: np.ndarray,
        window: _Window,
        offset: Sequence[int],
        new: Any,
        combine: Any,
        allowed: int | None,
    ) -> None:
        region, which = self._candidates(array.shape, window, offset)
        old = array[region]
        if old.size > _MOST_CHOICES:
            raise Unsuitable("a write to a large table")
        here = np.reshape(
            [self._whole(lax.eq_p, which, i, bool) for i in range(old.size)], old.shape
        )
        if allowed is not None:
            here = self._each(lax.and_p, [here, allowed], bool)
        array[region] = self._select(here, self._pair(combine, old, new) if combine else new, old)


def _window_axes(layout: Any, rank: int) -> list[int]:
    _, dropped, _, batched, _ = layout
    return [axis for axis in range(rank) if axis not in (*dropped, *batched)]


def _addressed(
    layout: Any, indices: np.ndarray, place: Sequence[int], sizes: Sequence[int]
) -> tuple[_Window, list[int]]:
    """For one entry of a gather's result or a scatter's updates: its window, and where in it.

    The dimension numbers of the two primitives have the same five parts.
    """
    within, _, indexed, batched, batched_in_indices = layout
    batch = tuple(at for axis, at in enumerate(place) if axis not in within)
    offset = [0] * len(sizes)
    for axis, own in zip(_window_axes(layout, len(sizes)), within, strict=True):
        offset[axis] = place[own]
    for axis, own in zip(batched, batched_in_indices, strict=True):
        offset[axis] = batch[own]
    return _Window(dict(zip(indexed, indices[batch].tolist(), strict=True)), sizes), offset
