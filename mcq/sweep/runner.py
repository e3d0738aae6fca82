"""Runs a sweep from its definition to its Dataset."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcq.data.provenance import data_attrs
from mcq.engine import devices
from mcq.engine.compiler import TALLY
from mcq.engine.tiles import Machine
from mcq.errors import RunError, warn
from mcq.results import dataset
from mcq.results.formulas import with_formulas
from mcq.results.lock import locked
from mcq.schema.grid import describe
from mcq.solver.rows import OK, Rows
from mcq.solver.structure import Point
from mcq.sweep import cluster, gpus, schedule
from mcq.sweep.connection import is_local
from mcq.sweep.definition import Definition
from mcq.sweep.executor import Executor, Local
from mcq.sweep.notices import notices, resumed
from mcq.sweep.output import Output
from mcq.sweep.progress import Progress

_WARNINGS_PER_STATUS = 3


def run(
    definition: Definition,
    output: Path | None = None,
    force: bool = False,
    device: str = "auto",
    client: Any = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    began, compiles, compiling = time.perf_counter(), TALLY.count, TALLY.seconds
    progress = progress or Progress()
    with ExitStack() as stack:
        here = client is None or is_local(client)
        if here:
            devices.find(device)  # a missing GPU shows before anything else
        if output is not None:
            stack.enter_context(locked(output))
        points = schedule.prepare(definition)
        stored = None if output is None else Output(output, definition, points, force)
        parts = list(stored.reused) if stored else []
        done = {i for rows in parts for i in rows.index.tolist()}
        ready, batches = schedule.schedule(definition, points, done)
        journal = stored.journal if stored else None
        device, about_device = gpus.choose(device, batches) if here else (device, [])
        progress.announce(
            [*notices(definition, points, batches), *resumed(batches, journal), *about_device]
        )
        executor: Executor = (
            Local(stack.enter_context(Machine(device)))
            if client is None
            else stack.enter_context(cluster.executor(client, device))
        )
        attrs = dataset.provenance(definition.to_json(), executor.device)
        attrs.update(data_attrs(point.model for point in points if point.tables))
        label = _labeller(definition, points)

        def keep(rows: Rows | None) -> None:
            if rows is not None:
                parts.append(label(rows))
                if isinstance(executor, cluster.Cluster):
                    attrs.update(executor.provenance())
            if stored:
                stored.add(rows, attrs)

        try:
            with progress.running(len(points), len(done), sum(batch.work for batch in batches)):
                for rows in ready:
                    keep(rows)
                with closing(executor.run(batches, progress.advance, journal)) as results:
                    for found in results:
                        keep(found)
                        progress.tick()
            attrs.update(
                device=executor.device,
                computed_points=len(points) - len(done),
                compiles=TALLY.count - compiles,
                compile_seconds=TALLY.seconds - compiling,
                seconds=time.perf_counter() - began,
            )
            progress.finished(attrs)
            if stored and stored.finished is not None:
                result = stored.finished
            else:
                result = dataset.build([label(rows) for rows in parts], definition.grid, attrs)
            result = with_formulas(dataset.without_formulas(result), definition.formulas)
            if stored:
                stored.finish(result)
        except BaseException:
            if stored:
                with suppress(RunError):
                    stored.add(None, attrs, now=True)
            raise
    warn_of_notes(result)
    return result


def _labeller(definition: Definition, points: Sequence[Point]) -> Callable[[Rows], Rows]:
    """Adds what identifies each point's model. A function's models are stored one by one."""
    spell_out = definition.template is None

    def label(rows: Rows) -> Rows:
        own = [points[i] for i in rows.index]
        rows.put("fingerprint", np.array([point.fingerprint for point in own], np.uint64))
        if not spell_out:
            rows.columns.pop("model", None)
        elif "model" not in rows.columns:
            rows.put("model", np.array([point.model.model_dump_json() for point in own], object))
        return rows

    return label


def warn_of_notes(result: xr.Dataset) -> None:
    """One warning a point that needs care, up to a few for each status."""
    grid = dataset.grid_of(result.attrs)
    statuses, notes = result["status"].values.ravel(), result["note"].values.ravel()
    for status in dict.fromkeys(statuses[notes != ""]):
        where = np.flatnonzero((statuses == status) & (notes != ""))
        word = "" if status == OK else f"{status}: "
        for i in where[:_WARNINGS_PER_STATUS]:
            point = f"at {describe(grid.cell(i))}, " if grid.axes else ""
            warn(f"{word}{point}{notes[i]}.")
        if (more := len(where) - _WARNINGS_PER_STATUS) > 0:
            warn(f"{word}{more} more like this; see `note` in the result.")
