"""What the benchmarks share: a case, and timing of the command and of a Numba loop."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr

from mcq.engine.devices import cores

Loop = Callable[[np.random.Generator, int], float]


@dataclass(frozen=True)
class Case:
    """One system, for mcq and for its peers. Speeds count the units that `length` counts.

    `loop(generator, units)` is compiled with `nogil=True`, simulates that many units, and returns
    its estimate of `metric` (of its first row, if it has several). Each of `others` takes the
    units alone and returns the same.
    """

    name: str
    model: str  # the body of the [model] table
    metric: str
    loop: Loop
    units: int  # a second or two of work for mcq
    target: float | None = None  # times the Numba loop
    others: Mapping[str, Callable[[int], float]] = field(default_factory=dict)
    run: str = "variance_reduction = false"  # the rest of the [run] table
    replications: int = 1024

    def config(self, replications: int | None = None) -> str:
        replications = replications or self.replications
        return (
            f'[model]\n{self.model}\n[run]\nmetrics = ["{self.metric}"]\n'
            f"replications = {replications}\nlength = {self.units // replications}\n{self.run}\n"
        )


@dataclass(frozen=True)
class Command:
    result: xr.Dataset
    seconds: float  # the whole command
    peak_mib: float

    @property
    def speed(self) -> float:
        """Units per second of all that the run did but compile: checks, statistics and theory too."""
        units = float(
            ((self.result["warmup"] + self.result["length"]) * self.result["replications"]).sum()
        )
        return units / (self.result.attrs["seconds"] - self.result.attrs["compile_seconds"])


def mcq_run(config: str, *options: str) -> Command:
    """`mcq run` in a fresh process, with no compile cache."""
    with tempfile.TemporaryDirectory() as folder:
        source, output, log = (Path(folder, name) for name in ("config.toml", "out.nc", "log"))
        source.write_text(config)
        command = [
            sys.executable,
            "-m",
            "benchmarks.measured",
            "run",
            str(source),
            "-o",
            str(output),
            *options,
        ]
        began = time.perf_counter()
        done = subprocess.run(
            command,
            capture_output=True,
            text=True,
            env={**os.environ, "MCQ_CACHE_DIR": "", "MCQ_PEAK_FILE": str(log)},
        )
        seconds = time.perf_counter() - began
        if done.returncode:
            raise RuntimeError(done.stderr)
        return Command(xr.load_dataset(output), seconds, float(log.read_text()))


def on_all_cores(loop: Loop, units: int, seed: int = 0) -> tuple[float, list[float]]:
    """The seconds that `units` in all take, and each thread's estimate."""
    generators = [np.random.Generator(np.random.SFC64([seed, i])) for i in range(cores())]
    with ThreadPoolExecutor(cores()) as pool:
        began = time.perf_counter()
        values = list(pool.map(lambda generator: loop(generator, units // cores()), generators))
        return time.perf_counter() - began, values
