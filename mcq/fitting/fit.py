"""`mcq.fit`: from measured times to a line for a config."""

import json
import math
import os
import sys
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mcq.data.dependence import autocorrelation, dependence
from mcq.data.options import Options
from mcq.data.reading import Durations, from_sequence, read
from mcq.distributions import Distribution
from mcq.errors import InputError, brief, warn
from mcq.fitting.processes import hourly_schedule, two_phase_mmpp
from mcq.fitting.ranking import Candidate, Sample, rank
from mcq.io.terminal import Table, width, wrapped

_FEW = 30
_PROCESSES = {
    "mmpp": "Or keep the bursts, with two phases that match the data's dispersion:",
    "schedule": "Or keep the daily pattern, with the rate of each hour from midnight on open days:",
    "trace": "Or replay the data in their order:",
}


@dataclass(frozen=True, eq=False)
class Fit:
    """Laws fitted to `values`, the best first. Printing it gives the report of `mcq fit`."""

    values: np.ndarray = field(repr=False)
    candidates: Sequence[Candidate] = field(repr=False)
    line: str  # the best law, for a config
    column: str | int | None
    unit: str | None  # None if the data were plain numbers
    notes: Sequence[str] = field(repr=False)  # how the data were understood
    resampling_line: str | None = field(repr=False)  # the `empirical` law of the same file
    # For values that depend on each other: lines for `mmpp`, `schedule` and `trace`, where each suits.
    process_lines: Mapping[str, str] = field(default_factory=dict, repr=False)

    @property
    def law(self) -> Distribution:
        """The best law, exactly as `line` gives it."""
        return self.candidates[0].law

    @property
    def autocorrelation(self) -> np.ndarray:
        """Of the values' ranks, from lag 1."""
        return autocorrelation(self.values)

    @property
    def table(self) -> pd.DataFrame:
        """A row a candidate."""
        return pd.DataFrame(
            {
                "law": one.name,
                "method": one.method,
                "mean": one.law.mean,
                "scv": one.law.squared_cv,
                "log_likelihood": one.log_likelihood,
                "bic": one.bic,
                "distance": one.distance,
                "config": inline(one.table),
            }
            for one in self.candidates
        )

    def _ranking(self) -> Table:
        best = self.candidates[0].bic
        rows = [
            [
                one.name,
                one.method,
                f"{one.bic - best:.1f}" if one.bic < math.inf else "inf",
                f"{one.distance:.4f}",
                f"{one.law.mean:.5g}",
                f"{one.law.squared_cv:.4g}",
                inline(one.table),
            ]
            for one in self.candidates
        ]
        header = ["law", "method", "BIC excess", "distance", "mean", "scv", "config"]
        return Table(header, rows, left=("law", "method", "config"))

    def _lines_to_paste(self) -> Iterator[tuple[str, str]]:
        yield "The best fit, for a config:", self.line
        if self.resampling_line:
            yield "Or resample the data (`file` counts from the config):", self.resampling_line
        for name, line in self.process_lines.items():
            yield _PROCESSES[name], line

    def __str__(self) -> str:
        notes = "\n".join(wrapped(note, later="  ") for note in self.notes)
        lines = (f"{about}\n{pasteable(line)}" for about, line in self._lines_to_paste())
        return "\n\n".join([notes, self._ranking().with_wrapped_end(), *lines])

    def _repr_html_(self) -> str:
        lines = (
            f"<p>{escape(a)}</p><pre>{escape(line)}</pre>" for a, line in self._lines_to_paste()
        )
        return f"<p>{escape(' '.join(self.notes))}</p>{self._ranking().html()}{''.join(lines)}"


def pasteable(line: str) -> str:
    """A law's line, as one dotted key a line where a terminal would break it."""
    if len(line) <= width() or not (sys.stdout.isatty() or "COLUMNS" in os.environ):
        return line
    ((name, law),) = tomllib.loads(line).items()
    lines = (f"{name}.{key} = {inline(value)}" for key, value in law.items())
    return "\n".join(wrapped(one, later="  ") if one.endswith("]") else one for one in lines)


def inline(value: Any) -> str:
    """A value as TOML writes it on one line."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {inline(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(inline, value))}]"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    return f"{value:.12g}"


def fit(
    data: str | PathLike[str] | ArrayLike, column: str | int | None = None, **options: Any
) -> Fit:
    """Fit laws to durations, or to the gaps between timestamps, and rank them.

    Args:
        data: a CSV, TSV or xlsx file; or numbers, dates or time spans in their order of measurement.
        column: the name of a file's column, or its place from 1.
        **options: `sheet`, `kind`, `decimal`, `dates`, `clock`, `unit`, `start`, `end` and
            `closed`, as for `Empirical`.
    """
    chosen = Options(column=column, **options)
    path = Path(data).expanduser() if isinstance(data, str | PathLike) else None
    found = read(path, chosen) if path else from_sequence(data, chosen)
    if len(found.values) < 2 or not found.values.any():
        problem = (
            "gives only one duration" if found.values.any() else "gives only durations of zero"
        )
        raise InputError(f"{problem}, so nothing can be fitted; measure more.", str(path or "data"))
    sample, gaps = Sample(found.values), found.kind == "timestamps"
    candidates = rank(sample, may_count=not gaps and found.unit is None)
    for caution in (*found.cautions, *_cautions(sample, candidates[0])):
        warn(caution)
    key, resampling, source = "arrival" if gaps else "service", None, None
    if path:
        named = ({"column": found.column} if chosen.end is None else {}) | chosen.chosen()
        source = {"file": path.as_posix(), **named}
        resampling = f"{key} = {inline({'dist': 'empirical', **source})}"
    line, notes = f"{key} = {inline(candidates[0].table)}", list(_notes(found, sample))
    processes = {table["dist"]: f"{key} = {inline(table)}" for table in _processes(found, source)}
    return Fit(
        found.values, candidates, line, found.column, found.unit, notes, resampling, processes
    )


def _processes(found: Durations, source: Mapping[str, Any] | None) -> Iterator[dict[str, Any]]:
    """The tables of the processes that keep what a law would lose."""
    schedule = found.days and hourly_schedule(found.days)
    if not schedule and not dependence(found.values):
        return
    if found.kind == "timestamps" and (mmpp := two_phase_mmpp(found.values)):
        yield mmpp
    if schedule:
        yield schedule
    if source:
        yield {"dist": "trace", **source}


def _notes(found: Durations, sample: Sample) -> Iterator[str]:
    x = found.values
    what = "gaps between timestamps" if found.kind == "timestamps" else "durations"
    where = f" in column {brief(found.column)}" if found.column else ""
    unit = f"in {found.unit}" if found.unit else "in the data's own unit"
    yield f"{len(x):,} {what}{where}, {unit}."
    yield from found.notes
    scv = 0 if sample.constant else x.var(ddof=1) / x.mean() ** 2
    yield f"Mean {x.mean():.6g}, scv {scv:.4g}, from {x.min():.6g} to {x.max():.6g}."
    if sample.step:
        yield f"They are taken as rounded to multiples of {sample.step:.6g}."
    if sample.zeros:
        yield f"Zeros: {sample.zeros:,}."
    if sample.left_out:
        names = ", ".join(f"{name} ({parameter})" for name, parameter in sample.left_out.items())
        yield f"Left out for a parameter beyond the law's limits: {names}."


def _cautions(sample: Sample, best: Candidate) -> Iterator[str]:
    n, mean = sample.size, sample.values.mean()
    if correlated := dependence(sample.values):
        yield correlated
    if n < _FEW:
        yield f"{n} values are too few to tell laws apart; measure more."
    # Kolmogorov's 1% point. Fitted laws lie closer than it assumes, so this is no false alarm.
    if best.distance > max(1.63 / math.sqrt(n), 0.01):
        yield (
            f"no law fits well: the best is {best.distance:.3f} from the data's distribution "
            "function. Consider `empirical`."
        )
    if best.law.mean == math.inf:
        yield "the best law has no finite mean, so a queue with it has no steady state."
    elif abs(best.law.mean - mean) > max(0.02 * mean, sample.values.std() / math.sqrt(n)):
        yield (
            f"the best law has the mean {best.law.mean:.5g} and the data have {mean:.5g}, which "
            "changes the load. A fit by moments keeps the mean."
        )
