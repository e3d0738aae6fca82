"""Runs each model on the CPU and on a GPU, to see that they agree and which is quicker."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from mcq.engine import devices
from mcq.engine.protocol import BLOCK, SEGMENTS
from mcq.engine.tiles import Machine
from mcq.models.base import Model
from mcq.schema.grid import Grid
from mcq.schema.settings import Settings
from mcq.solver.cohort import Batch, Pacer
from mcq.solver.rows import Rows
from mcq.solver.solve import solve
from mcq.sweep import schedule
from mcq.sweep.definition import Definition

_LANES_ON_A_GPU, _LANES_WITHOUT = 1 << 14, 256
_WARMUP, _LENGTH = 256, 1024
_TIMED_SECONDS = 0.1  # at least
# A GPU rounds its variates differently, so that two runs may part ways and be independent. The
# same hardware must give the same numbers but for rounding.
_ERRORS_ON_A_GPU, _ERRORS_WITHOUT = 6.0, 1e-3
_ROUNDING = 1e-6


class Comparison(NamedTuple):
    kind: str
    cpu_speed: float  # steps a second, all lanes together
    gpu_speed: float
    difference: float  # the largest in any estimate, in standard errors
    agrees: bool


def compare_devices(models: Sequence[Model]) -> Iterator[Comparison]:
    """Without a GPU, the program for one runs on the CPU."""
    has_gpu = bool(devices.survey().gpus)
    lanes, limit = (
        (_LANES_ON_A_GPU, _ERRORS_ON_A_GPU) if has_gpu else (_LANES_WITHOUT, _ERRORS_WITHOUT)
    )
    batches = [_batch(model, lanes) for model in models]
    with Machine("cpu") as cpu, Machine("auto", gpu_lanes=lanes) as gpu:
        # All compiles come first, so that none disturbs a timing.
        with ThreadPoolExecutor(devices.cores()) as pool:
            list(pool.map(Batch.compile, 2 * batches, [gpu] * len(batches) + [cpu] * len(batches)))
        for model, batch in zip(models, batches, strict=True):
            found = _difference(batch, solve(batch, cpu), solve(batch, gpu))
            yield Comparison(
                model.kind, _speed(batch, cpu), _speed(batch, gpu), found, found <= limit
            )


def _batch(model: Model, lanes: int) -> Batch:
    settings = Settings(
        replications=lanes, warmup=_WARMUP, length=_LENGTH, variance_reduction=False
    )
    definition = Definition(model, Grid({}), settings)
    return schedule.schedule(definition, schedule.prepare(definition), ())[1][0]


def _difference(batch: Batch, first: Rows, second: Rows) -> float:
    """It is infinite where one has a value and the other none."""
    worst = 0.0
    for name in batch.structure.metrics:
        a, b = first.columns[name], second.columns[name]
        errors = np.hypot(first.columns[f"{name}_se"], second.columns[f"{name}_se"])
        allowed = np.fmax(errors, _ROUNDING * (np.abs(a) + _ROUNDING))
        same = (a == b) | (np.isnan(a) & np.isnan(b))
        with np.errstate(invalid="ignore"):
            apart = np.where(same, 0, np.nan_to_num(np.abs(a - b) / allowed, nan=np.inf))
        worst = max(worst, float(apart.max()))
    return worst


def _speed(batch: Batch, machine: Machine) -> float:
    lanes, shape = Pacer(batch, machine, lambda work: None).start().lanes, batch.shape(machine, 1)
    steps = max(shape.blocks, 8) * BLOCK * SEGMENTS
    while True:
        began = time.perf_counter()
        machine.advance(lanes, shape, steps, cost=batch.cost)
        if (seconds := time.perf_counter() - began) >= _TIMED_SECONDS:
            return steps * lanes.keys.size / seconds
        steps *= min(1 << int(np.log2(4 * _TIMED_SECONDS / seconds)), 64)
