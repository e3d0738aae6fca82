"""mcq init, mcq models and mcq devices"""

from pathlib import Path
from typing import Annotated

import typer

from mcq.cli import app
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
    from mcq.sweep import catalogue

    load_plugins(plugin)
    print(catalogue.overview() if kind is None else catalogue.details(kind))


@app.command()
def devices() -> None:
    """Show what JAX sees, and which devices a run would use."""
    import jax

    from mcq.engine.devices import cores, find

    chosen = find("auto")
    print(f"JAX {jax.__version__}")
    for device in dict.fromkeys([*find("cpu"), *chosen]):
        about = f"{cores()} cores" if device.platform == "cpu" else device.device_kind
        print(
            f"{device.platform}:{device.id}  {about}{'  (used by --device auto)' * (device in chosen)}"
        )
    if chosen[0].platform == "cpu":
        print("No GPU is visible. For an NVIDIA GPU, install mcq with its `cuda` extra.")
