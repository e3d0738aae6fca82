"""Results as text: aligned tables for people, CSV for programs."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mcq.io.files import atomic


def _place(error: float) -> int:
    """The power of ten of the last digit that an error supports: one digit of it, two below 3."""
    power = math.floor(math.log10(error))
    return power - (error / 10**power < 3)


def to_digits(value: float, error: float) -> str:
    """`value` with only the digits that `error` supports."""
    if math.isnan(value):
        return "-"
    if not (math.isfinite(value) and 0 < error < math.inf) or error < 1e-12 * abs(value):
        return f"{value:.6g}"
    place = _place(error)
    rounded = round(value, -place) + 0.0
    if rounded and not 1e-5 <= abs(rounded) < 1e9:
        return f"{rounded:.{max(math.floor(math.log10(abs(rounded))) - place, 0)}e}"
    return f"{rounded:.{max(-place, 0)}f}" if rounded or place > -8 else "0"


def cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.10g}"
    text = "" if value is None else str(value)
    return text if text.isprintable() else repr(text)[1:-1]


def six_digits(value: float) -> str:
    """With more where a fraction would look whole, as a far quantile's 0.9999999 would."""
    text = f"{value:.6g}"
    return f"{value:.15g}" if value % 1 and not float(text) % 1 else text


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[str] = ()) -> str:
    """Columns padded with spaces; those named in `left` hold words."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    pads = [str.ljust if name in left else str.rjust for name in header]
    lines = (
        "  ".join(pad(text, width) for pad, text, width in zip(pads, row, widths, strict=True))
        for row in (header, *rows)
    )
    return "\n".join(line.rstrip() for line in lines)


def _defused(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(value, str) and (
        value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
    )
    return f"'{value}" if risky else value


def csv_text(frame: pd.DataFrame) -> str:
    words = {
        name: column.map(_defused)
        for name, column in frame.items()
        if not pd.api.types.is_numeric_dtype(column)
    }
    safe = frame.copy()
    for name, column in words.items():
        safe[name] = column
    return safe.rename(columns=_defused).to_csv(index=False, lineterminator="\n")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    with atomic(path) as temporary:
        temporary.write_text(csv_text(frame), encoding="utf-8", newline="")
