"""A column's cells as exact numbers, whichever way they are written, and what they stand for."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any, Literal, NamedTuple

import numpy as np

from mcq.data import clocks, compact
from mcq.data.cells import UNIT, Cell, shape, tidy
from mcq.data.columns import Column
from mcq.data.numbers import plain_numbers
from mcq.data.options import Options, settle
from mcq.data.packed import Converted, as_floats
from mcq.data.spans import spans
from mcq.errors import InputError, brief

Kind = Literal["durations", "timestamps"]

_SUFFIX = rf"(?:[ _]*[(\[]?(?:{UNIT})[)\]]?)?"
_TELLING_NAMES: dict[Kind, re.Pattern[str]] = {
    "durations": re.compile(
        r"(?:(?:\w+[ _])?(?:duration|latency|gap|inter.?arrival|elapsed)|service|wait|response)s?"
        rf"(?:[ _]?times?)?{_SUFFIX}"
    ),
    "timestamps": re.compile(rf"(?:\w+[ _])?(?:time.?stamp|epoch)s?{_SUFFIX}"),
}
_TREND = 0.95  # the correlation with the row from which values rise or fall on the whole


class Parsed(NamedTuple):
    exact: Sequence[Any]  # in nanoseconds if `timed`. Timestamps are integers or decimals
    kind: Kind
    timed: bool  # whether the cells told their unit
    form: str  # the shape of the cells: number, span, clock or date
    dated_apart: bool = False  # whether times of day got their dates from other columns


def parse(column: Column, options: Options) -> Parsed:
    form, named = _form(column.cells), _kind_by_name(column)
    if form == "number":
        kind = options.kind or named
        if kind != "durations" and (spelled := compact.stamps(column, options)):
            column, form = replace(column, cells=list(spelled)), "date"
        elif spelled := compact.clocks(column, options, are_moments=kind == "timestamps"):
            column, form = replace(column, cells=list(spelled)), "clock"
    parse_form = {"number": _numbers, "span": _spans, "clock": _clocks, "date": _dates}[form]
    return parse_form(column, options)


def _form(cells: Sequence[Cell]) -> str:
    shapes = Counter(map(shape, cells[:: len(cells) // 200 + 1]))
    form = max(("number", "span", "date", "clock"), key=shapes.__getitem__)
    # 39s is a number with a unit, unless others are like 1m 39s.
    has_units = form == "number" and any(tidy(cell)[-1:].isalpha() for cell in cells[:200])
    return "span" if has_units and any(shape(cell) == "span" for cell in cells) else form


def _numbers(column: Column, options: Options) -> Parsed:
    exact, timed = plain_numbers(column, options)
    kind = options.kind or _kind(column, as_floats(exact))
    if kind == "timestamps":  # a float keeps few digits of the gap between two large stamps
        return Parsed(Converted(lambda cell: Decimal(str(cell)), exact), kind, timed, "number")
    return Parsed(exact, kind, timed, "number")


def _spans(column: Column, options: Options) -> Parsed:
    exact = spans(column)
    return Parsed(exact, options.kind or _kind(column, as_floats(exact)), True, "span")


def _dates(column: Column, options: Options) -> Parsed:
    exact = clocks.instants(column, options)
    _refuse_as_durations(column, options)
    return Parsed(exact, "timestamps", True, "date")


def _clocks(column: Column, options: Options) -> Parsed:
    exact: Sequence[int]
    exact, of_day = clocks.clock_readings(column, options)
    if of_day:
        _refuse_as_durations(column, options)
    values = as_floats(exact)
    kind = "timestamps" if of_day else options.kind or _kind(column, values, are_clocks=True)
    if kind == "durations" or not column.days:
        return Parsed(exact, kind, True, "clock")
    column.notes.append(f"The dates come from {column.day_source}.")
    if all(re.fullmatch("[0-9]{1,4}", day) for day in set(column.days)):
        exact = [int(day) * clocks.DAY + time for day, time in zip(column.days, exact, strict=True)]
    else:
        days = compact.days(column, column.days, options)
        cells: list[Cell] = [
            f"{day} {tidy(cell)}" for day, cell in zip(days, column.cells, strict=True)
        ]
        exact = clocks.instants(replace(column, cells=cells), options)
    return Parsed(exact, kind, True, "date", dated_apart=True)


def _refuse_as_durations(column: Column, options: Options) -> None:
    if options.kind == "durations":
        raise InputError(
            f"{column.at(0)} is a moment, not a duration; {settle('kind', 'timestamps')}."
        )


def _kind_by_name(column: Column) -> Kind | None:
    name = tidy(column.name)
    return next((kind for kind, names in _TELLING_NAMES.items() if names.fullmatch(name)), None)


def unix_second(values: np.ndarray) -> float | None:
    """The size of a second, if the values look like Unix times."""
    return next(
        (k for k in (1, 1e3, 1e6, 1e9) if 1e9 < values.min() / k <= values.max() / k < 2.5e9), None
    )


def _kind(column: Column, values: np.ndarray, are_clocks: bool = False) -> Kind:
    """Durations, unless the values could well be timestamps. Then the name must tell."""
    if not (np.abs(values) < 1e100).all():  # they are refused as durations
        return "durations"
    named = _kind_by_name(column)
    if not (why := _like_timestamps(values, are_clocks, bool(column.days))):
        if named == "timestamps" and not are_clocks:
            column.cautions.append(
                f"column {brief(column.name)} is taken as durations despite its name, since its "
                f"values do not clearly rise; {settle('kind', 'durations', 'timestamps')}."
            )
        return named if named and are_clocks else "durations"
    if named:
        return named
    where = f" of column {brief(column.name)}" * bool(column.name)
    raise InputError(
        f"the values{where} {why}, so it is ambiguous whether they are durations, or timestamps "
        f"to take differences of; {settle('kind', 'durations', 'timestamps')}."
    )


def _like_timestamps(values: np.ndarray, are_clocks: bool, dated: bool) -> str | None:
    steps = np.diff(values)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if rises + falls >= 4 and min(rises, falls) <= 0.15 * (rises + falls):
        return f"{'nearly all ' * bool(rises and falls)}{'rise' if rises > falls else 'fall'}"
    if rises + falls >= 12 and values.std() > 0:
        trend = np.corrcoef(values, np.arange(len(values)))[0, 1]
        if abs(trend) > _TREND:
            return f"{'rise' if trend > 0 else 'fall'} on the whole"
    if not are_clocks:
        return "look like Unix times" if unix_second(values) else None
    if values.max() <= clocks.DAY and np.median(values) > (1 if dated else 5) * clocks.HOUR:
        return "look like times of day"
    return None
