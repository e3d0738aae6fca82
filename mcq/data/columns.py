"""Takes the wanted column out of a file's sheets."""

import re
from array import array
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

from mcq.data.calendar import Fields, fields_of
from mcq.data.cells import Cell, Row, filled, name_key, shape, tidy
from mcq.data.layout import Layout, cell_at
from mcq.data.options import Options, settle
from mcq.data.packed import Packed
from mcq.data.sheets import Sheet
from mcq.errors import InputError, brief

MAX_VALUES = 10_000_000
_MOST_COMPARED = 20  # columns searched for the parts of a moment
_FOOT = 12  # rows searched for totals and remarks
_TOTAL = re.compile(r"\s*(?:.{0,60} )?(?:sub-?)?totals?:?\s*", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(?:(?:grand )?totals?|sum|summe|gesamt|somme|mean|average|avg|median|count):?"
)
_SPREAD = {"min", "max", "minimum", "maximum", "sd", "stdev", "std"}


@dataclass
class Column:
    name: str | int  # its place, if it has no header
    separator: str | None
    neighbours: list[Cell]  # some cells of all columns, which show how the file writes numbers
    cells: Sequence[Cell] = ()
    rows: Sequence[int] = ()
    days: list[str] = field(default_factory=list)  # each cell's date, if other columns hold one
    day_source: str = ""  # those columns, in words
    notes: list[str] = field(default_factory=list)  # how the file was understood
    cautions: list[str] = field(default_factory=list)  # what may have been lost

    def at(self, index: int) -> str:
        return f"row {self.rows[index]}, {brief(self.cells[index])},"


def _listed(names: Sequence[str | int]) -> str:
    return ", ".join(map(brief, names[:40])) + ", ..." * (len(names) > 40)


def find_column(sheets: Sequence[Sheet], options: Options) -> Column:
    tables = [Layout(sheet, options.column) for sheet in _chosen(sheets, options.sheet)]
    if not any(table.head for table in tables):
        raise InputError("is empty; give a file with a column of times.")
    full = [table for table in tables if table.is_full]
    fitting = [t for t in full if t.matches()] or [t for t in tables if t.matches()]
    if len(fitting) > 1:
        names = _listed([str(table.sheet.name) for table in fitting])
        raise InputError(f"has such data on the sheets {names}; {settle('sheet')}.")
    if not fitting:
        raise InputError(_no_column(full or tables, options.column))
    table, places = fitting[0], fitting[0].matches()
    if options.kind == "timestamps" and options.column is None:
        places = _moments_among(table, places)
    if len(places) > 1:
        raise InputError(_several(table, places))
    fields = fields_of(table, places[0])
    # Dates are costly to gather, and most columns of numbers have no use for them.
    if (
        fields
        and table.kinds[places[0]] == "number"
        and not _may_be_moments(table, places[0], options)
    ):
        fields = None
    column = _take(table, places[0], fields)
    for j in list(table.kinds)[:_MOST_COMPARED]:
        beside = table.kinds[j] == "clock" and fields_of(table, j)
        if beside and beside.date_places == places and beside.month is None:
            column.cautions.append(
                f"column {brief(column.name)} holds days alone. If column {brief(table.names[j])} "
                "has their times of day, choose that one, as timestamps."
            )
            break
    if len(sheets) > 1:
        column.notes.insert(0, f"The sheet is {brief(table.sheet.name)}.")
    if not column.cells:
        stale = " If it holds formulas, open the workbook and save it." * bool(table.sheet.name)
        raise InputError(f"column {brief(column.name)} has no values; choose another.{stale}")
    return column


def _moments_among(table: Layout, places: list[int]) -> list[int]:
    """Without the plain numbers, and without the columns that only complete another's moments."""
    parts: set[int] = set()
    for j in places[:_MOST_COMPARED]:
        fields = fields_of(table, j)
        if (
            fields
            and j not in parts
            and (table.kinds[j] == "clock" or fields.time or _is_time(table, j))
        ):
            parts |= {*fields.date_places, *fields.time} - {j}
            if fields.time:
                return [j]
    whole = [j for j in places if j not in parts] or places
    return [j for j in whole if table.kinds[j] != "number"] or whole


def _may_be_moments(table: Layout, place: int, options: Options) -> bool:
    return options.kind == "timestamps" or "time" in name_key(table.names[place])


def _is_time(table: Layout, place: int) -> bool:
    return "time" in name_key(table.names[place]).split()


def _chosen(sheets: Sequence[Sheet], wanted: str | int | None) -> Sequence[Sheet]:
    if wanted is None:
        return [sheet for sheet in sheets if not sheet.hidden]
    if sheets[0].name is None:
        raise InputError("is a text file, and has no sheets; remove `sheet` (--sheet).")
    named = [sheet for sheet in sheets if name_key(str(sheet.name)) == name_key(wanted)]
    if found := named or [sheet for i, sheet in enumerate(sheets, 1) if str(i) == str(wanted)]:
        return found
    names = _listed([str(sheet.name) for sheet in sheets])
    raise InputError(f"has no sheet {brief(wanted)}. Its sheets: {names}.")


def _no_column(tables: Sequence[Layout], wanted: str | int | None) -> str:
    if wanted is None or not any(table.kinds for table in tables):
        head = next(table.head for table in tables if table.head)
        ends = dict([head[0], head[-1]]).items()
        rows = " and ".join(f"row {n} is {brief(', '.join(map(str, cells)))}" for n, cells in ends)
        return f"has no numbers or times: {rows}. Give a file with a column of times."
    present = "; ".join(
        _listed(table.present()) + f" on sheet {brief(table.sheet.name)}" * (len(tables) > 1)
        for table in tables
        if table.kinds
    )
    return f"has no column {brief(wanted)}. Its columns: {present}."


def _several(table: Layout, places: Sequence[int]) -> str:
    if table.wanted is not None:
        return (
            f"has {len(places)} columns called {brief(table.wanted)}; {settle('column')} to the "
            f"place of one: {_listed([j + 1 for j in places])}."
        )
    names = _listed([table.names[j] for j in places])
    split = (
        table.sheet.separator == ","
        and table.width == 2
        and set(table.kinds.values()) == {"number"}
    )
    also = f" If its commas are decimal marks, {settle('decimal', 'comma')}." * split
    moments = sum(table.kinds.get(j) in ("date", "clock") for j in places) > 1
    if moments or any(name_key(table.names[j]).startswith("end") for j in places):
        also += " For one less another, set `start` and `end` (--start, --end)."
    return f"has several columns of values ({names}); {settle('column')}.{also}"


def _take(table: Layout, place: int, fields: Fields | None) -> Column:
    """`fields` complete the column's cells, should they turn out to be times of day."""
    records = table.records
    neighbours = [cell_at(cells, j) for _, cells in records for j in list(table.kinds)[:20]]
    column = Column(table.names[place], table.sheet.separator, neighbours)
    if not records:
        return column
    width = len(table.titles) or Counter(len(cells) for _, cells in records).most_common(1)[0][0]
    totals_stand_out = place > 0 and not _TOTAL.fullmatch(str(records[0][1][0]))
    dated, day = fields is not None and fields.day is not None, ""
    if fields and dated:
        names = [table.names[j] for j in fields.date_places]
        column.day_source = f"column{'s' * (len(names) > 1)} {_listed(names)}"
    if fields and fields.time:
        column.notes.append(
            f"The times come from columns {_listed([table.names[j] for j in fields.time])}."
        )
    taken: Packed[Cell] = Packed()
    numbers = array("q")
    column.cells, column.rows = taken, numbers
    last: deque[Row] = deque(maxlen=_FOOT)
    skipped: dict[str, list[int]] = {"is empty": [], "holds a subtotal": []}
    for row in chain(records, table.sheet.rows):
        number, cells = row
        cell, label = cell_at(cells, place), str(cells[0])
        if label.startswith(("# ", "##")) or cells == table.titles:
            continue
        if len(cells) > width and table.sheet.name is None and filled(cells[width:]):
            raise InputError(
                f"row {number} has {len(cells)} cells where the table has {width}; put quotes "
                "round any cell that holds the separator, such as a number with a comma."
            )
        last.append(row)
        if isinstance(cell, str) and not cell.strip():
            skipped["is empty"].append(number)
        elif totals_stand_out and not label[-1:].isdigit() and _TOTAL.fullmatch(label):
            skipped["holds a subtotal"].append(number)
        elif len(numbers) == MAX_VALUES:
            raise InputError(f"has over {MAX_VALUES:,} values, which is the limit; use fewer.")
        else:
            taken.append(fields.clock(cells) if fields and fields.time else cell)
            numbers.append(number)
            if fields and dated:  # a date may stand in the first row of its day alone
                column.days.append(day := fields.date(cells) or day)
    if table.header:
        column.notes.append(f"The header is row {table.head[table.header][0]}.")
    if end := _footer(table, place, last):
        column.notes.append(f"The totals or remarks from row {end} on are left out.")
        while column.rows and column.rows[-1] >= end:
            del numbers[-1], column.days[-1:]
            taken.pop()
    column.cautions.extend(filter(None, [table.doubt()]))
    for why, rows in skipped.items():
        if inner := [number for number in rows if column.rows and number < column.rows[-1]]:
            more = f" and {len(inner) - 1:,} more" * (len(inner) > 1)
            column.cautions.append(
                f"row {inner[0]}{more}, where column {brief(column.name)} {why}, "
                f"{'are' if more else 'is'} left out."
            )
    return column


def _footer(table: Layout, place: int, last: Sequence[Row]) -> int | None:
    """The first row of totals, or of remarks below a table of several columns."""
    early = table.records[: (len(table.records) + 1) // 2]
    usual = {tidy(cell) for _, cells in early for cell in cells}
    end, wide = None, len(table.present()) > 1
    for number, cells in reversed(last):
        words = {tidy(cell) for cell in filled(cells)} - usual
        beside = len(cells) == 1 or not tidy(cell_at(cells, place))
        remark = wide and beside and all(shape(cell) == "text" for cell in filled(cells))
        if remark or any(map(_SUMMARY.fullmatch, words)):
            end = number
        elif not words & _SPREAD:
            break
    return end
