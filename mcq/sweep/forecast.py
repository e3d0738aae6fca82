"""What a sweep would take, without running it."""

import time
from dataclasses import replace
from pathlib import Path

from mcq.engine import devices
from mcq.engine.compiler import TALLY
from mcq.engine.protocol import BLOCK
from mcq.engine.tiles import Machine
from mcq.io.tables import aligned
from mcq.solver.cohort import Batch
from mcq.solver.rows import UNSTABLE
from mcq.solver.solve import solve
from mcq.sweep import gpus, schedule
from mcq.sweep.definition import Definition
from mcq.sweep.notices import notices
from mcq.sweep.output import Output
from mcq.sweep.progress import duration

_BASE_BYTES = 400 << 20  # Python, JAX and the compiler
_BYTES_PER_POINT = 5000
_TRIAL_WORK = 1 << 27


def describe(definition: Definition, output: Path | None, force: bool, device: str) -> str:
    """Times one short batch, and scales that up. Nothing is written."""
    devices.find(device)
    began = time.perf_counter()
    points = schedule.prepare(definition)
    stored = Output(output, definition, points, force).reused if output else []
    done = {i for rows in stored for i in rows.index.tolist()}
    ready, batches = schedule.schedule(definition, points, done)
    seconds = time.perf_counter() - began
    device, about_device = gpus.choose(device, batches)
    said = [f"note: {n.text}" for n in (*notices(definition, points, batches), *about_device)]
    with Machine(device) as machine:
        if machine.wide:
            batches = gpus.batches_for_gpus(batches, sharing_tiles=True)
        compiles = len({batch.structure for batch in batches})
        compiles += len(
            {batch.structure for batch in batches if batch.share and len(batch.points) >= 16}
        )
        if batches:
            compile_seconds, per_work = _trial(max(batches, key=lambda batch: batch.work), machine)
            seconds += compiles * compile_seconds + per_work * sum(batch.work for batch in batches)
        working = max(
            (
                len(b.points) * schedule.point_bytes(b.points[0], b.plan.replications)
                for b in batches
            ),
            default=0,
        )
        memory = (
            _BASE_BYTES
            + len(points) * _BYTES_PER_POINT
            + 3 * schedule.result_bytes(points)
            + (machine.threads + 1) * working
        )
    more = " or more, to reach the precision" * (definition.settings.precision is not None)
    rows = [
        ["unstable", f"{sum((rows.columns['status'] == UNSTABLE).sum() for rows in ready):,}"],
        ["stored", f"{len(done):,}"],
        ["compiles", str(compiles)],
        ["time", f"about {duration(seconds)}{more}"],
        ["memory", f"about {memory / 2**20:,.0f} MiB"],
    ]
    header = ["points", f"{len(points):,}"]
    return "\n".join([aligned(header, rows, left=header), *said])


def _trial(batch: Batch, machine: Machine) -> tuple[float, float]:
    """The seconds for a compile, and for a unit of work."""
    share = min(_TRIAL_WORK / batch.work, 1)
    length = max(int((batch.plan.warmup + batch.plan.length) * share), BLOCK)
    settings = batch.structure.settings
    update: dict[str, object] = {"warmup": 0, "length": length, "precision": None, "budget": None}
    if settings.horizon is not None:  # its gauges hold the horizon, so time a run of this length
        update["horizon"] = None
    if settings.times is not None:
        update = {"times": (max(settings.times) * share,)}
    structure = replace(batch.structure, settings=settings.model_copy(update=update))
    points = [replace(point, structure=structure) for point in batch.points]
    short = replace(batch, points=points, plan=replace(batch.plan, warmup=0, length=length))
    compiling, began = TALLY.seconds, time.perf_counter()
    solve(short, machine)
    compiling = TALLY.seconds - compiling
    return compiling, (time.perf_counter() - began - compiling) / short.work
