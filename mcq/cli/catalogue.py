"""mcq init and mcq models"""

from pathlib import Path
from typing import Annotated

import typer

from mcq.cli._app import app
from mcq.cli._shared import Force, Plugins, load_plugins
from mcq.io.files import atomic, check_writable


@app.command()
def init(
    kind: Annotated[str, typer.Argument(help="A model; `mcq models` lists them.")] = "queue",
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Write it here instead of printing it."
        ),
    ] = None,
    force: Force = False,
    plugin: Plugins = None,
) -> None:
    """Print a commented config to start from."""
    from mcq.sweep.catalogue import starter

    load_plugins(plugin)
    text = starter(kind)
    if output is None:
        print(text, end="")
        return
    check_writable(output, "--output", force)
    with atomic(output) as temporary:
        temporary.write_text(text, encoding="utf-8")


@app.command()
def models(
    kind: Annotated[
        str | None, typer.Argument(help="Explain this model's parameters and metrics.")
    ] = None,
    plugin: Plugins = None,
) -> None:
    """List the models with their parameters and metrics."""
    from mcq.cli._descriptions import details, overview

    load_plugins(plugin)
    print(overview() if kind is None else details(kind))
