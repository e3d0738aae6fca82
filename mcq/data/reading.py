"""Durations from a column of durations or of timestamps."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mcq.data import clocks
from mcq.data.cells import NANOSECONDS, UNIT, shape, tidy
from mcq.data.columns import MAX_VALUES, Column, find_column
from mcq.data.numbers import plain_numbers
from mcq.data.options import Options, settle
from mcq.data.sheets import content_of, open_sheets
from mcq.errors import InputError, brief
from mcq.schema.expressions import evaluate

_LEAST, _MOST = 1e-60, 1e60  # as for the parameters of laws
_DAY_1970, _DAY_2100 = 25_569, 73_051  # as spreadsheets count
_SUFFIX = rf"(?:[ _]*[(\[]?(?:{UNIT})[)\]]?)?"
_TELLING_NAMES = {
    "durations": re.compile(
        r"(?:(?:\w+[ _])?(?:duration|latency|gap|inter.?arrival)|service|wait|response)s?"
        rf"(?:[ _]?times?)?{_SUFFIX}"
    ),
    "timestamps": re.compile(rf"(?:\w+[ _])?(?:time.?stamp|epoch)s?{_SUFFIX}"),
}


@dataclass(frozen=True)
class Durations:
    """`values` are in the order of time or of the rows. `unit` is None for plain numbers."""

    values: np.ndarray
    column: str | int | None
    kind: str
    unit: str | None
    notes: Sequence[str]  # how the data were understood
    cautions: Sequence[str]  # what the user should check


def read(path: Path, options: Options) -> Durations:
    content = content_of(path)
    try:
        with open_sheets(content, options) as sheets:
            column = find_column(sheets, options)
        return _durations(column, options)
    except InputError as error:
        raise error.within(str(path)) from None


def from_sequence(given: Any, options: Options) -> Durations:
    """Numbers, dates or time spans from Python, read like a column whose rows count from 0."""
    for name in sorted(options.chosen().keys() & {"column", "sheet"}):
        raise InputError("applies to a file; give one, or remove this.", name)
    array = _flat(given, "data")
    cells: list[Any]
    if array.dtype.kind == "m":
        cells = [f"{n} ns" if n > -(2**63) else "NaT" for n in array.astype("m8[ns]").astype(int)]
    else:
        cells = array.tolist() if array.dtype.kind in "iuf" else array.astype(str).tolist()
    try:
        return _durations(Column("", None, [], cells, list(range(len(cells)))), options)
    except InputError as error:
        raise error.within("data") from None


def from_values(given: Any) -> np.ndarray:
    """A checked copy of durations that were given as numbers."""
    if isinstance(given, list | tuple):
        try:
            given = [evaluate(v) if isinstance(v, str) else v for v in given]
        except InputError as error:
            raise error.within("values") from None
    array = _flat(given, "values")
    if array.dtype.kind not in "iuf":
        for i, value in enumerate(array):
            if isinstance(value, bool) or not isinstance(value, int | float | Decimal):
                raise InputError(f"{brief(value)} is not a number; give one.", f"values[{i}]")
    values = array.astype(float) + 0.0
    if fault := _fault(values):
        raise InputError(f"{values[fault[0]]:g} {fault[1]}", f"values[{fault[0]}]")
    return values


def _flat(given: Any, field: str) -> np.ndarray:
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.empty(())
    if array.ndim != 1 or not array.size:
        raise InputError(f"{brief(given)} is not a flat list of values; give one.", field)
    if array.size > MAX_VALUES:
        raise InputError(f"has over {MAX_VALUES:,} values, which is the limit; use fewer.", field)
    return array


def _fault(values: np.ndarray, signed: bool = False) -> tuple[int, str] | None:
    """The first value that cannot be a duration, and what to say of it."""
    size = np.abs(values)
    for bad, problem in (
        (~np.isfinite(values), "is not a finite number; correct it, or remove it."),
        (
            (values < 0) & (not signed),
            "is negative, which no duration is; correct it, or remove it.",
        ),
        (
            (size > _MOST) | ((size < _LEAST) & (size > 0)),
            "is outside 1e-60 to 1e60; use another unit.",
        ),
    ):
        if bad.any():
            return int(bad.argmax()), problem
    return None


def _durations(column: Column, options: Options) -> Durations:
    shapes = Counter(map(shape, column.cells[:: len(column.cells) // 200 + 1]))
    form = max(("number", "date", "clock"), key=shapes.__getitem__)
    exact: Sequence[Any]
    if form == "number":
        (exact, timed), stamped = plain_numbers(column, options), False
    elif form == "clock":
        (exact, stamped), timed = clocks.clock_readings(column, options), True
    else:
        exact, stamped, timed = clocks.instants(column, options), True, True
    if stamped and options.kind == "durations":
        raise InputError(
            f"{column.at(0)} is a moment, not a duration; {settle('kind', 'timestamps')}."
        )
    if options.unit and not timed:
        raise InputError(
            f"{column.at(0)} is a plain number, so its unit is unknown and cannot be converted; "
            "remove `unit` (--unit)."
        )
    values = np.array(exact, float) + 0.0
    kind = "timestamps" if stamped else options.kind or _kind(column, values)
    if fault := _fault(values, signed=kind == "timestamps"):
        raise InputError(f"{column.at(fault[0])} {fault[1]}")
    if kind == "timestamps":
        if not timed and values.min() > _DAY_1970 and values.max() < _DAY_2100:
            column.notes.append("If these are a spreadsheet's serial dates, the unit is the day.")
        # In decimal, since a float keeps few digits of the gap between two large stamps.
        values = _gaps(
            column, [Decimal(str(x)) for x in exact] if form == "number" else exact, form
        )
    elif column.name != "" and _ends_in_sum(values):
        values = values[:-1]
        column.cautions.append(f"{column.at(-1)} is the sum of the rows above, and is left out.")
    unit = (options.unit or "s") if timed else None
    values = values / NANOSECONDS[unit] if unit else values
    return Durations(values, column.name or None, kind, unit, column.notes, column.cautions)


def _ends_in_sum(values: np.ndarray) -> bool:
    others = values[:-1]
    return bool(
        np.count_nonzero(others) >= 8 and abs(others.sum() - values[-1]) < 1e-7 * values[-1]
    )


def _kind(column: Column, values: np.ndarray) -> str:
    """Durations, unless the values run one way or look like Unix times. Then the name must tell."""
    if not np.isfinite(values).all():
        return "durations"
    steps = np.diff(values)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if rises + falls >= 4 and min(rises, falls) <= 0.15 * (rises + falls):
        why = f"{'nearly all ' * bool(rises and falls)}{'rise' if rises > falls else 'fall'}"
    elif any(1e9 < values.min() / k <= values.max() / k < 2.5e9 for k in (1, 1e3, 1e6, 1e9)):
        why = "look like Unix times"
    else:
        return "durations"
    for kind, pattern in _TELLING_NAMES.items():
        if pattern.fullmatch(tidy(column.name)):
            return kind
    where = f" of column {brief(column.name)}" * bool(column.name)
    raise InputError(
        f"the values{where} {why}, so it is ambiguous whether they are durations, or timestamps "
        f"to take differences of; {settle('kind', 'durations', 'timestamps')}."
    )


def _gaps(column: Column, stamps: Sequence[Any], form: str) -> np.ndarray:
    if len(stamps) < 2:
        raise InputError(f"{column.at(0)} is the only timestamp; a gap needs two.")
    steps = np.array([later - earlier for earlier, later in pairwise(stamps)], float)
    backwards = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
    steps = -steps if backwards else steps
    if form == "clock" and (nights := steps < -12 * clocks.HOUR).any():
        column.cautions.append(
            f"{column.at(int(nights.argmax()) + 1)} has no date, and is taken to lie across "
            "midnight from the row before, as is each such jump."
        )
        steps = steps + nights * clocks.DAY
        stamps = [0, *steps.cumsum()]
    if (steps < 0).any():
        column.cautions.append(
            f"{column.at(int((steps < 0).argmax()) + 1)} is out of order, so the timestamps are "
            "sorted first. If a clock was set back there, add the offsets from UTC."
        )
        return np.array([later - earlier for earlier, later in pairwise(sorted(stamps))], float)
    return (steps[::-1] if backwards else steps) + 0.0
