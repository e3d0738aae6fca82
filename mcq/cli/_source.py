"""Where a command gets its config: a file, standard input or Kendall's notation."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from mcq.errors import InputError, brief

Config = Annotated[
    str,
    typer.Argument(
        metavar="CONFIG",
        help="A TOML file (`mcq init KIND` prints one), - for standard input, or a queue such as M/M/3.",
    ),
]
Loads = Annotated[
    list[str] | None,
    typer.Option(
        "--load", metavar="X[,Y...]", help="With a queue such as M/M/3: the load a server."
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key, such as seed=2 or service.scv=4."
    ),
]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also draw a figure: .png, .svg or .pdf.")
]


def check_outputs(config: str, output: Path | None, plot: Path | None, force: bool) -> None:
    if output is not None and output.resolve() in (Path(config).resolve(), plot and plot.resolve()):
        raise InputError(
            f"{output} is also the config or the figure; choose another name.", "--output"
        )
    if plot is not None:
        from mcq.plot._style import check_figure_path, drawn_by_mcq

        # A sweep that is run again may redraw its own figure.
        check_figure_path(
            plot, "--plot", force or bool(output and output.exists() and drawn_by_mcq(plot))
        )


def read_tables(
    config: str, loads: Sequence[str] | None, overrides: Sequence[str] | None
) -> tuple[dict[str, Any], Path]:
    """The config's tables with `overrides` made, and the folder where its file names start."""
    from mcq.sweep import config as configs
    from mcq.sweep import kendall
    from mcq.sweep.overrides import overridden

    changes = dict(map(_override, overrides or ()))
    if configs.is_notation(config):
        if not loads:
            raise InputError(f"is missing; add one, as in {brief(config)} --load 0.9.", "--load")
        return kendall.tables(config, _numbers(loads), changes), Path()
    if loads:
        raise InputError(
            f"is for a queue such as M/M/3, which {brief(config)} is not; use --set.", "--load"
        )
    if config == "-":
        content = sys.stdin.buffer.read(configs.MAX_BYTES + 1) if sys.stdin else b""
        return overridden(configs.parse_tables(content, "standard input"), changes), Path()
    return overridden(configs.read_tables(Path(config)), changes), Path(config).parent


def _numbers(texts: Sequence[str]) -> list[float]:
    try:
        return [float(part) for text in texts for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"{brief(' '.join(texts))} is not a number; write one like 0.9, or 0.5,0.9.", "--load"
        ) from None


def _override(text: str) -> tuple[str, Any]:
    from mcq.sweep.config import parse_value

    key, equals, value = text.partition("=")
    if not equals or not value.strip():
        raise InputError(f"{brief(text)} has no value; write KEY=VALUE, as in seed=2.", "--set")
    return key, parse_value(value.strip(), f"--set {brief(key).strip(chr(39))}")
