"""Options and set-up that several commands share."""

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from mcq.cli._compile_cache import use_compile_cache as use_compile_cache
from mcq.errors import InputError

Force = Annotated[bool, typer.Option("--force", help="Replace existing output files.")]
Csv = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Write all digits as CSV; - for standard output."),
]
Device = Annotated[str, typer.Option(metavar="cpu|gpu|auto", help="Where to simulate.")]
Plugins = Annotated[
    list[str] | None,
    typer.Option(
        "--plugin", metavar="FILE.py|MODULE", help="Python code that defines your own models."
    ),
]


def load_plugins(plugins: Sequence[str] | None) -> None:
    for plugin in plugins or ():
        if not plugin.endswith(".py"):
            try:
                importlib.import_module(plugin)
            except ModuleNotFoundError as error:
                raise InputError(f"{error}; install it, or give a .py file.", "--plugin") from None
            continue
        name = f"mcq_plugin_{Path(plugin).stem}"
        spec = importlib.util.spec_from_file_location(name, plugin)
        if not Path(plugin).is_file() or spec is None or spec.loader is None:
            raise InputError(f"there is no file {plugin}; check the name.", "--plugin")
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        if importlib.util.find_spec("cloudpickle"):  # a cluster's workers do not have the file
            importlib.import_module("cloudpickle").register_pickle_by_value(module)
