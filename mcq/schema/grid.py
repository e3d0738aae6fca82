"""The points of a sweep: its axes and cases, less those that `where` leaves out."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mcq.errors import InputError, brief, unknown
from mcq.schema.cases import CASE, Cases, parse_cases
from mcq.schema.expressions import condition
from mcq.schema.rules import Rule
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
    """Named axes of numbers or words.

    The axes span cells, numbered with the last axis fastest. The points are the cells that are
    not skipped, numbered in the same order without gaps. With cases, the first axis holds their
    names.
    """

    axes: dict[str, tuple[Any, ...]]
    cases: Cases = field(default_factory=dict)
    where: str | None = None  # as written; None for a Python function too
    skipped: tuple[tuple[int, int], ...] = ()  # ranges of cells, each as start and stop

    @classmethod
    def parse(cls, table: Any, cases: Any = None, where: Any = None) -> "Grid":
        """`table` maps names to values, and may hold `where`. A list of dicts stands for `cases`."""
        if cases is None and isinstance(table, list | tuple):
            table, cases = {}, table
        if not isinstance(table, Mapping):
            raise InputError(f"{brief(table)} is not a table; map each name to its values.", "grid")
        table = dict(table)
        if isinstance(table.get("where"), str | bool) or callable(table.get("where")):
            if where is not None:
                raise InputError("is given twice; keep one.", "grid.where")
            where = table.pop("where")
        named = {} if cases is None else parse_cases(cases)
        for name in (CASE, *next(iter(named.values()))) if named else ():
            if name in table:
                raise InputError("the cases set this name too; keep it in one.", f"grid.{name}")
        grid = cls(_axes({CASE: list(named), **table} if named else table), named)
        try:
            return grid if where is None else grid._only(Rule.parse(where, condition))
        except InputError as error:
            raise error.within("grid.where") from None

    def _only(self, rule: Rule) -> "Grid":
        def holds(point: dict[str, Any]) -> bool:
            try:
                return bool(rule.at({**point, **self.names_at(point)}))
            except InputError as error:
                raise at_point(error, point) from None

        kept = np.fromiter(map(holds, self), bool, self.size)
        if not kept.any():
            raise InputError(
                f"{brief(rule.text) if rule.text else 'the function'} holds at none of the "
                f"{self.size:,} points; loosen it, or widen the grid."
            )
        edges = np.flatnonzero(np.diff(np.r_[True, kept, True])).reshape(-1, 2)
        return replace(self, where=rule.text, skipped=tuple((a, b) for a, b in edges.tolist()))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @cached_property
    def kept(self) -> np.ndarray:
        """Whether each cell is a point."""
        kept = np.ones(math.prod(self.shape), bool)
        for start, stop in self.skipped:
            kept[start:stop] = False
        return kept

    @cached_property
    def cells(self) -> np.ndarray:
        """The cell of each point."""
        return np.flatnonzero(self.kept)

    @property
    def size(self) -> int:
        return len(self.cells)

    @property
    def names(self) -> list[str]:
        """The axes, and the keys of the cases."""
        return [*self.axes, *next(iter(self.cases.values()), ())]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for values in itertools.compress(itertools.product(*self.axes.values()), self.kept):
            yield dict(zip(self.axes, values, strict=True))

    def point(self, index: int) -> dict[str, Any]:
        return self.cell(self.cells[index])

    def cell(self, number: int) -> dict[str, Any]:
        places = np.unravel_index(number, self.shape)
        return {name: self.axes[name][i] for name, i in zip(self.axes, places, strict=True)}

    def names_at(self, point: Mapping[str, Any]) -> Mapping[str, Any]:
        """What a model is built from: the point, with its case's values in place of the name."""
        if not self.cases:
            return point
        if point[CASE] not in self.cases:
            raise InputError(unknown("case", point[CASE], self.cases))
        return self.cases[point[CASE]] | {n: value for n, value in point.items() if n != CASE}

    def locate(self, other: "Grid", indices: np.ndarray) -> np.ndarray:
        """The numbers in this grid of points of `other`, which has the same axis names; else -1."""
        if not self.axes:
            return indices
        unravelled = np.unravel_index(other.cells[indices], other.shape)
        theirs = dict(zip(other.axes, unravelled, strict=True))
        places = []
        for name, values in self.axes.items():
            lookup = {value: i for i, value in enumerate(values)}
            places.append(np.array([lookup.get(v, -1) for v in other.axes[name]])[theirs[name]])
        cells = np.ravel_multi_index(places, self.shape, mode="clip")
        absent = (np.min(places, axis=0) < 0) | ~self.kept[cells]
        return np.where(absent, -1, np.searchsorted(self.cells, cells))

    def record(self) -> dict[str, Any]:
        """The grid's part of a stored definition."""
        extras = {"cases": self.cases, "where": self.where, "skipped": self.skipped}
        return {"grid": self.axes} | {key: value for key, value in extras.items() if value}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Grid":
        cases = [{**values, "name": name} for name, values in record.get("cases", {}).items()]
        skipped = tuple(map(tuple, record.get("skipped", ())))
        return cls(
            _axes(record["grid"]), parse_cases(cases) if cases else {}, record.get("where"), skipped
        )


def _axes(table: Mapping[Any, Any]) -> dict[str, tuple[Any, ...]]:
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
            f"has {size:,} points, over the limit of {MAX_POINTS:,}; thin it or split it.", "grid"
        )
    return axes


def at_point(error: InputError, point: Mapping[str, Any]) -> InputError:
    where = f" (At {describe(point)}.)" if point else ""
    return InputError(error.problem + where, error.field)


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
