"""Durations from a column of durations or of timestamps."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcq.data import gaps
from mcq.data.cells import NANOSECONDS, SERIAL_DAYS
from mcq.data.columns import MAX_VALUES, Column, find_column
from mcq.data.options import Options
from mcq.data.packed import as_floats
from mcq.data.parsing import Parsed, parse, unix_second
from mcq.data.sheets import content_of, open_sheets
from mcq.errors import InputError, brief
from mcq.schema.expressions import evaluate

_LEAST, _MOST = 1e-60, 1e60  # as for the parameters of laws


class Days(NamedTuple):
    """Timestamps in order, in days since the midnight before the first. A `day` is in their unit."""

    stamps: np.ndarray
    day: float


@dataclass(frozen=True)
class Durations:
    """`values` are in the order of time or of the rows. `unit` is None for plain numbers."""

    values: np.ndarray
    column: str | int | None
    kind: str
    unit: str | None
    notes: Sequence[str]  # how the data were understood
    cautions: Sequence[str]  # what the user should check
    days: Days | None = None  # of timestamps, if the length of their day is known


def read(path: Path, options: Options) -> Durations:
    content = content_of(path)
    try:
        if options.start is not None or options.end is not None:
            return _from_start_to_end(content, options)
        column = _column(content, options)
        del content  # it may be hundreds of megabytes
        return _durations(column, options)
    except InputError as error:
        raise error.within(str(path)) from None


def _column(content: bytes, options: Options) -> Column:
    with open_sheets(content, options) as sheets:
        return find_column(sheets, options)


def from_sequence(given: Any, options: Options) -> Durations:
    """Numbers, dates or time spans from Python, read like a column whose rows count from 0."""
    for name in sorted(options.chosen().keys() & {"column", "sheet", "start", "end"}):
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
    parsed = parse(column, options)
    values = _checked(column, parsed, options)
    unit = (options.unit or "s") if parsed.timed else None
    size = NANOSECONDS[unit] if unit else 1
    days = None
    if parsed.kind == "timestamps":
        first = (values[0] if parsed.form == "clock" else values.min()) / size
        day = NANOSECONDS["d"] / size if unit else _plain_day(column, values)
        values = gaps.between(column, parsed.exact, undated=parsed.form == "clock") / size
        days = Days(np.append(first % day, values).cumsum() / day, day) if day else None
        values = gaps.within_opening_hours(column, values, day, options)
    else:
        if options.closed:
            raise InputError(f"{column.at(0)} is taken as a duration; remove `closed` (--closed).")
        if column.name != "" and _ends_in_sum(values):
            values = values[:-1]
            column.cautions.append(
                f"{column.at(-1)} is the sum of the rows above, and is left out."
            )
        values = values / size
    return Durations(
        values, column.name or None, parsed.kind, unit, column.notes, column.cautions, days
    )


def _from_start_to_end(content: bytes, options: Options) -> Durations:
    if options.start is None or options.end is None or options.column is not None:
        raise InputError("`start` and `end` (--start, --end) go together, in place of `column`.")
    if options.kind == "timestamps" or options.closed:
        raise InputError("`start` and `end` give durations; remove `kind` and `closed`.")
    options = options.model_copy(update={"kind": "timestamps"})
    starts, ends = (
        _column(content, options.model_copy(update={"column": name}))
        for name in (options.start, options.end)
    )
    both = gaps.paired(starts, ends)
    both.notes.append(f"Each is what that column has less column {brief(starts.name)}.")
    parsed = parse(both, options)
    _checked(both, parsed, options)
    values = gaps.ends_less_starts(both, parsed.exact, parsed.form == "clock" or parsed.dated_apart)
    unit = (options.unit or "s") if parsed.timed else None
    values = values / NANOSECONDS[unit] if unit else values
    return Durations(values, both.name, "durations", unit, both.notes, both.cautions)


def _checked(column: Column, parsed: Parsed, options: Options) -> np.ndarray:
    if options.unit and not parsed.timed:
        raise InputError(
            f"{column.at(0)} is a plain number, so its unit is unknown and cannot be converted; "
            "remove `unit` (--unit)."
        )
    values = as_floats(parsed.exact) + 0.0
    if fault := _fault(values, signed=parsed.kind == "timestamps"):
        raise InputError(f"{column.at(fault[0])} {fault[1]}")
    return values


def _plain_day(column: Column, stamps: np.ndarray) -> float | None:
    """The length of a day among plain numbers, if their size gives it away."""
    if stamps.min() > SERIAL_DAYS.start and stamps.max() < SERIAL_DAYS.stop:
        column.notes.append("If these are a spreadsheet's serial dates, the unit is the day.")
        return 1.0 if (stamps % 1).any() else None
    second = unix_second(stamps)
    return second and 86_400 * second


def _ends_in_sum(values: np.ndarray) -> bool:
    others = values[:-1]
    return bool(
        np.count_nonzero(others) >= 8 and abs(others.sum() - values[-1]) < 1e-7 * values[-1]
    )
