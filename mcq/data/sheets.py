"""A file as rows of cells, however it was saved."""

import csv
import gzip
import io
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from mcq.data.cells import Cell, Row, filled, is_value, name_key, shape
from mcq.data.options import Options
from mcq.errors import InputError
from mcq.io.encoding import decode

MAX_BYTES = 512 << 20  # also once unpacked
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".gz")
_SNIFFED_LINES, _SNIFFED_CHARACTERS = 200, 1 << 20
_NONE, _SPACES = "\x1f", " "  # as separators: one column, and any run of blanks
_TWO_UNITS = re.compile(r"\d ?[^\W\d]{1,12}\.?,? \d{1,9} ?[^\W\d]")
_SAVE_AS = "save it as CSV or xlsx."


class Sheet(NamedTuple):
    name: str | None  # None for a text file
    rows: Iterator[Row]  # without the empty ones
    separator: str | None = None
    hidden: bool = False


def content_of(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            large = os.fstat(file.fileno()).st_size > MAX_BYTES
            content = b"" if large else file.read(MAX_BYTES + 1)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise InputError(_missing(path), str(path)) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot be read ({cause}); check the name.", str(path)) from None
    if large or len(content) > MAX_BYTES:
        raise _too_large("is").within(str(path))
    return content


def _too_large(verb: str) -> InputError:
    return InputError(
        f"{verb} over the limit of {MAX_BYTES >> 20} MiB; keep only the column needed."
    )


def _missing(path: Path) -> str:
    folder = next((one for one in (path, *path.parents) if one.is_dir()), Path())
    names: list[str] = []
    with suppress(OSError):
        names = sorted(p.name for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES)
    names.sort(key=lambda name: name.lower() != path.name.lower())
    present = ", ".join(names[:30]) + ", ..." * (len(names) > 30) if names else "none"
    problem = "is a folder" if folder == path else "there is no such file"
    return f"{problem}. Data files in {folder.absolute()}: {present}."


@contextmanager
def open_sheets(content: bytes, options: Options) -> Iterator[list[Sheet]]:
    """The format is told from the content, since names often mislead."""
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError("is a damaged gzip file; get a whole copy.") from None
        if len(content) > MAX_BYTES:
            raise _too_large("unpacks to")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"is an old xls workbook, or has a password; {_SAVE_AS}")
    if not content.startswith(b"PK\x03\x04"):
        yield [_text_sheet(content, options)]
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = _workbook(content)
        try:
            yield [
                Sheet(sheet.title, _sheet_rows(sheet), hidden=sheet.sheet_state != "visible")
                for sheet in book.worksheets
            ]
        finally:
            book.close()


@contextmanager
def _as_workbook() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"is not an xlsx workbook, or is damaged; {_SAVE_AS}") from None


def _workbook(content: bytes) -> Any:
    import openpyxl

    with _as_workbook():
        if sum(m.file_size for m in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_BYTES:
            raise _too_large("unpacks to")
        return openpyxl.load_workbook(
            io.BytesIO(content), read_only=True, data_only=True, keep_links=False
        )


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    with _as_workbook():
        sheet.reset_dimensions()  # some programs state them wrongly
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = [_cell(value) for value in values]
            if any(str(cell).strip() for cell in cells):
                yield number, cells


def _cell(value: Any) -> Cell:
    if type(value) in (int, float):
        return value
    return "" if value is None else str(value)


def _text_sheet(content: bytes, options: Options) -> Sheet:
    text = decode(content)
    if len(re.findall("[\x01-\x08]", text[:4096])) > 8 or text.startswith("%PDF"):
        raise InputError(f"is not a table of text; {_SAVE_AS}")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        text, separator = text[declared.end() - 1 :], declared[1]
    else:
        separator = _separator(text, options)
    return Sheet(None, _text_rows(text, separator), separator)


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _text_rows(text: str, separator: str) -> Iterator[Row]:
    lines = _lines(text)
    if separator == _SPACES:  # the mark before a commented header is no column
        lines = (re.sub(r"^# (?=\D*$)", "", line.strip().replace("\t", " ")) for line in lines)
    reader: Any = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and _swallowed(cells, separator):
                raise csv.Error
            if (whole := "".join(cells).strip()) and not whole.startswith("```"):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"row {number} has a quote that is not closed, or a cell of over "
            f"{csv.field_size_limit():,} characters; correct it."
        ) from None


def _swallowed(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what look like rows of the table."""
    inner = (line.split(separator) for cell in cells for line in cell.split("\n")[1:])
    return any(len(row) >= max(len(cells), 2) and any(map(is_value, row)) for row in inner)


def _separator(text: str, options: Options) -> str:
    """The one that leaves most of the text in cells that are numbers or times."""
    sample = "".join(islice(_lines(text[:_SNIFFED_CHARACTERS].lstrip("\n")), _SNIFFED_LINES))
    tables: dict[str, list[list[Cell]]] = {}
    for separator in (_NONE, "\t", ";", "|", ",", _SPACES):
        if separator == _NONE or separator in sample:
            tables[separator] = []
            with suppress(InputError):
                tables[separator].extend(cells for _, cells in _text_rows(sample, separator))
    scores = {
        separator: sum(len(str(c).strip()) for row in rows for c in row[:100] if is_value(c))
        for separator, rows in tables.items()
    }
    if _cuts_durations(tables.get(_SPACES, [])):
        del scores[_SPACES]
    best = max(
        scores, key=lambda separator: scores[separator] * (0.6 if separator == _SPACES else 1)
    )
    if best == _NONE and options.column is not None:  # a date and a time may be two cells
        naming = [one for one, rows in tables.items() if _has_name(rows, options.column)]
        if naming and _NONE not in naming:
            return naming[0]
    if best == _NONE:  # but 1,25 may be two cells, and so may 1 250
        for separator in (_SPACES,) if options.decimal == "comma" else (",", _SPACES):
            if _has_columns(tables.get(separator, []), separator):
                return separator
        for separator in ("\t", ";"):
            if scores.get(separator) == scores[best]:
                return separator
    return best


def _has_name(rows: list[list[Cell]], name: str | int) -> bool:
    """Whether the row above the first values has such a cell, and as many cells as they."""
    for above, row in pairwise(rows):
        if any(map(is_value, row)):
            named = isinstance(name, str) and name_key(name) in map(name_key, above)
            return named and len(above) == len(row)
    return False


def _cuts_durations(rows: list[list[Cell]]) -> bool:
    """Whether blanks part what is like `1m 39s`, in any units, under a header with fewer cells."""
    lines = [" ".join(map(str, row)) for row in rows]
    cut = [row for row, line in zip(rows, lines, strict=True) if _TWO_UNITS.search(line)]
    return bool(cut) and len(rows[0]) < len(cut[0])


def _has_columns(rows: list[list[Cell]], separator: str) -> bool:
    first = next((i for i, row in enumerate(rows) if _holds_only_values(row)), None)
    if first is None:
        return False
    widths = {len(row) for row in rows[first:] if any(map(is_value, row))}
    if first and separator == ",":
        return len(rows[first - 1]) >= max(widths) > 1
    plain = all(shape(cell) == "number" for cell in rows[first])
    return plain and widths == {len(rows[max(first - 1, 0)])} and widths != {1}


def _holds_only_values(row: list[Cell]) -> bool:
    cells = filled(row)
    return bool(cells) and all(map(is_value, cells))
