"""A sweep on GPUs: its batches there, and whether they would be quicker than the cores."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcq.engine import devices, pieces, spread
from mcq.engine.protocol import BLOCK
from mcq.solver.cohort import Batch
from mcq.solver.refine import DEFAULT_BUDGET
from mcq.solver.structure import Structure
from mcq.solver.theory import NUMERICAL_FAULTS
from mcq.sweep.notices import STEPS_A_CORE_SECOND
from mcq.sweep.progress import Notice, duration
from mcq.sweep.schedule import BATCH_BYTES, point_bytes

BATCHES_IN_A_TILE = 8
# Estimates. Only the compile times have been measured, since they need no GPU.
_CPU_COMPILE_SECONDS, _GPU_COMPILE_SECONDS = 1.0, 5.0
_LARGE_STATE_BYTES = 1024  # past this, a step is not written out, and takes many launches,
_LARGE_STEP_SLOWDOWN = 16  # which makes it about so much slower than its cost says
_NARROWEST_CPU_STEP = 16  # a step of the narrowest tile, in steps of one lane of a full one
_STRETCHES = 2  # a warm-up and a measurement


class Choice(NamedTuple):
    device: str  # "cpu" or "gpu"
    notices: list[Notice]


def batches_for_gpus(batches: Sequence[Batch], sharing_tiles: bool) -> list[Batch]:
    """The same points in larger batches, whose `width` makes full tiles.

    With `sharing_tiles`, batches of one structure fill tiles together; otherwise each runs alone.
    """
    alike: dict[Hashable, list[Batch]] = defaultdict(list)
    for batch in batches:
        alike[batch.structure, batch.points[0].tables, batch.plan, batch.cost].append(batch)
    parts = BATCHES_IN_A_TILE if sharing_tiles else 1
    regrouped = []
    for first, *others in alike.values():
        points = [point for batch in (first, *others) for point in batch.points]
        index = np.concatenate([batch.index for batch in (first, *others)])
        count = min(
            devices.GPU_LANES // parts // first.plan.replications,
            BATCHES_IN_A_TILE
            * BATCH_BYTES
            // parts
            // point_bytes(points[0], first.plan.replications),
        )
        for own in np.array_split(np.arange(len(points)), math.ceil(len(points) / max(count, 1))):
            regrouped.append(
                replace(first, points=[points[i] for i in own], index=index[own], share=False)
            )
    wanted: dict[Structure, list[int]] = defaultdict(list)
    for batch in regrouped:
        wanted[batch.structure].append(_lanes(batch) * _pieces(batch))
    widths = {s: sum(lanes) if sharing_tiles else max(lanes) for s, lanes in wanted.items()}
    # The longest go first, so that the tiles stay full to the end.
    order = {structure: i for i, structure in enumerate(widths)}
    regrouped.sort(key=lambda batch: (order[batch.structure], -_steps_in_series(batch)))
    return [replace(batch, width=widths[batch.structure]) for batch in regrouped]


def choose(device: str, batches: Sequence[Batch]) -> Choice:
    """The device for a sweep on this machine. For "auto", the one that is likely to be quicker."""
    found = devices.find(device)
    kind, failure = "cpu" if found[0].platform == "cpu" else "gpu", devices.survey().failure
    if devices.kind_of(device) != "auto" or not batches:
        return Choice(kind, [])
    if failure:
        return Choice(
            kind, [Notice(f"using the CPU, as the GPU's plugin failed: {failure}", False)]
        )
    if kind == "cpu":
        return Choice(kind, [])
    cores = devices.cores()
    on_cpu = _cpu_seconds(batches, cores)
    on_gpus = _gpu_seconds(batches_for_gpus(batches, True), len(found), cores)
    kind, other = ("gpu", "cpu") if on_gpus < on_cpu else ("cpu", "gpu")
    text = (
        f"using the {kind.upper()}: by estimate, this sweep takes {duration(on_cpu)} on {cores} "
        f"cores and {duration(on_gpus)} on {len(found)} × {found[0].device_kind}, compiles included. "
        f"Give the device '{other}' to overrule that."
    )
    return Choice(kind, [Notice(text, False)])


def _cpu_seconds(batches: Sequence[Batch], cores: int) -> float:
    def in_series(batch: Batch) -> float:
        cut = pieces.can_cut(batch.structure.program)
        return 0 if cut else _steps_in_series(batch) * batch.cost * _NARROWEST_CPU_STEP

    spread_out = sum(_lanes(b) * _steps_in_series(b) * b.cost for b in batches) / cores
    running = max(spread_out, *map(in_series, batches)) / STEPS_A_CORE_SECOND
    return running + _CPU_COMPILE_SECONDS * _compiles_in_series(batches, cores)


def _gpu_seconds(batches: Sequence[Batch], gpus: int, cores: int) -> float:
    """Tiles of different structures run one after another, however few their lanes."""
    longest: dict[Structure, float] = defaultdict(float)
    whole: dict[Structure, float] = defaultdict(float)
    for batch in batches:
        structure, cut = batch.structure, _pieces(batch)
        slowdown = _LARGE_STEP_SLOWDOWN if structure.state_bytes > _LARGE_STATE_BYTES else 1
        steps = _steps_in_series(batch) * (pieces.PASSES if cut > 1 else 1)
        time = steps * batch.cost * slowdown * spread.GPU_STEP_TIME
        moving = _lanes(batch) * cut * _STRETCHES * spread.GPU_TRANSFER_TIME
        lanes = devices.gpu_shape(structure.lane_bytes, batch.width, None).lanes
        longest[structure] = max(longest[structure], time / cut)
        whole[structure] += time * _lanes(batch) / lanes / gpus + moving
    running = sum(max(longest[s], whole[s]) for s in whole) / STEPS_A_CORE_SECOND
    return running + _GPU_COMPILE_SECONDS * _compiles_in_series(batches, cores)


def _compiles_in_series(batches: Sequence[Batch], cores: int) -> int:
    return math.ceil(len({batch.structure for batch in batches}) / cores)


def _lanes(batch: Batch) -> int:
    return len(batch.points) * batch.plan.replications


def _pieces(batch: Batch) -> int:
    blocks = int(_steps_in_series(batch) / BLOCK)
    cut = spread.gpu_pieces(batch.structure.program, _lanes(batch), blocks)
    return cut if cut > pieces.PASSES else 1


def _steps_in_series(batch: Batch) -> float:
    """Those of a replication. For a `precision`, it takes an independent sample to a relaxation."""
    plan, settings = batch.plan, batch.structure.settings
    steps = plan.steps
    if settings.precision is not None:
        try:
            relaxation = max(batch.points[0].model.relaxation() or 1, 1)
        except NUMERICAL_FAULTS:
            relaxation = 1
        budget = settings.budget / plan.pace if settings.budget else DEFAULT_BUDGET / batch.cost
        steps = max(steps, min((2 / settings.precision) ** 2 * relaxation / plan.pace, budget))
    return steps / plan.replications
