"""mcq fit"""

from pathlib import Path
from typing import Annotated, Any

import typer

from mcq.cli._app import app
from mcq.cli._shared import Force
from mcq.errors import InputError


def _option(metavar: str, about: str) -> Any:
    return typer.Option(metavar=metavar, help=about)


@app.command()
def fit(
    data: Annotated[Path, typer.Argument(help="A CSV, TSV or xlsx file.")],
    column: Annotated[str | None, _option("NAME", "The column, or its place from 1.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet, or its place from 1.")] = None,
    timestamps: Annotated[
        bool | None,
        typer.Option("--timestamps/--durations", help="What the column holds, if that is unclear."),
    ] = None,
    decimal: Annotated[str | None, _option("point|comma", "The decimal mark.")] = None,
    dates: Annotated[
        str | None, _option("day_first|month_first|year_first", "How to read 01/02/03.")
    ] = None,
    clock: Annotated[
        str | None, _option("hours|minutes|none", "What the 12 in 12:30 or 1230 counts.")
    ] = None,
    start: Annotated[
        str | None, _option("NAME", "With --end: fit each end less its start.")
    ] = None,
    end: Annotated[str | None, _option("NAME", "The column in which durations end.")] = None,
    closed: Annotated[
        str | None, _option("skip|keep", "Gaps that span nights or other closed hours.")
    ] = None,
    unit: Annotated[
        str | None, _option("ns|us|ms|s|min|h|d", "The unit to turn dates and times into [s].")
    ] = None,
    plot: Annotated[Path | None, _option("FILE", "Draw a Q-Q plot: .png, .svg or .pdf.")] = None,
    force: Force = False,
) -> None:
    """Fit laws to measured durations, or to the gaps between timestamps."""
    from mcq.fitting import fit as fitting

    if plot is not None:
        from mcq.plot._style import check_figure_path

        check_figure_path(plot, "--plot", force)
    kind = None if timestamps is None else "timestamps" if timestamps else "durations"
    options = {"sheet": sheet, "decimal": decimal, "dates": dates, "clock": clock, "unit": unit}
    options |= {"start": start, "end": end, "closed": closed}
    try:
        found = fitting.fit(data, column, kind=kind, **options)
    except InputError as error:
        if error.field in options and error.field != str(data):
            raise InputError(error.problem, f"--{error.field}") from None
        raise
    print(found)
    if plot is None:
        print("\nAdd --plot qq.png for a Q-Q plot.")
        return
    from mcq.plot import qq, save

    save(qq(found), plot, force=True)
