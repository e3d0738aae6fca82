"""mcq events, mcq departures and mcq little"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mcq.cli._app import app
from mcq.cli._shared import Csv, Device, Force, Plugins, load_plugins, use_compile_cache
from mcq.cli._source import Plot
from mcq.errors import InputError, brief, unknown, warn
from mcq.io.files import check_writable

if TYPE_CHECKING:
    import pandas as pd

    from mcq.models.base import Model
    from mcq.sweep.definition import Definition

Config = Annotated[Path, typer.Argument(help="A TOML file; `mcq init KIND` prints one.")]
Point = Annotated[
    list[str] | None,
    typer.Option(metavar="AXIS=VALUE", help="The grid point; by default each axis's first value."),
]
Replications = Annotated[int, typer.Option("--replications", "-r", help="How many paths.")]
_FALSE_ALARMS = 0.001


def _prepare(
    config: Path, csv: Path | None, plot: Path | None, force: bool, plugins: Sequence[str] | None
) -> "Definition":
    """Read the config, and find out now whether the outputs can be written."""
    from mcq.sweep.config import read_config

    load_plugins(plugins)
    definition = read_config(config)
    paths = [path.resolve() for path in (config, csv, plot) if path is not None]
    if len(set(paths)) < len(paths):
        raise InputError("the config, --csv and --plot must be different files; rename one.")
    if csv is not None and str(csv) != "-":
        check_writable(csv, "--csv", force)
    if plot is not None:
        from mcq.plot._style import check_figure_path

        check_figure_path(plot, "--plot", force)
    use_compile_cache()
    return definition


def _model(definition: "Definition", selections: Sequence[str] | None) -> "Model":
    from mcq.schema.grid import describe

    axes = definition.grid.axes
    point = definition.grid.point(0)
    unchosen = {axis for axis, values in axes.items() if len(values) > 1}
    for selection in selections or ():
        axis, _, text = (part.strip() for part in selection.partition("="))
        if axis not in axes:
            raise InputError(unknown("axis", axis, axes), "--at")
        try:
            point[axis] = text if isinstance(point[axis], str) else float(text)
        except ValueError:
            raise InputError(f"{brief(text)} is not a number; write {axis}=1.", "--at") from None
        unchosen.discard(axis)
    if unchosen:
        warn(f"the config has a grid; this is {describe(point)}. Choose another point with --at.")
    return definition.model_at(point)


def _write(frame: "pd.DataFrame", csv: Path | None, table: str | None = None) -> None:
    from mcq.io import tables

    if csv is None:
        rows = ([*map(tables.cell, row)] for row in frame.itertuples(index=False, name=None))
        print(table or tables.aligned(list(frame), list(rows), left=("event",)))
    elif str(csv) == "-":
        print(tables.csv_text(frame), end="")
    else:
        tables.write_csv(frame, csv)


@app.command()
def events(
    config: Config,
    customers: Annotated[
        int | None,
        typer.Option("--customers", "-n", help="Arrivals a path: 50, without a horizon."),
    ] = None,
    horizon: Annotated[
        float | None,
        typer.Option("--horizon", "--until", help="Stop at this time; by default the config's."),
    ] = None,
    replications: Replications = 1,
    at: Point = None,
    csv: Csv = None,
    plot: Plot = None,
    force: Force = False,
) -> None:
    """List every event in a few replications of a queue."""
    import mcq

    definition = _prepare(config, csv, plot, force, None)
    settings = definition.settings
    record = mcq.events(
        _model(definition, at),
        customers,
        horizon=settings.horizon if horizon is None else horizon,
        replications=replications,
        seed=settings.seed,
        initial=settings.initial,
    )
    _write(record.to_dataframe(), csv)
    if plot is not None:
        mcq.plot.save(mcq.plot.staircase(record), plot, force=force)


@app.command()
def departures(
    config: Config,
    count: Annotated[int, typer.Option("--departures", "-n", help="Departures a path.")] = 200,
    replications: Replications = 5,
    at: Point = None,
    csv: Csv = None,
    plot: Plot = None,
    force: Force = False,
    plugin: Plugins = None,
) -> None:
    """List the first departure times of a few replications."""
    import mcq

    definition = _prepare(config, csv, plot, force, plugin)
    paths = mcq.departure_times(
        _model(definition, at), count, replications=replications, seed=definition.settings.seed
    )
    _write(paths.to_dataframe(dim_order=paths["time"].dims).reset_index(), csv)
    if plot is not None:
        mcq.plot.save(mcq.plot.departure_paths(paths), plot, force=force)


@app.command()
def little(
    config: Config,
    csv: Csv = None,
    device: Device = "auto",
    force: Force = False,
    plugin: Plugins = None,
) -> None:
    """Check Little's law on sides that are measured apart."""
    from mcq.errors import RunError
    from mcq.records.little import check
    from mcq.results.compare import compare
    from mcq.results.table import results_table
    from mcq.stats.estimate import t_quantile

    result = check(_prepare(config, csv, None, force, plugin), device)
    frame = compare(result)
    _write(frame, csv, results_table(frame))
    errors = (abs(result["difference"]) - 1e-9 * result["number"]) / result["difference_se"]
    freedom = (result["replications"] - 1).clip(1)
    limit = freedom.copy(data=t_quantile(freedom.values, 1 - _FALSE_ALARMS / 2 / errors.size))
    if failed := int((errors > limit).sum()):
        raise RunError(f"the sides differ beyond chance in {failed} of {errors.size} comparisons.")
