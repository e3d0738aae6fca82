"""Durations in several units, such as 1m 39s, 1h30 or PT1M39S, as nanoseconds."""

import re
from decimal import Decimal

from mcq.data.cells import CLOCK, NANOSECONDS, NUMBER, SPAN, SPAN_UNITS, tidy
from mcq.data.columns import Column
from mcq.errors import InputError

_TERM = re.compile(r"(\d+(?:[.,]\d+)?) ?((?!and)[^\W\d]+|''?|\"|)")
_NEXT_SMALLER = {NANOSECONDS["h"]: NANOSECONDS["min"], NANOSECONDS["min"]: NANOSECONDS["s"]}
_SIZES = SPAN_UNITS | {"'": NANOSECONDS["min"], "''": NANOSECONDS["s"], '"': NANOSECONDS["s"]}
_LONGEST = 200


def spans(column: Column) -> list[Decimal]:
    values = []
    for i, cell in enumerate(column.cells):
        if (value := _nanoseconds(tidy(cell))) is None:
            raise InputError(
                f"{column.at(i)} is not a duration such as 1h 2m 3s, with its units from large to "
                "small; correct it, or delete the row."
            )
        values.append(value)
    return values


def _nanoseconds(text: str) -> Decimal | None:
    if text == "0":
        return Decimal(0)
    if len(text) > _LONGEST or CLOCK.fullmatch(text):
        return None
    if not SPAN.fullmatch(text) and not (NUMBER.fullmatch(text) and _TERM.fullmatch(text)):
        return None
    if text.startswith("p"):  # ISO 8601
        text = text.replace("t", " ")
    total, larger = Decimal(0), None
    for number, unit in _TERM.findall(text):
        size = _SIZES.get(unit) if unit else _NEXT_SMALLER.get(larger or 0)
        # 1,250 may hold decimals or thousands.
        if size is None or (larger and size >= larger) or re.fullmatch(r"[1-9]\d*,\d{3}", number):
            return None
        total, larger = total + Decimal(number.replace(",", ".")) * size, size
    return total
