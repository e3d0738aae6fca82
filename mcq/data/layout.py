"""Finds the table in a sheet, and takes one column out of it."""

import re
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, pairwise

from mcq.data.cells import UNIT, Cell, Row, is_value, shape, tidy
from mcq.data.options import Options, settle
from mcq.data.sheets import Sheet
from mcq.errors import InputError, brief

MAX_VALUES = 10_000_000
_HEAD, _PREAMBLE, _FOOT = 200, 40, 12  # rows searched for the table, its details and its totals
_VALUES = ("number", "clock", "date")
_UNITS = re.compile(
    rf"(?:in )?(?:{UNIT})\.?|[(\[].{{0,24}}[)\]]|units?|[-=:+ ]+|[hmsdy:/. -]{{4,}}"
)
_SUMMARY = re.compile(
    r"(?:(?:grand |sub-?)?totals?|sum|summe|gesamt|somme|mean|average|avg|median|count):?"
)
_MISTYPED = re.compile(r"\W*\d[\d.,]*\S{0,3}|(?:about|approx\.?|ca?\.|circa) ?\d.*")


@dataclass
class Column:
    name: str | int  # its place, if it has no header
    separator: str | None
    neighbours: list[Cell]  # some cells of all columns, which show how the file writes numbers
    cells: list[Cell] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # how the file was understood
    cautions: list[str] = field(default_factory=list)  # what may have been lost

    def at(self, index: int) -> str:
        return f"row {self.rows[index]}, {brief(self.cells[index])},"


def _at(cells: Sequence[Cell], place: int) -> Cell:
    return cells[place] if place < len(cells) else ""


def _filled(cells: Sequence[Cell]) -> list[Cell]:
    return [cell for cell in cells if tidy(cell)]


def _key(name: Cell) -> str:
    """A name apart from its letter case and from what joins its words."""
    return re.sub(r"[ _-]+", " ", tidy(name).removeprefix("# "))


def _listed(names: Sequence[str | int]) -> str:
    return ", ".join(map(brief, names[:40])) + ", ..." * (len(names) > 40)


class _Table:
    """A sheet's header and first record, found from its first rows."""

    def __init__(self, sheet: Sheet, wanted: str | int | None) -> None:
        self.sheet, self.wanted = sheet, wanted
        self.head: list[Row] = list(islice(sheet.rows, _HEAD))
        self.shapes = [[shape(cell) for cell in cells] for _, cells in self.head]
        self.width = max(map(len, self.shapes), default=0)
        self.kinds = self._kinds()
        self.first = self._first_record()
        self.header = self._header()
        titles = self.head[self.header][1] if self.header is not None else []
        self.names: list[str | int] = [
            " ".join(str(_at(titles, j)).split()).removeprefix("# ") or j + 1
            for j in range(self.width)
        ]

    def _kinds(self) -> dict[int, str]:
        """The columns of values, each with its usual shape."""
        records = [row for row in self.shapes if any(one in _VALUES for one in row)]
        records, kinds = records[len(records) // 2 :], {}
        for j in range(self.width):
            seen = Counter(row[j] for row in records if j < len(row) and row[j] != "empty")
            values = max(_VALUES, key=seen.__getitem__)
            if seen[values] and seen[values] >= seen["text"]:
                kinds[j] = values
        return kinds

    def _is_record(self, i: int) -> bool:
        shapes = self.shapes[i]
        return any(_at(shapes, j) == kind for j, kind in self.kinds.items())

    def _is_header(self, i: int) -> bool:
        shapes = [_at(self.shapes[i], j) for j in self.kinds]
        return 2 * shapes.count("text") >= len(shapes) and not self._is_record(i)

    def _names_wanted(self, i: int) -> bool:
        if self.wanted is None or self._place() is not None:
            return False
        return _key(self.wanted) in map(_key, self.head[i][1])

    def _place(self) -> int | None:
        text = str(self.wanted).strip()
        return (
            int(text) - 1
            if re.fullmatch("[0-9]{1,5}", text) and 0 < int(text) <= self.width
            else None
        )

    def _first_record(self) -> int:
        """Details of an export, such as `Rows: 14`, may look like records but precede a header."""
        count = len(self.head)
        first = next(filter(self._is_record, range(count)), count)
        for i in range(first + 1, min(first + _PREAMBLE, count - 1)):
            if not (self._is_header(i) and self._is_record(i + 1)):
                continue
            above = [_filled(cells) for _, cells in self.head[first:i]]
            named = len(_filled(self.head[i][1]))
            labelled = all(len(row) <= 2 and shape(row[0]) == "text" for row in above)
            apart = self.head[i][0] > self.head[i - 1][0] + 1 or self._names_wanted(i)
            marked = all(re.match("#|.*:$", tidy(row[0])) for row in above)
            if max(map(len, above)) < named or (labelled and (apart or marked)):
                first = i + 1
        return first

    def _header(self) -> int | None:
        """Its index. Rows between it and the first record become records, unless they hold units."""
        first = self.first
        named = [i for i in range(min(first + 1, len(self.head))) if self._names_wanted(i)]
        above = [i for i in range(first) if self._is_header(i) and not self._is_mistyped(i)]
        plain = [i for i in above if not self._holds_units(i)] or above
        header = next(reversed([i for i in named if i < first] or named or plain), None)
        if header is not None and header not in named and self._is_title(header):
            header = None
        if header is None and first < len(self.head) - 1 and self._numbers_as_names(first):
            header = first
        if header is None:
            while self.first and self._is_mistyped(self.first - 1):
                self.first -= 1
            return None
        self.first = header + 1
        while self.first < first and self._holds_units(self.first):
            self.first += 1
        return header

    def _is_title(self, i: int) -> bool:
        return (
            len(_filled(self.head[i][1])) == 1
            and len(self.kinds) > 1
            and (len(self.head[i][1]) < self.width)
        )

    def _holds_units(self, i: int) -> bool:
        cells = [tidy(_at(self.head[i][1], j)) for j in self.kinds]
        return any(map(_UNITS.fullmatch, cells)) and not any(map(is_value, cells))

    def _is_mistyped(self, i: int) -> bool:
        cells = [_at(self.head[i][1], j) for j in self.kinds]
        return all(shape(c) == "missing" or _MISTYPED.fullmatch(tidy(c)) for c in cells)

    def _numbers_as_names(self, i: int) -> bool:
        """As in `id,2023,2024`, or in the `,0,1` that pandas writes for columns without names."""
        cells = [tidy(cell) for cell in self.head[i][1]]
        if cells in ([""] + [str(j) for j in range(len(cells) - 1)],) and len(cells) > 1:
            return True
        return any(
            _at(self.shapes[i], j) == "text" and not _MISTYPED.fullmatch(cells[j])
            for j in self.kinds
        )

    def present(self) -> list[str | int]:
        return [
            name for j, name in enumerate(self.names) if isinstance(name, str) or j in self.kinds
        ]

    def matches(self) -> list[int]:
        """The columns that could be the one wanted."""
        if self.wanted is None:
            return [j for j in self.kinds if not self._counts_rows(j)] or list(self.kinds)
        exact = [j for j, name in enumerate(self.names) if name == self.wanted]
        alike = [j for j, name in enumerate(self.names) if _key(name) == _key(self.wanted)]
        place = self._place()
        if place is not None and (isinstance(self.wanted, int) or not alike):
            return [place]
        return exact or alike

    def _counts_rows(self, j: int) -> bool:
        cells = [tidy(_at(cells, j)) for _, cells in self.head[self.first :]]
        counts = [int(cell) for cell in cells if re.fullmatch("[0-9]{1,18}", cell)]
        return len(counts) > 2 and counts[0] < 2 and all(b == a + 1 for a, b in pairwise(counts))

    def day_column(self, place: int) -> int | None:
        """The column of dates that belongs to a column of times of day."""
        days = [
            j
            for j, kind in self.kinds.items()
            if kind == "date"
            and ":" not in tidy(_at(self.head[self.first][1], j)).replace("00:00:00", "")
        ]
        if self.kinds.get(place) != "clock" or not days:
            return None
        return min(days, key=lambda j: (j > place, abs(j - place)))

    def take(self, place: int, days: int | None) -> Column:
        records = self.head[self.first :]
        neighbours = [_at(cells, j) for _, cells in records for j in list(self.kinds)[:20]]
        column = Column(self.names[place], self.sheet.separator, neighbours)
        titles = self.head[self.header][1] if self.header is not None else []
        width = max(len(titles), 0) or Counter(len(c) for _, c in records).most_common(1)[0][0]
        last: deque[Row] = deque(maxlen=_FOOT)
        empty = []
        for row in chain(records, self.sheet.rows):
            number, cells = row
            cell = _at(cells, place)
            if str(cells[0]).startswith(("# ", "##")) or cells == titles:
                continue
            if len(cells) > width and self.sheet.name is None and _filled(cells[width:]):
                raise InputError(
                    f"row {number} has {len(cells)} cells where the table has {width}; put quotes "
                    "round any cell that holds the separator, such as a number with a comma."
                )
            last.append(row)
            if isinstance(cell, str) and not cell.strip():
                empty.append(number)
                continue
            if days is not None:
                cell = f"{str(_at(cells, days)).removesuffix(' 00:00:00')} {cell}"
            column.cells.append(cell)
            column.rows.append(number)
            if len(column.rows) > MAX_VALUES:
                raise InputError(f"has over {MAX_VALUES:,} values, which is the limit; use fewer.")
        end = self._end(last)
        while column.rows and column.rows[-1] >= end:
            del column.rows[-1], column.cells[-1]
        if end <= (last[-1][0] if last else 0):
            column.notes.append(
                f"Row {end} and what follows it are totals or remarks, and left out."
            )
        if gaps := [number for number in empty if column.rows and number < column.rows[-1]]:
            column.cautions.append(
                f"column {brief(column.name)} is empty in {len(gaps):,} of its rows, from row "
                f"{gaps[0]}; they are left out."
            )
        if self.header:
            column.notes.insert(0, f"The header is row {self.head[self.header][0]}.")
        return column

    def _end(self, last: Sequence[Row]) -> float:
        """The number of the first row of totals, or of remarks below a table of several columns."""
        usual = {tidy(cell) for _, cells in self.head[self.first :][:1] for cell in cells}
        end, wide = float("inf"), len(self.present()) > 1
        for number, cells in reversed(last):
            filled = _filled(cells)
            words = {tidy(cell) for cell in filled} - usual
            remark = wide and len(filled) == 1 and shape(filled[0]) == "text"
            if remark or any(map(_SUMMARY.fullmatch, words)):
                end = number
            elif not words & {"min", "max", "minimum", "maximum", "sd", "stdev", "std"}:
                break
        return end


def find_column(sheets: Sequence[Sheet], options: Options) -> Column:
    tables = [_Table(sheet, options.column) for sheet in _chosen(sheets, options.sheet)]
    if not any(table.head for table in tables):
        raise InputError("is empty; give a file with a column of times.")
    # A sheet of notes may hold a date or a version, but not a column of them.
    full = [t for t in tables if sum(map(t._is_record, range(t.first, len(t.head)))) > 2]
    fitting = [t for t in full if t.matches()] or [t for t in tables if t.matches()]
    if len(fitting) > 1:
        names = _listed([str(table.sheet.name) for table in fitting])
        raise InputError(f"has such data on the sheets {names}; {settle('sheet')}.")
    if not fitting:
        raise InputError(_no_column(full or tables, options.column))
    table, places = fitting[0], fitting[0].matches()
    if options.kind == "timestamps" and options.column is None:
        places = [j for j in places if table.kinds[j] != "number"] or places
        places = [j for j in places if j not in map(table.day_column, places)]
    if len(places) > 1:
        raise InputError(_several(table, places))
    days = table.day_column(places[0]) if options.kind == "timestamps" else None
    column = table.take(places[0], days)
    if days is not None:
        column.notes.append(f"The dates come from column {brief(table.names[days])}.")
    if len(sheets) > 1:
        column.notes.insert(0, f"The sheet is {brief(table.sheet.name)}.")
    if not column.cells:
        stale = " If it holds formulas, open the workbook and save it." * bool(table.sheet.name)
        raise InputError(f"column {brief(column.name)} has no values; choose another.{stale}")
    return column


def _chosen(sheets: Sequence[Sheet], wanted: str | int | None) -> Sequence[Sheet]:
    if wanted is None:
        return [sheet for sheet in sheets if not sheet.hidden]
    if sheets[0].name is None:
        raise InputError("is a text file, and has no sheets; remove `sheet` (--sheet).")
    named = [sheet for sheet in sheets if _key(str(sheet.name)) == _key(wanted)]
    if found := named or [sheet for i, sheet in enumerate(sheets, 1) if str(i) == str(wanted)]:
        return found
    names = _listed([str(sheet.name) for sheet in sheets])
    raise InputError(f"has no sheet {brief(wanted)}. Its sheets: {names}.")


def _no_column(tables: Sequence[_Table], wanted: str | int | None) -> str:
    if wanted is None or not any(table.kinds for table in tables):
        number, cells = next(table.head for table in tables if table.head)[-1]
        return (
            f"has no rows of numbers or times; row {number}, for one, is "
            f"{brief(', '.join(map(str, cells)))}. Give a file with a column of times."
        )
    present = "; ".join(
        _listed(table.present()) + f" on sheet {brief(table.sheet.name)}" * (len(tables) > 1)
        for table in tables
        if table.kinds
    )
    return f"has no column {brief(wanted)}. Its columns: {present}."


def _several(table: _Table, places: Sequence[int]) -> str:
    if table.wanted is not None:
        return (
            f"has {len(places)} columns called {brief(table.wanted)}; {settle('column')} to the "
            f"place of one: {_listed([j + 1 for j in places])}."
        )
    names = _listed([table.names[j] for j in places])
    split = table.sheet.separator == "," and table.width == 2
    also = f" If its commas are decimal marks, {settle('decimal', 'comma')}." * split
    return f"has several columns of values ({names}); {settle('column')}.{also}"
