"""mcq run"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from mcq.cli._app import app
from mcq.cli._shared import Device, Force, Plugins, load_plugins, use_compile_cache
from mcq.cli._source import Config, Loads, Overrides, Plot, check_outputs, read_tables

_MOST_ROWS = 400


@app.command()
def run(
    config: Config,
    load: Loads = None,
    overrides: Overrides = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.nc", help="The result file.")
    ] = None,
    plot: Plot = None,
    device: Device = "auto",
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS|local", help="Run on a dask scheduler.")
    ] = None,
    force: Force = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only print the points, compiles, time and memory.")
    ] = False,
    plugin: Plugins = None,
) -> None:
    """Run, resume or extend a sweep, and print its table."""
    from mcq.results.accuracy import formula_errors
    from mcq.results.dataset import metric_names
    from mcq.results.summary import accuracy_tables, summary
    from mcq.sweep import curves, forecast, runner
    from mcq.sweep.config import definition_from
    from mcq.sweep.progress import Shown

    load_plugins(plugin)
    definition = definition_from(*read_tables(config, load, overrides))
    check_outputs(config, output, plot, force)
    use_compile_cache()
    if dry_run:
        print(forecast.describe(definition, output, force, device))
        return
    try:
        result = runner.run(definition, output, force, device, cluster, Shown())
    except KeyboardInterrupt:
        kept = " The work so far is kept; the same command goes on from there." * bool(output)
        print(f"Interrupted.{kept}", file=sys.stderr)
        raise typer.Exit(130) from None
    rows = sum(result[name].size for name in metric_names(result))
    if output is not None and rows > _MOST_ROWS:
        print(f"{rows:,} rows are in {output}; `mcq show {output}` prints them.")
        for table in accuracy_tables(formula_errors(result)):
            print(f"\n{table.text()}")
    else:
        print(summary(result))
    if plot is not None:
        from mcq.plot import figure, save

        curves.remember(result, definition)
        save(figure(result), plot, force=True)
