"""Durations from moments: the gaps between timestamps, or each end less its start."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from mcq.data.cells import Cell
from mcq.data.clocks import DAY, HOUR
from mcq.data.columns import Column
from mcq.data.opening_hours import spans_closed_hours
from mcq.data.options import Options, settle
from mcq.errors import InputError


def between(column: Column, stamps: Sequence[Any], undated: bool) -> np.ndarray:
    """In the order of time. `undated` stamps are times of day."""
    if len(stamps) < 2:
        raise InputError(f"{column.at(0)} is the only timestamp; a gap needs two.")
    steps = _differences(stamps)
    backwards = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
    steps = -steps if backwards else steps
    if undated and (nights := steps < -12 * HOUR).any():
        column.cautions.append(
            f"{column.at(int(nights.argmax()) + 1)} has no date, and is taken to lie across "
            "midnight from the row before, as is each such jump."
        )
        steps = steps + nights * DAY
        stamps = [0, *steps.cumsum()]
    if (steps < 0).any():
        column.cautions.append(
            f"{column.at(int((steps < 0).argmax()) + 1)} is out of order, so the timestamps are "
            "sorted first. If a clock was set back there, add the offsets from UTC."
        )
        return _differences(sorted(stamps))
    return (steps[::-1] if backwards else steps) + 0.0


def _differences(stamps: Sequence[Any]) -> np.ndarray:
    """Taken exactly, and only then rounded."""
    return np.fromiter(
        (later - earlier for earlier, later in pairwise(stamps)), float, len(stamps) - 1
    )


def within_opening_hours(
    column: Column, gaps: np.ndarray, day: float | None, options: Options
) -> np.ndarray:
    """The gaps to use, with a caution if nights are among them. `day` is in the gaps' unit."""
    if day is None and options.closed == "skip":
        raise InputError(
            f"{column.at(0)} is a plain number, so the length of a day is unknown; remove "
            "`closed` (--closed)."
        )
    if day is None or options.closed == "keep":
        return gaps
    closed = spans_closed_hours(gaps, day)
    count, rest = np.count_nonzero(closed), gaps[~closed]
    if options.closed == "skip":
        column.notes.append(f"Gaps that span closed hours are left out: {count:,}.")
        return rest
    if count and rest.any():
        scv = rest.var(ddof=1) / rest.mean() ** 2
        column.cautions.append(
            f"nights or other closed hours count as gaps: {count:,} of them, of up to "
            f"{gaps[closed].max() / day * 24:.3g} h. The mean is {gaps.mean():.5g} with them, and "
            f"{rest.mean():.5g} (scv {scv:.3g}) within opening hours; "
            f"{settle('closed', 'skip', 'keep')}."
        )
    return gaps


def paired(starts: Column, ends: Column) -> Column:
    """One column of each start and then its end, so that both are read in the same way."""
    both = Column(ends.name, ends.separator, ends.neighbours)
    both.notes = list(dict.fromkeys([*starts.notes, *ends.notes]))
    both.cautions = list(dict.fromkeys([*starts.cautions, *ends.cautions]))
    both.day_source = starts.day_source or ends.day_source
    cells: list[Cell] = []
    rows: list[int] = []
    both.cells, both.rows = cells, rows
    end_in_row = {row: i for i, row in enumerate(ends.rows)}
    for i, row in enumerate(starts.rows):
        if (j := end_in_row.get(row)) is not None:
            cells += starts.cells[i], ends.cells[j]
            rows += row, row
            if starts.days and ends.days:
                both.days += starts.days[i], ends.days[j]
    if not both.cells:
        raise InputError("has no row with both a start and an end; choose other columns.")
    if unpaired := [row for row in starts.rows if row > ends.rows[-1]]:
        both.cautions.append(f"the rows from {unpaired[0]} on have no end, and are left out.")
    return both


def ends_less_starts(both: Column, stamps: Sequence[Any], of_day: bool) -> np.ndarray:
    """Of a `paired` column. Times `of_day` have no date of their own, so an end may be a day on."""
    values = np.array(
        [end - start for start, end in zip(stamps[::2], stamps[1::2], strict=True)], float
    )
    if of_day and (nights := values < -12 * HOUR).any():
        both.cautions.append(
            f"{both.at(2 * int(nights.argmax()) + 1)} is taken to lie across midnight from its "
            "start, as is each such end."
        )
        values = values + nights * DAY
    if (values < 0).any():
        raise InputError(
            f"{both.at(2 * int((values < 0).argmax()) + 1)} lies before its start; correct it, or "
            "swap `start` and `end`."
        )
    return values + 0.0
