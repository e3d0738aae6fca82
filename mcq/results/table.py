"""The rows of a comparison as tables for people."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from mcq.io.tables import cell, six_digits, to_digits
from mcq.io.terminal import Table, wrapped
from mcq.results.compare import COLUMNS
from mcq.solver.rows import OK, SKIPPED

_LOPSIDED = 1.5  # from this ratio of its two sides, an interval prints as its ends
_ROUNDING = 1e-12  # relative; a narrower interval is none
_SMALL = 1e-3
_IDENTITY_MARK = "*"
_IDENTITY_FOOTNOTE = (
    "* From the idle-period identity, which takes the inputs' moments as known. Its z and the "
    "errors come from the direct estimate of the same run, which does not."
)
INTERVAL = "95%"


class Column(NamedTuple):
    name: str
    cells: Sequence[str]
    attached: bool = False  # it must stay beside the one before


def estimate_cells(value: float, low: float, high: float, se: float) -> tuple[str, str]:
    """An estimate and its interval, with only the digits that the interval supports."""
    below, above = value - low, high - value
    half = max(above, below)
    if math.isnan(value) or math.isnan(half):
        return to_digits(value, 0), "-"
    if value == 0 and below == 0 < above:
        return "0", f"< {to_digits(high, high)}"
    if half <= _ROUNDING * abs(value):
        return to_digits(value, 0), "± 0"
    if half <= _LOPSIDED * min(above, below):
        middle, spread = _in_one_notation(to_digits(value, half), to_digits(half, half))
        return middle, f"± {spread}"
    finest = min(side for side in (above, below) if side > 0)
    finest = finest if finest < math.inf else se
    # An end near zero keeps a digit of its own, so that it does not print as zero.
    ends = [
        to_digits(end, min(max(finest, side / 3), abs(end))) if side < math.inf else cell(end)
        for end, side in ((low, below), (high, above))
    ]
    middle, *ends = _in_one_notation(to_digits(value, finest), *ends)
    return middle, " to ".join(ends)


def _in_one_notation(middle: str, *others: str) -> list[str]:
    """Small numbers that belong together all get an exponent, if any has one."""
    numbers = [middle, *others]
    if abs(float(middle)) < _SMALL and any("e" in number for number in numbers):
        return [_with_exponent(number) for number in numbers]
    return numbers


def _with_exponent(number: str) -> str:
    digits = len(number.lstrip("-0.").replace(".", ""))
    return (
        number
        if "e" in number or "inf" in number or not digits
        else f"{float(number):.{digits - 1}e}"
    )


def percent(share: float, sign: str = "+") -> str:
    """A relative error, to about two digits."""
    if not math.isfinite(share):
        return "-" if math.isnan(share) else f"{share:{sign}}"
    if abs(share) >= 100:
        return f"{100 * share:{sign}.0e}%"
    return f"{share:{sign}.{(abs(share) < 0.0995) + (abs(share) < 0.00995)}%}"


def table_of(keys: Sequence[Column], values: Sequence[Column], title: str = "") -> Table:
    """Columns with nothing in them are left out."""
    keys = [column for column in keys if any(column.cells)]
    columns = [*keys, *(column for column in values if set(column.cells) - {"", "-"})]
    return Table(
        [cell(column.name) for column in columns],
        list(zip(*(column.cells for column in columns), strict=True)),
        ("metric", "status", "case", "formula", "at", "verdict", "method"),
        len(keys),
        [i for i, column in enumerate(columns) if column.attached],
        title,
    )


def key_columns(frame: pd.DataFrame, names: Sequence[Any]) -> list[Column]:
    return [Column(name, _key_cells(frame[name].tolist())) for name in names]


def _key_cells(values: Sequence[Any]) -> list[str]:
    """Fractions get six digits, unless it takes more to tell them apart."""
    whole = [cell(value) for value in values]
    short = [six_digits(v) if isinstance(v, float) and v % 1 > 0 else cell(v) for v in values]
    return short if len(set(short)) >= len(set(whole)) else whole


def _value_columns(frame: pd.DataFrame) -> Iterator[Column]:
    parts = zip(*(frame[name] for name in ("simulated", "low", "high", "se")), strict=True)
    estimates = [estimate_cells(*part) for part in parts]
    marks = [_IDENTITY_MARK if own else " " for own in frame["identity"]]
    marks = marks if _IDENTITY_MARK in marks else [""] * len(marks)
    yield Column("simulated", [text + m for (text, _), m in zip(estimates, marks, strict=True)])
    yield Column(INTERVAL, [interval for _, interval in estimates], attached=True)
    halves = ((frame["high"] - frame["low"]) / 2).tolist()

    def theory(name: str) -> Column:
        pairs = zip(frame[name], halves, strict=True)
        return Column(name, [to_digits(v, min(h, abs(v) / 1000) if h > 0 else 0) for v, h in pairs])

    yield theory("exact")
    yield Column("z", ["-" if math.isnan(z) else f"{z:+.1f}" for z in frame["z"]], attached=True)
    for name in ["approx", *frame.columns[frame.columns.get_loc(COLUMNS[-1]) + 1 :: 2]]:
        yield theory(name)
        yield Column("error", [percent(error) for error in frame[f"{name}_error"]], attached=True)


def tables(frame: pd.DataFrame, whole: bool = False) -> list[Table]:
    """One table if it fits the terminal or must be `whole`, and otherwise one a metric."""
    frame = frame[frame["status"] != SKIPPED]
    places = list(frame.columns[: frame.columns.get_loc(COLUMNS[0])])
    status = Column("status", frame["status"].tolist())
    together = table_of(key_columns(frame, places), [*_value_columns(frame), status])
    if whole or together.fits():
        return [together]
    places.remove("metric")
    apart = []
    for metric, rows in frame.groupby("metric", sort=False):
        values, title = list(_value_columns(rows)), str(metric)
        if (rows["status"] == OK).all():
            title += f" (all {OK})"
        else:
            values.insert(2, Column("status", rows["status"].tolist(), attached=True))
        apart.append(table_of(key_columns(rows, places), values, title))
    return apart


def footnotes(frame: pd.DataFrame) -> list[str]:
    return [_IDENTITY_FOOTNOTE] * bool(frame["identity"].any())


def results_table(frame: pd.DataFrame) -> str:
    """The rows of `mcq.compare` as text."""
    text = "\n\n".join(table.text() for table in tables(frame))
    return "\n".join([text, *(wrapped(note, "", "  ") for note in footnotes(frame))])
