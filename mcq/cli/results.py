"""mcq show and mcq plot"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mcq.cli._app import app
from mcq.cli._shared import Csv, Force, Plugins, load_plugins
from mcq.errors import InputError, brief, unknown, warn
from mcq.io.files import check_writable

if TYPE_CHECKING:
    import xarray as xr

Result = Annotated[Path, typer.Argument(metavar="OUT.nc", help="A result, finished or not.")]
At = Annotated[
    list[str] | None, typer.Option(metavar="AXIS=VALUE[,...]", help="Keep these values of an axis.")
]
Scale = Annotated[
    str | None, typer.Option(metavar="linear|log", help="In place of the scale that mcq chooses.")
]


def _open(path: Path, output: Path | None, selections: Sequence[str] | None) -> "xr.Dataset":
    from mcq.results.store import load

    if output is not None and output.resolve() == path.resolve():
        raise InputError(f"{output} is the result itself; choose another name.", "output")
    result = load(path)
    if pending := int((result["status"] == "pending").sum()):
        warn(f"{pending:,} of {result['status'].size:,} points are still pending.")
    for selection in selections or ():
        result = result.sel(_places(result, selection))
    return result


def _places(result: "xr.Dataset", text: str) -> dict[str, list[object]]:
    """AXIS=VALUE, or AXIS=VALUE,VALUE unless the comma is part of a word on the axis."""
    axis, _, wanted = (part.strip() for part in text.partition("="))
    whole = axis in result.dims and wanted in result[axis].values.tolist()
    parts = [wanted] if whole else wanted.split(",")
    return {axis: list(dict.fromkeys(_place(result, f"{axis}={p}", "--at")[1] for p in parts))}


def _place(result: "xr.Dataset", text: str, option: str) -> tuple[str, object]:
    from mcq.io.tables import cell

    axis, _, wanted = (part.strip() for part in text.partition("="))
    if axis not in result.dims:
        raise InputError(unknown("axis", axis, map(str, result.dims)), option)
    values = {cell(value): value for value in result[axis].values.tolist()}
    as_printed = {f"{v:.6g}": v for v in values.values() if isinstance(v, float)}
    if wanted not in values and wanted in as_printed:
        return axis, as_printed[wanted]
    try:
        key = wanted if wanted in values else cell(float(wanted))
        return axis, values[key]
    except (ValueError, KeyError):
        raise InputError(
            f"{axis} has no value {brief(wanted)}; choose from {', '.join(list(values)[:20])}.",
            option,
        ) from None


@app.command()
def show(
    result: Result,
    metric: Annotated[
        list[str] | None, typer.Option("--metric", "-m", metavar="NAME", help="Only these metrics.")
    ] = None,
    at: At = None,
    minus: Annotated[
        str | None,
        typer.Option(metavar="AXIS=VALUE", help="Paired differences from this value of an axis."),
    ] = None,
    csv: Csv = None,
    force: Force = False,
) -> None:
    """Print the table of a result."""
    import xarray as xr

    from mcq.io import tables
    from mcq.results.answers import question_of, with_answer_columns
    from mcq.results.compare import chosen_metrics, compare, difference
    from mcq.results.summary import summary

    to_file = csv is not None and str(csv) != "-"
    dataset = _open(result, csv, at)
    if csv and to_file:
        check_writable(csv, "--csv", force)
    if minus is not None:
        baseline = dict([_place(dataset, minus, "--minus")])
        parts = [difference(dataset, name, baseline) for name in chosen_metrics(dataset, metric)]
        dataset = xr.merge(parts, compat="override", join="outer")
    if csv is None:
        print(summary(dataset, metric))
        return
    frame = compare(dataset, metric)
    if question := question_of(dataset):
        frame = with_answer_columns(frame, dataset, question["vary"])
    if to_file:
        tables.write_csv(frame, csv)
    else:
        print(tables.csv_text(frame), end="")


@app.command()
def plot(
    result: Result,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The figure: .png, .svg or .pdf.")
    ],
    metric: Annotated[
        str | None, typer.Option("--metric", "-m", metavar="NAME", help="By default the first.")
    ] = None,
    x: Annotated[
        str | None, typer.Option("--x", "-x", metavar="AXIS", help="The horizontal axis.")
    ] = None,
    hue: Annotated[
        str | None, typer.Option(metavar="AXIS", help="The axis that colours tell apart.")
    ] = None,
    at: At = None,
    log: Annotated[
        bool | None, typer.Option("--log/--linear", help="By default, log where values blow up.")
    ] = None,
    xscale: Scale = None,
    yscale: Scale = None,
    errors: Annotated[bool, typer.Option(help="Panels of the formulas' errors.")] = True,
    heatmap: Annotated[
        bool | None,
        typer.Option(help="A map over two axes; by default, if both have over eight values."),
    ] = None,
    y: Annotated[
        str | None, typer.Option("--y", "-y", metavar="AXIS", help="A heat map's vertical axis.")
    ] = None,
    error: Annotated[
        str | None,
        typer.Option(metavar="FORMULA", help="Map the error of approx, exact or your own formula."),
    ] = None,
    time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="The unit of the model's times, for labels.")
    ] = None,
    force: Force = False,
    plugin: Plugins = None,
) -> None:
    """Draw a result with its intervals over the analytic curves, or as a heat map."""
    import mcq.plot
    from mcq.plot._style import check_figure_path

    load_plugins(plugin)
    check_figure_path(output, "--output", force)
    dataset = _open(result, output, at)
    shared: dict[str, Any] = {
        "log": log,
        "xscale": xscale,
        "yscale": yscale,
        "time_unit": time_unit,
    }
    if y is None and error is None:
        drawing = mcq.plot.figure(
            dataset, metric, x, hue=hue, errors=errors, heatmap=heatmap, **shared
        )
    elif heatmap is False or hue is not None:
        raise InputError("--y and --error are for heat maps; remove --hue and --no-heatmap.")
    else:
        drawing = mcq.plot.heatmap(dataset, metric, x, y, error=error, **shared)
    mcq.plot.save(drawing, output, force=force)
