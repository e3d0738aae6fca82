"""Text and tables that fit the terminal's width."""

import shutil
import textwrap
from collections.abc import Collection, Iterator, Sequence
from html import escape
from typing import NamedTuple

from mcq.io.tables import aligned

_NARROWEST = 40  # below this, wrapping would harm more than the terminal's own
_GAP = 2  # between columns
_NARROWEST_TEXT = 24  # of a wrapped column


def width() -> int:
    """The terminal's columns: `COLUMNS` if that is set, and 80 where there is no terminal."""
    return max(shutil.get_terminal_size().columns, _NARROWEST)


def wrapped(text: str, first: str = "", later: str = "") -> str:
    """A paragraph, with these indents for its first line and the later ones."""
    return textwrap.fill(
        text, width(), initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )


class Table(NamedTuple):
    """Cells of text. The first `keys` columns say what a row is about."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: Collection[str] = ()  # the columns that hold words
    keys: int = 0
    attached: Collection[int] = ()  # the places of columns that must stay beside the one before
    title: str = ""

    def widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]

    def fits(self) -> bool:
        return _span(self.widths()) <= width()

    def only(self, columns: Sequence[int]) -> "Table":
        return self._replace(
            header=[self.header[i] for i in columns],
            rows=[[row[i] for i in columns] for row in self.rows],
            keys=sum(i < self.keys for i in columns),
            attached=[place for place, i in enumerate(columns) if i in self.attached],
        )

    def text(self) -> str:
        """The table whole if it fits, and otherwise in pieces that each repeat the keys."""
        return "\n\n".join(piece._plain() for piece in self._pieces())

    def with_wrapped_end(self) -> str:
        """The table with the prose of its last column wrapped: beside the rest, or below it."""
        if self.fits():
            return self._plain()
        indent = _span(self.widths()[:-1]) + _GAP
        starts = self.only(range(len(self.header) - 1))._plain().split("\n")
        ends = [row[-1] for row in (self.header, *self.rows)]
        lines = (
            wrapped(end, start.ljust(indent), " " * indent) or start
            if width() - indent >= _NARROWEST_TEXT
            else f"{start}\n{wrapped(end, ' ' * 4, ' ' * 6)}"
            for start, end in zip(starts, ends, strict=True)
        )
        return "\n".join(lines)

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            sides = ("left" if name in self.left else "right" for name in self.header)
            return "".join(
                f'<{tag} style="text-align: {side}">{escape(text)}</{tag}>'
                for side, text in zip(sides, cells, strict=True)
            )

        caption = f"<caption>{escape(self.title)}</caption>" * bool(self.title)
        body = "".join(f"<tr>{line(row, 'td')}</tr>" for row in self.rows)
        head = f"<thead><tr>{line(self.header, 'th')}</tr></thead>"
        return f"<table>{caption}{head}<tbody>{body}</tbody></table>"

    def _plain(self) -> str:
        table = aligned(self.header, self.rows, list(self.left))
        return f"{wrapped(self.title)}\n{table}" if self.title else table

    def _pieces(self) -> Iterator["Table"]:
        widths, keys = self.widths(), list(range(self.keys))
        groups: list[list[int]] = []
        for i in range(self.keys, len(widths)):
            if i in self.attached and groups:
                groups[-1].append(i)
            else:
                groups.append([i])

        def fit(columns: list[int]) -> bool:
            return _span([widths[i] for i in keys + columns]) <= width()

        if keys and not all(map(fit, groups)):
            for part in self._by_widest_key():
                yield from part._pieces()
            return
        piece: list[int] = []
        for group in groups:
            if piece and not fit(piece + group):
                yield self.only(keys + piece)
                piece = []
            piece += group
        yield self.only(keys + piece)

    def _by_widest_key(self) -> Iterator["Table"]:
        """A table for each value of one key, which moves into the title."""
        key = max(range(self.keys), key=self.widths().__getitem__)
        others = [i for i in range(len(self.header)) if i != key]
        by_value: dict[str, list[Sequence[str]]] = {}
        for row in self.rows:
            by_value.setdefault(row[key], []).append(row)
        for value, rows in by_value.items():
            title = ", ".join(filter(None, [self.title, f"{self.header[key]} = {value}"]))
            yield self._replace(rows=rows, title=title).only(others)


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)
