"""The short table of a result, as the command prints it and a notebook shows it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

import pandas as pd
import xarray as xr

from mcq.io.tables import cell
from mcq.io.terminal import Table, wrapped
from mcq.results import table
from mcq.results.accuracy import formula_errors
from mcq.results.answers import answer_tables, question_of
from mcq.results.compare import chosen_metrics, compare
from mcq.results.formulas import FormulasLike, parse_formulas, with_formulas
from mcq.results.table import Column, percent, table_of
from mcq.solver.rows import SKIPPED

_VERDICTS = {True: "not exact", False: "may be exact"}


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text that fits the terminal, and shows as tables in a notebook."""

    result: xr.Dataset
    metrics: Sequence[str]

    def _parts(self, whole: bool) -> Iterator[Table | str]:
        frame = compare(self.result, self.metrics)
        if question := question_of(self.result):
            yield from answer_tables(self.result, question)
            frame = frame[frame["simulated"].notna()]
        if len(frame):
            yield from table.tables(frame, whole)
        yield from table.footnotes(frame)
        if skipped := int((self.result["status"] == SKIPPED).sum()):
            yield f"Not shown: {skipped:,} skipped by `where`."
        if not question:
            yield from accuracy_tables(formula_errors(self.result, self.metrics))

    def __repr__(self) -> str:
        return as_text(self._parts(whole=False))

    def _repr_html_(self) -> str:
        parts = self._parts(whole=True)
        return "".join(f"<p>{escape(p)}</p>" if isinstance(p, str) else p.html() for p in parts)


def summary(
    result: xr.Dataset,
    metrics: str | Sequence[str] | None = None,
    *,
    formulas: FormulasLike | None = None,
) -> Summary:
    """The table that `mcq show` prints. `mcq.compare` has the same rows with all their digits.

    Args:
        result: of a sweep, or of `mcq.find`.
        metrics: by default all.
        formulas: more formulas than those stored, as in `run_sweep`.
    """
    return Summary(with_formulas(result, parse_formulas(formulas)), chosen_metrics(result, metrics))


def as_text(parts: Iterator[Table | str]) -> str:
    """Tables with a blank line before each, and their notes straight below them."""
    texts = (wrapped(p, "", "  ") if isinstance(p, str) else f"\n{p.text()}" for p in parts)
    return "\n".join(texts).removeprefix("\n")


def accuracy_tables(errors: pd.DataFrame) -> list[Table]:
    """The rows of `mcq.formula_errors`, if there are any."""
    if errors.empty:
        return []
    verdicts = [
        _VERDICTS[differs] if count else "not compared"
        for differs, count in zip(errors["differs"], errors["values"], strict=True)
    ]
    halves = [f"± {percent(h, '')}" if h == h else "-" for h in errors["worst_half_width"]]
    values = [
        Column("mean", [percent(error, "") for error in errors["mean_error"]]),
        Column("worst", [percent(error) for error in errors["worst_error"]]),
        Column(table.INTERVAL, halves, attached=True),
        Column("at", [cell(place).replace(" = ", "=") for place in errors["worst_at"]]),
        Column("verdict", verdicts),
    ]
    keys = table.key_columns(errors, ["metric", "formula"])
    return [table_of(keys, values, "Errors of the formulas, relative to the simulation")]
