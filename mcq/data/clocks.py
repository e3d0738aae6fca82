"""Dates and clock readings, as whole nanoseconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import accumulate, pairwise

from mcq.data.cells import CLOCK, DATE, MONTHS, NANOSECONDS, tidy
from mcq.data.columns import Column
from mcq.data.options import Options, settle
from mcq.data.packed import as_lines, packed
from mcq.errors import InputError

SECOND, HOUR, DAY = NANOSECONDS["s"], NANOSECONDS["h"], NANOSECONDS["d"]
_ORDERS = {"day_first": (2, 1, 0), "month_first": (2, 0, 1), "year_first": (0, 1, 2)}
_LONGEST = 200
_LEAP_YEAR = 2024


def _matches(column: Column, pattern: re.Pattern[str], what: str) -> list[tuple[str, ...]]:
    found = []
    for i, cell in enumerate(column.cells):
        if not (match := pattern.fullmatch(tidy(cell)[:_LONGEST])):
            raise InputError(f"{column.at(i)} is not {what}; correct it, or delete the row.")
        found.append(match.groups(""))
    return found


def _span(column: Column, i: int, parts: Sequence[str], of_day: bool) -> int:
    hours, minutes, seconds, fraction, half = parts
    h, m, s = int(hours or 0), int(minutes or 0), int(seconds or 0)
    if (hours and m > 59) or s > 60 or (half and h > 12) or (of_day and h > 24):
        raise InputError(f"{column.at(i)} is not a time that exists; correct it.")
    h = h % 12 + 12 * (half == "p") if half else h
    return (3600 * h + 60 * m + s) * SECOND + int(fraction[:9].ljust(9, "0"))


def _offsets(column: Column, zones: Sequence[str]) -> list[int]:
    """How far each time is ahead of UTC. A name such as EST does if all have the same."""
    known = {}
    for zone in set(zones):
        if found := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
            minutes = 60 * int(found[2]) + int(found[3] or 0)
            known[zone] = minutes * 60 * SECOND * (-1 if found[1] == "-" else 1)
        elif zone in ("z", "utc", "gmt") or len(set(zones)) == 1:
            known[zone] = 0
        else:
            this, other = zones.index(zone), next(i for i, z in enumerate(zones) if z != zone)
            raise InputError(
                f"{column.at(this)} and {column.at(other)} state their time zones differently, so "
                "the time between them is ambiguous; give each an offset, such as +01:00."
            )
    return [known[zone] for zone in zones]


def clock_readings(column: Column, options: Options) -> tuple[list[int], bool]:
    """Values such as 1:02:03, and whether they can only be times of day."""
    found = _matches(column, CLOCK, "a time such as 1:02:03")
    of_day = any(parts[5] or parts[6] for parts in found)
    stated = None if options.clock == "none" else options.clock
    clock = stated or ("hours" if of_day or options.kind == "timestamps" else None)
    values = []
    for i, (days, first, second, third, fraction, half, _) in enumerate(found):
        parts = first, second, third, fraction, half
        if not third and (fraction or clock == "minutes"):
            parts = "", first, second, fraction, half
        elif not third and clock is None:
            raise InputError(
                f"{column.at(i)} is ambiguous: it may be hours and minutes, or minutes and "
                f"seconds; {settle('clock', 'hours', 'minutes')}."
            )
        values.append(int(days or 0) * DAY + _span(column, i, parts, of_day))
    if stated is None and any(not parts[3] and not parts[4] for parts in found):
        column.notes.append("Times with one colon are read as hours and minutes.")
    offsets = _offsets(column, [parts[6] for parts in found])
    return [value - offset for value, offset in zip(values, offsets, strict=True)], of_day


def instants(column: Column, options: Options) -> Sequence[int]:
    """Dates with times, from some midnight. Those without a zone are taken as they stand."""
    with suppress(ValueError, TypeError):
        return _iso(column)
    found = _matches(column, DATE, "a date and time such as 2024-03-11 13:57:40")
    written = [f"{parts[0]} {parts[7]}".strip() for parts in found]
    written = _with_years(column, written)
    days = _days(column, written, options.dates)
    offsets = _offsets(column, [parts[6] for parts in found])
    return [
        days[written[i]] * DAY + _span(column, i, parts[1:6], True) - offsets[i]
        for i, parts in enumerate(found)
    ]


def _iso(column: Column) -> Sequence[int]:
    """The quick way, for ISO 8601 down to microseconds."""
    if any(re.search(r"[.,]\d{7}|^\d+$", text, re.MULTILINE) for _, text in as_lines(column.cells)):
        raise ValueError
    origin, tick = datetime.fromisoformat(str(column.cells[0])), timedelta(microseconds=1)
    origin = origin.replace(hour=0, minute=0, second=0, microsecond=0)
    return packed(
        (datetime.fromisoformat(str(cell)) - origin) // tick * 1000 for cell in column.cells
    )


def _with_years(column: Column, written: list[str]) -> list[str]:
    """Dates such as Jun 27, as logs have them, each in the year nearest to the row before."""
    months = {text: re.search("|".join(MONTHS), text) for text in set(written)}
    if not all(month and len(re.findall(r"\d+", text)) == 1 for text, month in months.items()):
        return written
    numbers = {text: MONTHS.index(month[0]) for text, month in months.items() if month}
    years = [0, *accumulate(round((numbers[a] - numbers[b]) / 12) for a, b in pairwise(written))]
    dated = list(zip(written, years, strict=True))
    leap = [year for text, year in dated if numbers[text] == 1 and "29" in text]
    origin = _LEAP_YEAR - leap[0] if leap else _LEAP_YEAR + 1 - min(years)
    column.notes.append("The dates have no year; each is taken to lie near the row before.")
    passed = [12 * year + numbers[text] for text, year in dated]
    if not leap and any(month % 12 == 1 for month in range(min(passed), max(passed))):
        column.cautions.append(
            "the dates have no year and pass the end of February, which is taken to have 28 days; "
            "add the year if it was a leap year."
        )
    return [f"{text} {origin + year}" for text, year in dated]


def _ordinal(text: str, order: str) -> int | None:
    """The number of a day, if it exists. `order` applies where the text does not show one."""
    fields = re.findall(r"\d+", text)
    if month := re.search("|".join(MONTHS), text):
        if len(fields) != 2:
            return None
        day, year = fields[::-1] if len(fields[0]) > 2 or order == "year_first" else fields
        fields, order = [year, str(MONTHS.index(month[0]) + 1), day], "year_first"
    y, m, d = (int(fields[i]) for i in _ORDERS["year_first" if len(fields[0]) > 2 else order])
    with suppress(ValueError, OverflowError):
        return date(y + (2000 if y < 69 else 1900 if y < 100 else 0), m, d).toordinal()
    return None


def _days(column: Column, written: list[str], order: str | None) -> dict[str, int]:
    """Each date's number, in the one order of day and month that fits all, or makes no difference."""
    distinct = list(dict.fromkeys(written))
    unclear = [text for text in distinct if re.fullmatch(r"\d\d?\D{1,2}\d+\D{1,2}\d+", text)]
    if unclear and len(unclear) < len(distinct) and order is None:
        other = next(text for text in distinct if text not in unclear)
        raise InputError(
            f"{column.at(written.index(unclear[0]))} and {column.at(written.index(other))} write "
            "dates differently, as when a spreadsheet has swapped day and month in some; write all "
            f"alike, or check them and {settle('dates', 'day_first', 'month_first')}."
        )
    orders = [order] if order else _possible_orders(unclear)
    readings = {one: [_ordinal(text, one) for text in distinct] for one in orders}
    whole = {one: [d for d in days if d] for one, days in readings.items() if all(days)}
    if not whole:
        best = min(readings, key=lambda one: readings[one].count(None))
        how = f" when read {best.replace('_', ' ')}, like the others" * bool(unclear)
        raise InputError(
            f"{column.at(written.index(distinct[readings[best].index(None)]))} is not a date with "
            f"a year that exists{how}; correct it."
        )
    if len({tuple(day - days[0] for day in days) for days in whole.values()}) > 1:
        ways = " or ".join(one.replace("_", " ") for one in whole)
        raise InputError(
            f"{column.at(written.index(distinct[-1]))} is ambiguous: these dates can be read "
            f"{ways}; {settle('dates', *whole)}."
        )
    chosen, days = next(iter(whole.items()))
    if unclear and order is None and len(whole) == 1:
        column.notes.append(f"Dates are read {chosen.replace('_', ' ')}.")
    return dict(zip(distinct, days, strict=True))


def _possible_orders(unclear: Sequence[str]) -> list[str]:
    if not unclear:
        return ["day_first"]
    first, _, last = map(set, zip(*(re.findall(r"\d+", text) for text in unclear), strict=True))
    orders = ["day_first"] if "." in unclear[0] else ["day_first", "month_first"]
    # Of two short fields, the one that changes less may be the year.
    return orders + ["year_first"] * (max(map(len, last)) <= 2 and len(first) <= len(last))
