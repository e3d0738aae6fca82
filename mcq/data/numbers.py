"""Numbers as people write them: with decimal points or commas, and marks between thousands."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal

from mcq.data.cells import NANOSECONDS, NUMBER, Cell, tidy
from mcq.data.columns import Column
from mcq.data.options import Options, settle
from mcq.data.packed import as_lines
from mcq.errors import InputError


def _convention(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}' ]\d\d)*(?:[{group}' ]\d{{3}})+"
    return re.compile(
        rf"[-+]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d{{1,4}})?"
    )


_WRITTEN = {"point": _convention(".", ","), "comma": _convention(",", ".")}
_PLAIN = {"point": str.maketrans("", "", ",' "), "comma": str.maketrans(",", ".", ".' ")}


def plain_numbers(column: Column, options: Options) -> tuple[Sequence[Cell], bool]:
    """The cells as Python reads numbers, and whether they had units, and so are now nanoseconds."""
    if options.decimal != "comma" and _all_ordinary(column.cells):
        return column.cells, False
    texts, units = {}, {}
    for i, cell in enumerate(column.cells):
        if isinstance(cell, str):
            if len(cell) < 200 and (found := NUMBER.fullmatch(tidy(cell))):
                texts[i] = found[1]
                if found[2]:
                    units[i] = NANOSECONDS[found[2]]
            else:
                raise InputError(f"{column.at(i)} is not a number; correct it, or delete the row.")
    mark = options.decimal or _decimal_mark(column, texts)
    numbers, written, plain = list(column.cells), _WRITTEN[mark], _PLAIN[mark]
    for i, text in texts.items():
        if not written.fullmatch(text):
            raise InputError(
                f"{column.at(i)} is not a number with a decimal {mark}, as the column's are taken "
                f"to be; correct it, or {settle('decimal', *_WRITTEN.keys() - {mark})}."
            )
        numbers[i] = text.translate(plain)
    if units and len(units) < len(numbers):
        bare = next(i for i in range(len(numbers)) if i not in units)
        raise InputError(
            f"{column.at(min(units))} has a unit, but {column.at(bare)} has none; write all alike."
        )
    for i, size in units.items():
        numbers[i] = str(Decimal(numbers[i]) * size)
    return numbers, bool(units)


def _all_ordinary(cells: Sequence[Cell]) -> bool:
    """Whether all are as programs write them, and one shows that the point is a decimal point."""
    has_point = False
    for count, text in as_lines(cells):
        ordinary = re.fullmatch(r"(?:[0-9]++\.?+[0-9]*+(?:[eE][-+]?[0-9]{1,3})?\n)*+", text)
        if not ordinary or text.count("\n") > count:
            return False
        has_point |= "." in text
    return not has_point or _shown_by(map(str, cells)) == "point"


def _shown_by(texts: Iterable[str]) -> str | None:
    """The decimal mark of most of the first numbers that can be read in only one way."""
    votes: list[str] = []
    for text in texts:
        if len(marks := [mark for mark, form in _WRITTEN.items() if form.fullmatch(text)]) == 1:
            votes += marks
            if len(votes) > 100:
                break
    return max(_WRITTEN, key=votes.count) if votes else None


def _decimal_mark(column: Column, texts: dict[int, str]) -> str:
    if mark := _shown_by(texts.values()):
        return mark
    unclear = [
        i for i, t in texts.items() if re.search("[.,]", t) and _WRITTEN["point"].fullmatch(t)
    ]
    if not unclear:
        return "point"
    if mark := _shown_by(tidy(cell) for cell in column.neighbours if isinstance(cell, str)):
        return mark
    # All that is left is like 1.234 or 1,234. Beside whole numbers, those may well be thousands.
    marks, first = {"point" if "." in texts[i] else "comma" for i in unclear}, texts[unclear[0]]
    whole = len(texts) < len(column.cells) or any(t.isdigit() and t != "0" for t in texts.values())
    usual = "comma" if column.separator == ";" else "point"
    if marks == {usual} and (column.separator == "," or not whole):
        return usual
    readings = (float(first.translate(plain)) for plain in _PLAIN.values())
    raise InputError(
        f"{column.at(unclear[0])} is ambiguous: its mark may set off decimals or thousands "
        f"({' or '.join(f'{x:g}' for x in readings)}); {settle('decimal', *_WRITTEN)}."
    )
