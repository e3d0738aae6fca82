"""Options and set-up that several commands share."""

import importlib
import importlib.util
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from mcq.errors import InputError

Force = Annotated[bool, typer.Option("--force", help="Replace existing output files.")]
Device = Annotated[str, typer.Option(metavar="cpu|gpu|auto", help="Where to simulate.")]
Plugins = Annotated[
    list[str] | None,
    typer.Option(
        "--plugin", metavar="FILE.py|MODULE", help="Python code that defines your own models."
    ),
]
_CACHE_BYTES = 1 << 30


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


def use_compile_cache() -> None:
    """Keep compiled programs between runs, in MCQ_CACHE_DIR or the user's cache folder."""
    import jax
    import platformdirs

    folder = os.environ.get("MCQ_CACHE_DIR", platformdirs.user_cache_dir("mcq"))
    if not folder or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
