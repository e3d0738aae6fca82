"""Finds the table in a sheet: its header, its first record and its columns of values."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise

from mcq.data.cells import UNIT, VALUES, Cell, Row, filled, is_value, name_key, shape, tidy
from mcq.data.options import settle
from mcq.data.sheets import Sheet
from mcq.errors import brief

_HEAD, _PREAMBLE = 200, 40  # rows searched for the table, and for details that precede it
_UNITS = re.compile(
    rf"(?:in )?(?:{UNIT})\.?|[(\[].{{0,24}}[)\]]|units?|[-=:+ ]+|[hmsdy:/. -]{{4,}}"
)
_MISTYPED = re.compile(r"\W*\d[\d.,]*\S{0,3}|(?:about|approx\.?|ca?\.|circa) ?\d.*")


def cell_at(cells: Sequence[Cell], place: int) -> Cell:
    return cells[place] if place < len(cells) else ""


class Layout:
    """A sheet's header and first record, found from its first rows."""

    def __init__(self, sheet: Sheet, wanted: str | int | None) -> None:
        self.sheet, self.wanted = sheet, wanted
        self.head: list[Row] = list(islice(sheet.rows, _HEAD))
        # One column may hold both 39s and 1m 39s, so spans count as numbers here.
        self.shapes = [
            [shape(cell).replace("span", "number") for cell in cells] for _, cells in self.head
        ]
        self.width = max(map(len, self.shapes), default=0)
        self.kinds = self._kinds()
        self.first = self._first_record()
        self.header = self._header()
        titles = self.head[self.header][1] if self.header is not None else []
        if self._has_row_names(len(titles)):
            titles = ["", *titles]
        self.titles = titles
        self.names: list[str | int] = [
            " ".join(str(cell_at(titles, j)).split()).removeprefix("# ") or j + 1
            for j in range(self.width)
        ]

    @property
    def records(self) -> list[Row]:
        """Those among the first rows."""
        return self.head[self.first :]

    @property
    def is_full(self) -> bool:
        """A sheet of notes may hold a date or a version, but not a column of them."""
        return sum(map(self._is_record, range(self.first, len(self.head)))) > 2

    def _has_row_names(self, titled: int) -> bool:
        """R numbers its rows, and gives that column no place in the header."""
        widths = {len(cells) for _, cells in self.records}
        return titled > 0 and widths == {titled + 1} and self._counts_rows(0)

    def doubt(self) -> str | None:
        """In a single column, a title and a header look like a header and a faulty value."""
        if not self.header or self.width > 1 or self.wanted is not None:
            return None
        (before, (title,)), (number, (name,)) = self.head[self.header - 1 : self.header + 1]
        if before + 1 < number or not re.fullmatch(r"\w+", tidy(title)):
            return None
        return (
            f"row {number}, {brief(name)}, is taken as the header. If it is a faulty value, correct "
            f"it; if not, {settle('column')}."
        )

    def _kinds(self) -> dict[int, str]:
        """The columns of values, each with its usual shape."""
        records = [row for row in self.shapes if any(one in VALUES for one in row)]
        records, kinds = records[len(records) // 2 :], {}
        for j in range(self.width):
            seen = Counter(row[j] for row in records if j < len(row) and row[j] != "empty")
            values = max(VALUES, key=seen.__getitem__)
            if seen[values] and seen[values] >= seen["text"]:
                kinds[j] = values
        return kinds

    def _is_record(self, i: int) -> bool:
        shapes = self.shapes[i]
        return any(cell_at(shapes, j) == kind for j, kind in self.kinds.items())

    def _is_header(self, i: int) -> bool:
        shapes = [cell_at(self.shapes[i], j) for j in self.kinds]
        return 2 * shapes.count("text") >= len(shapes) and not self._is_record(i)

    def _names_wanted(self, i: int) -> bool:
        if self.wanted is None or self._place() is not None:
            return False
        return name_key(self.wanted) in map(name_key, self.head[i][1])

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
            above = [filled(cells) for _, cells in self.head[first:i]]
            named = len(filled(self.head[i][1]))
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
            len(filled(self.head[i][1])) == 1
            and len(self.kinds) > 1
            and (len(self.head[i][1]) < self.width)
        )

    def _holds_units(self, i: int) -> bool:
        cells = [tidy(cell_at(self.head[i][1], j)) for j in self.kinds]
        return any(map(_UNITS.fullmatch, cells)) and not any(map(is_value, cells))

    def _is_mistyped(self, i: int) -> bool:
        cells = [cell_at(self.head[i][1], j) for j in self.kinds]
        return all(shape(c) == "missing" or _MISTYPED.fullmatch(tidy(c)) for c in cells)

    def _numbers_as_names(self, i: int) -> bool:
        """As in `id,2023,2024`, or in the `,0,1` that pandas writes for columns without names."""
        cells = [tidy(cell) for cell in self.head[i][1]]
        if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:
            return True
        return any(
            cell_at(self.shapes[i], j) == "text" and not _MISTYPED.fullmatch(cells[j])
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
        alike = [j for j, name in enumerate(self.names) if name_key(name) == name_key(self.wanted)]
        place = self._place()
        if place is not None and (isinstance(self.wanted, int) or not alike):
            return [place]
        return exact or alike

    def _counts_rows(self, j: int) -> bool:
        cells = [tidy(cell_at(cells, j)) for _, cells in self.records]
        counts = [int(cell) for cell in cells if re.fullmatch("[0-9]{1,18}", cell)]
        return len(counts) > 2 and counts[0] < 2 and all(b == a + 1 for a, b in pairwise(counts))
