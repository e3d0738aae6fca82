"""mcq find"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from mcq.cli._app import app
from mcq.cli._shared import Device, Force, Plugins, load_plugins, use_compile_cache
from mcq.cli._source import Config, Loads, Overrides, Plot, check_outputs, read_tables


@app.command()
def find(
    config: Config,
    load: Loads = None,
    overrides: Overrides = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.nc", help="The result file.")
    ] = None,
    plot: Plot = None,
    device: Device = "auto",
    force: Force = False,
    plugin: Plugins = None,
) -> None:
    """Find the fewest servers, least room or highest rate that meets a target."""
    from mcq.results.summary import summary
    from mcq.search.api import problem_from, to_stderr
    from mcq.search.run import answer

    load_plugins(plugin)
    problem = problem_from(*read_tables(config, load, overrides))
    check_outputs(config, output, plot, force)
    use_compile_cache()
    try:
        result = answer(problem, output, force, device, to_stderr)
    except KeyboardInterrupt:
        print("Interrupted. A search keeps nothing until it ends.", file=sys.stderr)
        raise typer.Exit(130) from None
    print(summary(result))
    if plot is not None:
        from mcq.plot import figure, save

        save(figure(result), plot, force=True)
