"""The axes of a sweep."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mcq.errors import InputError, brief
from mcq.schema.spec import Count, Number, Spec

MAX_POINTS = 1_000_000
MAX_AXES = 12


class _Range(Spec):
    start: Number
    stop: Number
    num: Count | None = None
    step: Number | None = None
    spacing: Literal["linear", "log"] = "linear"

    def __len__(self) -> int:
        if (self.num is None) == (self.step is None):
            raise InputError("give either `num` or `step`.")
        if self.spacing == "log" and (self.step is not None or min(self.start, self.stop) <= 0):
            raise InputError('spacing "log" needs `num`, and a `start` and `stop` above 0.')
        if self.num is not None:
            return min(self.num, 10**15)
        if not self.step or (self.stop - self.start) / self.step < 0:
            raise InputError(f"{self.step:g} never reaches `stop`; change it.", "step")
        return int(min((self.stop - self.start) / self.step + 1e-9, 1e15)) + 1

    def values(self) -> list[float]:
        if self.step is not None:
            values = self.start + self.step * np.arange(len(self))
        else:
            space = np.geomspace if self.spacing == "log" else np.linspace
            values = space(self.start, self.stop, len(self))
        # Rounded, so that 0.3 is 0.3 and a finer range contains the coarser one.
        rounded = [float(f"{value:.14g}") for value in values]
        whole = all(value.is_integer() and abs(value) < 2**53 for value in rounded)
        return [int(value) for value in rounded] if whole else rounded


@dataclass(frozen=True)
class Grid:
    """Named axes of numbers or words. Points are numbered with the last axis fastest."""

    axes: dict[str, tuple[Any, ...]]

    @classmethod
    def parse(cls, table: Any) -> "Grid":
        if not isinstance(table, Mapping):
            raise InputError(f"{brief(table)} is not a table; map each name to its values.", "grid")
        if len(table) > MAX_AXES:
            raise InputError(f"has {len(table)} axes; use at most {MAX_AXES}.", "grid")
        lazy, axes = {}, {}
        try:
            for name, given in table.items():
                if not isinstance(name, str) or not name.isidentifier():
                    raise InputError("is not a name; use letters, digits and underscores.")
                lazy[name] = _sized(given)
                len(lazy[name])
            size = math.prod(map(len, lazy.values()))
            for name, values in lazy.items() if size <= MAX_POINTS else ():
                axes[name] = _checked(values.values() if isinstance(values, _Range) else values)
        except InputError as error:
            raise error.within(f"grid.{brief(name).strip(chr(39))}") from None
        if size > MAX_POINTS:
            raise InputError(
                f"has {size:,} points, over the limit of {MAX_POINTS:,}; thin it or split it.",
                "grid",
            )
        return cls(axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for values in itertools.product(*self.axes.values()):
            yield dict(zip(self.axes, values, strict=True))

    def point(self, index: int) -> dict[str, Any]:
        places = np.unravel_index(index, self.shape)
        return {name: self.axes[name][i] for name, i in zip(self.axes, places, strict=True)}

    def locate(self, other: "Grid", indices: np.ndarray) -> np.ndarray:
        """The numbers in this grid of points of `other`, which has the same axis names; else -1."""
        if not self.axes:
            return indices
        theirs = dict(zip(other.axes, np.unravel_index(indices, other.shape), strict=True))
        places = []
        for name, values in self.axes.items():
            lookup = {value: i for i, value in enumerate(values)}
            places.append(np.array([lookup.get(v, -1) for v in other.axes[name]])[theirs[name]])
        found = np.ravel_multi_index(places, self.shape, mode="clip")
        return np.where(np.min(places, axis=0) < 0, -1, found)


def describe(point: Mapping[str, Any]) -> str:
    """A point as messages name it."""
    return ", ".join(
        f"{name} = {brief(value) if isinstance(value, str) else format(value, '.10g')}"
        for name, value in point.items()
    )


def _sized(given: Any) -> Any:
    if isinstance(given, Mapping):
        return _Range(**given)
    given = getattr(given, "values", given)  # a pandas or xarray array
    if isinstance(given, str) or (isinstance(given, np.ndarray) and not given.ndim):
        return [given if isinstance(given, str) else given.item()]
    if isinstance(given, range):
        return given[: 10**15]
    if isinstance(given, Iterator):
        return list(itertools.islice(given, MAX_POINTS + 1))
    given = given if isinstance(given, Sized) else [given]
    if not len(given):
        raise InputError("is empty; give it at least one value.")
    return given


def _checked(given: Any) -> tuple[Any, ...]:
    values = [v.item() if isinstance(v, np.generic) else v for v in given]
    values = [math.inf if isinstance(v, str) and v.lower() == "inf" else v for v in values]
    if not values:
        raise InputError("is empty; give it at least one value.")
    seen = set()
    for value in values:
        if type(value) not in (int, float, str) or value != value:
            raise InputError(f"{brief(value)} is not a number or a word; replace it.")
        if isinstance(value, str) != isinstance(values[0], str):
            raise InputError(f"mixes {brief(values[0])} and {brief(value)}; use numbers or words.")
        if type(value) is int and abs(value) >= 2**63:
            raise InputError(f"{brief(value)} is too large a count; lower it.")
        if value in seen:
            raise InputError(f"holds {brief(value)} twice; keep one.")
        seen.add(value)
    return tuple(values)
