"""Dates and times without their marks, such as 20240311080051, 250407 or 0805, spelled out."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, timedelta
from decimal import Decimal

from mcq.data.cells import SERIAL_DAYS, Cell, shape, tidy
from mcq.data.columns import Column
from mcq.data.options import Options, settle
from mcq.data.packed import Converted, Packed
from mcq.errors import InputError, brief

# Where the year, the month and the day lie among 8 digits, or among 6.
_FIELDS = {
    (8, "year_first"): (slice(0, 4), slice(4, 6), slice(6, 8)),
    (8, "day_first"): (slice(4, 8), slice(2, 4), slice(0, 2)),
    (8, "month_first"): (slice(4, 8), slice(0, 2), slice(2, 4)),
    (6, "year_first"): (slice(0, 2), slice(2, 4), slice(4, 6)),
    (6, "day_first"): (slice(4, 6), slice(2, 4), slice(0, 2)),
    (6, "month_first"): (slice(4, 6), slice(0, 2), slice(2, 4)),
}
_YEARS = range(1950, 2100)
_SERIAL_ZERO = date(1899, 12, 30)
_LATEST_UNIX_TIME = 1_970_000_000  # in 2032; ten digits below it are taken as seconds
_STAMP = re.compile(r"([0-9]{7,20})(?:\.([0-9]+))?z?")
# What a spreadsheet makes of a long run of digits: 20,240,311,080,051 or 2.0240311080051E+13.
_GROUPED = re.compile(r"[0-9]{1,3}([,.' ])[0-9]{3}(?:\1[0-9]{3})+")
_SCIENTIFIC = re.compile(r"[1-9](?:[.,][0-9]+)?e\+?[01]?[0-9]")
_ROUNDED = re.compile(r"[1-9](?:[.,][0-9]{1,5})?e\+1[1-8]")  # its default keeps six digits
_CLOCK = re.compile(r"([0-9]{1,6})(\.[0-9]+)?")
# Two in five plain numbers end in 60 to 99, so 14 in a row do not by a chance of one in 1,300.
_CONVINCING = 14
_SAMPLE = 200  # cells, which are tried before a long column is


def _text(cell: Cell) -> str:
    return tidy(cell).removesuffix(".0")


def _digits(cell: Cell) -> str:
    text = _text(cell)
    if grouped := _GROUPED.fullmatch(text):
        return text.replace(grouped[1], "")
    if _SCIENTIFIC.fullmatch(text):
        return format(Decimal(text.replace(",", ".")).normalize(), "f")
    return text


def _refuse_rounded_stamps(column: Column) -> None:
    """Long stamps that were saved as 2.02403E+13 are mostly equal, and their gaps are gone."""
    first = [tidy(cell) for cell in column.cells[:_SAMPLE]]
    if all(map(_ROUNDED.fullmatch, first)) and len(set(first)) <= len(first) / 2:
        raise InputError(
            f"{column.at(0)} looks like a timestamp whose last digits a spreadsheet has rounded "
            "away; save the column again with all its digits, or as text. For durations, "
            f"{settle('kind', 'durations')}."
        )


def stamps(column: Column, options: Options) -> list[str] | None:
    """The cells in ISO 8601, if each is a date, and perhaps a time, in one run of digits."""
    _refuse_rounded_stamps(column)
    if len(column.cells) > 2 * _SAMPLE:  # Unix times get this far, by the million
        sample = column.cells[:: len(column.cells) // _SAMPLE]
        with suppress(InputError):  # the whole column may settle what its sample leaves open
            if stamps(replace(column, cells=sample, notes=[]), options) is None:
                return None
    found: Packed[tuple[str, ...]] = Packed()
    for cell in column.cells:
        if not (match := _STAMP.fullmatch(_digits(cell))):
            return None
        found.append(match.groups(""))
    width = max(len(digits) for digits, _ in found)
    texts = Converted(lambda parts: parts[0].zfill(width), found)  # spreadsheets drop leading zeros
    if width == 10 and min(map(int, texts)) < _LATEST_UNIX_TIME and not options.dates:
        return None
    if width <= 10 and len(texts) < 3 and options.kind is None:
        return None
    fractions = Converted(lambda parts: parts[1], found)
    # The digits of the time: none, or down to hours, minutes, seconds, milli- or microseconds.
    times = (6,) if any(fractions) else (0, 2, 4, 6, 9, 12)
    sizes = [8] * (width - 8 in times) + [6] * (width - 6 in times and width - 6 in (4, 6))
    return _spelled_out(column, texts, fractions, sizes, options)


def days(column: Column, written: Sequence[str], options: Options) -> Sequence[str]:
    """The dates that go with a column of times, in ISO 8601 if they were runs of digits."""
    others = {text for text in set(written) if not re.fullmatch("[0-9]{5,8}", text)}
    misfits = [i for i, text in enumerate(written) if text in others]
    if len(misfits) > len(written) / 2 or any(shape(text) == "date" for text in others):
        return written
    if misfits:
        raise InputError(
            f"{column.at(misfits[0])} has the date {brief(written[misfits[0]])}, unlike the "
            "others; correct it, or delete the row."
        )
    size = 8 if max(map(len, written)) > 6 else 6
    texts = [text.zfill(size) for text in written]
    if found := _spelled_out(column, texts, [""] * len(texts), [size], options):
        return [text[:10] for text in found]
    if all(len(text) == 5 and int(text) in SERIAL_DAYS for text in set(written)):
        found = [str(_SERIAL_ZERO + timedelta(int(text))) for text in written]
        column.notes.append(f"Dates are a spreadsheet's serial days, the first read as {found[0]}.")
        return found
    raise InputError(
        f"the dates beside {column.at(0)} such as {written[0]}, are not all days that exist; "
        "write them as 2024-03-11."
    )


def _spelled_out(
    column: Column,
    texts: Sequence[str],
    fractions: Sequence[str],
    sizes: Sequence[int],
    options: Options,
) -> list[str] | None:
    """By the one order of the fields that fits, or year first where that keeps the dates closest."""
    readings: dict[tuple[int, str], list[datetime]] = {}
    for size, order in _FIELDS:
        if size in sizes and options.dates in (None, order):
            with suppress(ValueError):
                readings[size, order] = [_moment(text, size, order) for text in texts]
    if not readings:
        return None
    # Four digits that always make a year are no accident.
    readings = {key: found for key, found in readings.items() if key[0] == max(readings)[0]}
    reach = {order: max(found) - min(found) for (_, order), found in readings.items()}
    moments = next(iter(readings.values()))
    if len(set(reach.values())) > 1 and reach.get("year_first") != min(reach.values()):
        ways = " or ".join(one.replace("_", " ") for one in reach)
        raise InputError(
            f"{column.at(0)} is ambiguous: its date can be read {ways}; {settle('dates', *reach)}."
        )
    column.notes.append(f"Dates are runs of digits, the first read as {moments[0]:%Y-%m-%d}.")
    return [
        f"{moment}.{fraction}".rstrip(".")
        for moment, fraction in zip(moments, fractions, strict=True)
    ]


def _moment(text: str, size: int, order: str) -> datetime:
    year, month, day = (int(text[field]) for field in _FIELDS[size, order])
    year += 0 if size == 8 else 2000 if year < 69 else 1900
    if year not in _YEARS:
        raise ValueError
    time = text[size:].ljust(12, "0")
    hour, minute, second = (int(time[i : i + 2]) for i in (0, 2, 4))
    return datetime(year, month, day, hour, minute, second, int(time[6:]))


def clocks(column: Column, options: Options, are_moments: bool) -> list[str] | None:
    """The cells with colons, if they are readings such as 080051 or 0805 and not plain numbers."""
    if options.clock == "none":
        return None
    found: Packed[tuple[str, ...]] = Packed()  # plain durations get this far, by the million
    for cell in column.cells:
        if not (match := _CLOCK.fullmatch(_text(cell))):
            return None
        found.append(match.groups(""))
    lengths = {len(digits) for digits, _ in found}
    width = 6 if max(lengths) > 4 else 4
    texts = Converted(lambda parts: parts[0].zfill(width), found)
    padded = lengths == {width} and any(text[0] == "0" for text in texts)
    if max(lengths) < 3 or any(text[i] > "5" for text in texts for i in range(2, width, 2)):
        return None
    if are_moments and options.clock != "minutes" and max(texts)[:2] > "24":
        return None
    if width == 4 and any(fraction for _, fraction in found):
        return None
    telling = {text for text in texts if text[-2:] != "00"}
    convincing = len(telling) >= _CONVINCING and len({text[:-2] for text in telling}) > 2
    dated = are_moments and bool(column.days)
    if not (options.clock or dated or (convincing and (padded or are_moments))):
        if padded and len({text[:-2] for text in texts} | {"0" * (width - 2)}) > 1:
            raise InputError(
                f"{column.at(texts.index(max(texts)))} is ambiguous: it may be a plain number, or "
                f"a time without its colons; {settle('clock', 'none', 'hours', 'minutes')}."
            )
        return None
    spelled = [
        ":".join(re.findall("..", text)) + fraction
        for text, (_, fraction) in zip(texts, found, strict=True)
    ]
    column.notes.append(
        f"Times lack their colons: the first is read as {spelled[0]}. For plain numbers, "
        f"{settle('clock', 'none')}."
    )
    return spelled
