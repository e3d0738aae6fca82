"""The `mcq` command. Each public module here adds its commands to `app`.

They import JAX and the other large libraries inside their functions, so that help comes at once.
"""

import atexit
import gc
import io
import os
import pkgutil
import signal
import sys
import warnings
from importlib import import_module
from itertools import pairwise
from typing import Any

from mcq.cli._app import app
from mcq.errors import InputError, McqWarning, RunError

for _module in pkgutil.iter_modules(__path__):
    if not _module.name.startswith("_"):
        import_module(f"{__name__}.{_module.name}")


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _leave(message: str, status: int) -> None:
    print(message, file=sys.stderr)
    sys.exit(status)


def _prints_csv(arguments: list[str]) -> bool:
    return "--csv=-" in arguments or ("--csv", "-") in pairwise(arguments)


def main() -> None:
    os.environ.setdefault("MPLBACKEND", "Agg")
    # The statistics are small matrices, and idle BLAS threads spin on the cores that tiles need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and large grids make millions of objects that live to the end, and collecting among
    # them takes seconds.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
        if _prints_csv(sys.argv[1:]):  # data for another program, whatever the console can show
            sys.stdout.reconfigure(encoding="utf-8", errors="replace", newline="\n")
    # A batch system ends a job with SIGTERM: save what is finished, as for Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    warnings.showwarning = _show_warning
    warnings.simplefilter("always", McqWarning)
    try:
        app(prog_name="mcq")
    except InputError as error:
        _leave(f"error: {error}", 2)
    except RunError as error:
        _leave(f"error: {error}", 1)
    except MemoryError:
        _leave("error: out of memory; ask for fewer replications, points or metrics.", 1)
