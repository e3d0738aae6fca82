"""A result as a table for people."""

import math

import pandas as pd

from mcq.io.tables import aligned, cell, to_digits
from mcq.results.compare import COLUMNS

_IDENTITY_MARK = "*"
_IDENTITY_FOOTNOTE = """\
* From the idle-period identity, which takes the inputs' moments as known.
  Its z comes from the direct estimate of the same run, which does not."""


def results_table(frame: pd.DataFrame) -> str:
    """The rows of `mcq.compare`, with only the digits that each interval supports."""
    places = list(frame.columns[: -len(COLUMNS)])
    theory = [name for name in ("exact", "approx") if frame[name].notna().any()]
    scored = "exact" in theory
    marked = bool(frame["identity"].any())
    rows = []
    for row in frame.itertuples(index=False, name=None):
        own = dict(zip(COLUMNS, row[len(places) :], strict=True))
        value = own["simulated"]
        half = max(own["high"] - value, value - own["low"])
        half = 0.0 if half < 1e-12 * abs(value) else half
        spread = f"< {to_digits(half, half)}" if value == 0 < half else to_digits(half, half)
        rows.append(
            [
                *map(cell, row[: len(places)]),
                ("0" if value == 0 else to_digits(value, half if half < math.inf else own["se"]))
                + (_IDENTITY_MARK if own["identity"] else " " * marked),
                spread,
                *(
                    to_digits(own[name], min(half, abs(own[name]) / 1000) if half > 0 else 0)
                    for name in theory
                ),
                *(["-" if math.isnan(own["z"]) else f"{own['z']:+.1f}"] * scored),
                own["status"],
            ]
        )
    header = [*places, "simulated", "± 95%", *theory, *["z"] * scored, "status"]
    return aligned(header, rows, left=("metric", "status")) + f"\n{_IDENTITY_FOOTNOTE}" * marked
