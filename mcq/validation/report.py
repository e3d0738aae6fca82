"""Validation rows as text, and as a folder of tables and figures."""

import math
import re
import textwrap
import warnings
from pathlib import Path

import pandas as pd
import xarray as xr

from mcq.errors import McqWarning
from mcq.io.files import atomic
from mcq.io.tables import to_digits, write_csv
from mcq.io.terminal import Table, wrapped
from mcq.models.case import Case
from mcq.validation.verdict import PASS

_HEADER = ("metric", "at", "printed", "exact", "approx", "simulated", "s.e.", "z", "verdict")
_TITLE_WIDTH = 56  # characters; a longer line would run into the legend
_PRINTED_AS = {"approx": " (approx)", "simulation": " (sim)"}


def text(frame: pd.DataFrame) -> str:
    blocks = []
    for source, of_source in frame.groupby("source", sort=False):
        blocks.append(f"{source}\n{'=' * len(str(source))}")
        blocks += [
            _case_table(str(name), rows) for name, rows in of_source.groupby("case", sort=False)
        ]
    return "\n\n".join([*blocks, wrapped(summary(frame))])


def _case_table(name: str, frame: pd.DataFrame) -> str:
    notes = list(dict.fromkeys(note for note in frame["note"] if note))
    rows = []
    for row in frame.to_dict("records"):
        printed = (
            ""
            if math.isnan(row["printed"])
            else f"{row['printed']:.8g}{_PRINTED_AS.get(row['printed_as'], '')}"
        )
        known = (
            f"{row['exact']:.7g}"
            if not math.isnan(row["exact"])
            else ""
            if math.isnan(row["reference"])
            else f"{row['reference']:.7g} (ref)"
        )
        rows.append(
            [
                row["metric"],
                row["at"].replace(" = ", "="),
                printed + (f" [{notes.index(row['note']) + 1}]" if row["note"] else ""),
                known,
                "" if math.isnan(row["approx"]) else f"{row['approx']:.7g}",
                to_digits(row["simulated"], row["se"]),
                to_digits(row["se"], row["se"]),
                "" if math.isnan(row["z"]) else f"{row['z']:+.1f}",
                row["verdict"],
            ]
        )
    used = [i for i in range(len(_HEADER)) if any(row[i] for row in rows)]
    header = [_HEADER[i] for i in used]
    table = Table(
        header,
        [[row[i] for i in used] for row in rows],
        left=("metric", "at", "verdict"),
        keys=1 + ("at" in header),
        attached=[i for i, column in enumerate(header) if column in ("s.e.", "z", "verdict")],
        title=name,
    )
    footnotes = (wrapped(f"[{i}] {note}", later="    ") for i, note in enumerate(notes, 1))
    return "\n".join([table.text(), *footnotes])


def summary(frame: pd.DataFrame) -> str:
    failed = frame[frame["verdict"] != PASS]
    verdict = (
        f"{len(failed)} FAILED, in: {'; '.join(failed['case'].unique())}"
        if len(failed)
        else "all pass"
    )
    return (
        f"{len(frame):,} rows in {frame['case'].nunique()} cases: {verdict}. The largest |z| is "
        f"{frame['z'].abs().max():.1f}; the limit for {frame.attrs['comparisons']:,} comparisons is "
        f"{frame.attrs['limit']:.1f}. {(frame['note'] != '').sum()} printed figures are marked as wrong."
    )


def figure_path(folder: Path, case: Case) -> Path:
    return folder / (
        re.sub(r"[^a-z0-9]+", "-", f"{case.source.split()[0]} {case.name}".lower()).strip("-")
        + ".png"
    )


def write_figure(folder: Path, case: Case, result: xr.Dataset) -> None:
    import matplotlib.pyplot as plt

    from mcq.plot import figure, save

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", McqWarning)
        drawing = figure(result)
    title = textwrap.fill(f"{case.source}: {case.name}", _TITLE_WIDTH)
    drawing.suptitle(title, fontsize="medium", x=0.02, ha="left")
    save(drawing, figure_path(folder, case), force=True)
    plt.close(drawing)


def write_tables(folder: Path, frame: pd.DataFrame) -> None:
    write_csv(frame, folder / "validation.csv")
    with atomic(folder / "validation.txt") as temporary:
        temporary.write_text(text(frame) + "\n", encoding="utf-8")
