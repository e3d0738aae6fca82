"""Finds the columns that hold the date of a time of day: a date, or its year, month and day."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from mcq.data.cells import MONTH, MONTHS, Cell, is_value, name_key, tidy
from mcq.data.layout import Layout, cell_at

_NAMES = {
    "year": re.compile(r"(?:.* )?(?:year|yr|yy|yyyy|jahr|année|año)"),
    "month": re.compile(r"(?:.* )?(?:month|mon|mo|monat|mois|mes)"),
    "day": re.compile(
        r"(?:.* )?(?:day|dd|dom|date|datum|tag|jour|día|fecha)|day of (?:the )?month"
    ),
    "hour": re.compile(r"(?:.* )?(?:hour|hr|hh|stunde|heure|hora)"),
    "minute": re.compile(r"(?:.* )?(?:minute|min|minuto)"),
    "second": re.compile(r"(?:.* )?(?:second|sec|ss|sekunde|seconde|segundo)"),
}


def _whole(cell: Cell) -> str:
    return tidy(cell).removesuffix(".0").removesuffix(" 00:00:00").rstrip(",")


@dataclass(frozen=True)
class Fields:
    """The places of a moment's fields. Without a `month`, `day` holds a date, or counts days."""

    day: int | None
    month: int | None = None
    year: int | None = None
    time: Sequence[int] = ()  # hour, minute and perhaps second, where each has a column

    @property
    def date_places(self) -> list[int]:
        return sorted(j for j in (self.day, self.month, self.year) if j is not None)

    def date(self, cells: Sequence[Cell]) -> str:
        if self.day is None:
            return ""
        day = _whole(cell_at(cells, self.day))
        if self.month is None or not day:
            return day
        month = _whole(cell_at(cells, self.month))
        if re.fullmatch("0?[1-9]|1[0-2]", month):
            month = MONTHS[int(month) - 1]
        year = "" if self.year is None else _whole(cell_at(cells, self.year))
        return f"{month} {day} {'20' * (len(year) == 2)}{year}".strip()

    def clock(self, cells: Sequence[Cell]) -> str:
        parts = [_whole(cell_at(cells, j)) for j in self.time]
        return ":".join([*parts, "00"][:3]) if any(parts) else ""


def fields_of(table: Layout, place: int) -> Fields | None:
    """The fields that go with the column at `place`, if that may hold times of day."""
    if table.kinds.get(place) not in ("clock", "number"):
        return None

    def nearest(name: str | None, pattern: str, among: Sequence[int] | None = None) -> int | None:
        fitting = [
            j
            for j in (range(table.width) if among is None else among)
            if (name is None or _NAMES[name].fullmatch(name_key(table.names[j])))
            and _all_like(table, j, pattern)
        ]
        return min(fitting, key=lambda j: (j > place, abs(j - place)), default=None)

    hour, minute = (nearest(name, r"\d\d?") for name in ("hour", "minute"))
    second = nearest("second", r"\d\d?(?:\.\d+)?")
    time = [j for j in (hour, minute, second) if j is not None]
    if hour is None or minute is None or place not in time:
        time = []
    others = [j for j in range(table.width) if j != place]
    dates = [j for j in others if table.kinds.get(j) == "date"]
    if (day := nearest(None, "[^:]*", dates)) is not None:
        return Fields(day, time=time)
    if (month := nearest(None, MONTH, others)) is None:
        month = nearest("month", r"\d\d?", others)
    day = nearest("day", r"\d{1,8}", others)
    if month is None:
        return Fields(day, time=time) if time or day is not None else None
    beside = [j for j in others if abs(j - month) <= 3 and j != month]
    if day is None:  # as in a log without a header
        day = nearest(None, r"\d\d?", [j for j in beside if abs(j - month) == 1])
    if (year := nearest("year", r"\d\d|\d{4}", others)) is None:
        year = nearest(None, r"(?:19|20)\d\d", beside)
    return None if day is None else Fields(day, month, year, time)


def _all_like(table: Layout, place: int, pattern: str) -> bool:
    """Whether the column's early cells fit. The last rows of a short table may be totals.

    A few cells such as n/a do not count against it, so that they are reported and the column kept.
    """
    early = table.records[: len(table.records) // 2 + 1]
    texts = [text for _, cells in early if (text := _whole(cell_at(cells, place)))]
    misfits = [text for text in texts if not re.fullmatch(pattern, text)]
    return bool(texts) and len(misfits) <= len(texts) / 5 and not any(map(is_value, misfits))
