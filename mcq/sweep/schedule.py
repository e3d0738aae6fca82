"""Checks a sweep as a whole, and cuts what is left to compute into batches."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mcq.engine.random import digest
from mcq.errors import InputError, RunError, unknown
from mcq.models.base import Model
from mcq.solver import summary
from mcq.solver.cohort import Batch
from mcq.solver.plan import plan, round_up
from mcq.solver.rare.tasks import check_excursions
from mcq.solver.rows import FAILED, SUFFIXES, Rows
from mcq.solver.structure import Point, Structures
from mcq.solver.theory import NUMERICAL_FAULTS
from mcq.sweep.definition import Definition, at_point

MAX_RESULT_BYTES = 4 << 30
MAX_POINT_BYTES = 4 << 30
BATCH_BYTES = 32 << 20
_BATCH_WORK = 1 << 28  # a fraction of a second
_BATCH_POINTS = 1024
_LEAST_LANES = 256  # of a batch, so that its tiles are full
_SHARING_STATE_BYTES = 320  # a larger state, such as a table, costs far more than its draws
_SHARING_WORK = 1 << 31  # from here, sharing draws gains more than its compile costs
_RESERVED = (
    "status",
    "note",
    "replications",
    "replication",
    "warmup",
    "length",
    "model",
    "fingerprint",
)


@dataclass(frozen=True, slots=True)
class FailedPoint(Point):
    """A point whose hints raised an error. It borrows a neighbour's structure for its blank row."""

    note: str = ""


def prepare(definition: Definition) -> list[Point]:
    """Every point of the sweep. All bad input shows here, before anything runs."""
    structures = Structures(definition.settings)
    models = definition.models()
    prepared: dict[int, Point] = {}
    errors: dict[int, Exception] = {}
    scaled = definition.settings.window_scale is not None
    for i, model in enumerate(models):
        own = definition.settings_at(definition.grid.point(i)) if scaled else None
        try:
            prepared[i] = structures.point(model, settings=own)
        except InputError as error:
            raise at_point(error, definition.grid.point(i)) from None
        except NUMERICAL_FAULTS as error:
            errors[i] = error
    if not prepared:
        first = next(iter(errors.values()))
        raise RunError(f"no point can run: {summary.failure(first)}.") from first
    neighbour = next(iter(prepared.values()))
    points = [
        _failed(model, errors[i], neighbour) if i in errors else prepared[i]
        for i, model in enumerate(models)
    ]
    _check_names(definition, structures)
    if definition.settings.reach is not None:
        check_excursions(neighbour.model, definition.settings)
    definition.check_formulas(structures.known.values())
    if (size := result_bytes(points)) > MAX_RESULT_BYTES:
        raise InputError(
            f"the result would take {size / 2**30:.0f} GiB, over the limit of "
            f"{MAX_RESULT_BYTES >> 30}; ask for fewer points, levels or kept replications.",
            "run.metrics",
        )
    return points


def _failed(model: Model, error: Exception, neighbour: Point) -> FailedPoint:
    borrowed = {field.name: getattr(neighbour, field.name) for field in fields(Point)}
    own: dict[str, Any] = {"model": model, "fingerprint": digest(model.model_dump_json())}
    return FailedPoint(**(borrowed | own), note=summary.failure(error))


def _check_names(definition: Definition, structures: Structures) -> None:
    known, settings = structures.known.values(), definition.settings
    offered = dict.fromkeys(name for structure in known for name in structure.offered)
    what = "transient metric" if settings.times else "timed metric" if settings.timed else "metric"
    for name in settings.metrics or ():
        if name not in offered:
            raise InputError(unknown(what, name, offered), "run.metrics")
    dims: dict[str, Any] = {}
    for name, metric in (item for structure in known for item in structure.metrics.items()):
        own = (*metric.dims, *metric.axes)
        if dims.setdefault(name, own) != own:
            raise InputError(
                f"{name} has other dims at other points; sweep each kind apart.", "grid"
            )
    if settings.by_time and len({s.parts for s in known}) > 1:
        raise InputError(
            "needs the same period at every point, since the parts' starts label the dim `time`; "
            "run each period apart, or add a `horizon`.",
            "run.by_time",
        )
    if not dims:
        raise InputError(
            f"this model has no {what} by default; name one, or remove `times`.", "run.metrics"
        )
    taken = {*_RESERVED, *(name + end for name in dims for end in (*SUFFIXES, "_formula"))}.union(
        *dims.values()
    )
    for name in definition.grid.names:
        if name in taken:
            table, what = ("grid", "axis") if name in definition.grid.axes else ("cases", "key")
            raise InputError(
                f"the result uses this name itself; rename the {what}.", f"{table}.{name}"
            )


def result_bytes(points: Sequence[Point]) -> int:
    """Roughly what the Dataset takes."""
    widest = 0
    for structure in {point.structure for point in points}:
        settings = structure.settings
        copies = 6 + settings.keep_replications * (settings.replications or 1024)
        sizes = (
            math.prod(map(len, metric.axes.values()))
            * math.prod(
                max((structure.shapes[g] for g in metric.gauges), key=len)[: len(metric.dims)]
            )
            for metric in structure.metrics.values()
        )
        widest = max(widest, 8 * copies * sum(sizes))
    return len(points) * (widest + 100)


def point_bytes(point: Point, replications: int) -> int:
    """Roughly what it takes to work on one point."""
    metrics = point.structure.metrics.values()
    values = max((math.prod(map(len, metric.axes.values())) for metric in metrics), default=0)
    return replications * (2 * point.structure.lane_bytes + 32 * values)


def schedule(
    definition: Definition, points: Sequence[Point], done: Collection[int]
) -> tuple[list[Rows], list[Batch]]:
    """Rows for the unstable and failed points that are not `done`, and batches for the rest."""
    settings = definition.settings
    groups: dict[Any, list[int]] = defaultdict(list)
    reasons, ready = {}, []
    for i, point in enumerate(points):
        if i in done:
            continue
        if isinstance(point, FailedPoint):
            ready.append(summary.without_values([point], np.array([i]), FAILED, [point.note]))
            continue
        try:
            if settings.steady and (reason := point.model.instability()) is not None:
                reasons[i] = reason
            own = None if i in reasons else plan(point)
            groups[point.structure, point.tables, own, round_up(point.cost)].append(i)
        except InputError:
            raise
        except NUMERICAL_FAULTS as error:
            note = summary.failure(error)
            ready.append(summary.without_values([point], np.array([i]), FAILED, [note]))
    heaviest: dict[Any, tuple[float, int]] = {}
    work: dict[Any, float] = defaultdict(float)
    for (structure, _, own, _), members in groups.items():
        if own is not None:
            weight = (own.steps * len(members), own.replications * len(members))
            heaviest[structure] = max(heaviest.get(structure, weight), weight)
            work[structure] += weight[0]
    batches = []
    for (structure, _, own, _), members in groups.items():
        first = points[members[0]]
        size = point_bytes(first, own.replications if own else 2)
        if size > MAX_POINT_BYTES:
            raise InputError(
                f"{own.replications:,} need {size / 2**30:.0f} GiB for these metrics, over the limit "
                f"of {MAX_POINT_BYTES >> 30}; use fewer and longer ones.",
                "run.replications",
            )
        count = min(BATCH_BYTES // max(size, 1), _BATCH_POINTS)
        simple = not first.tables and not structure.program.block_gauges
        simple &= structure.state_bytes <= _SHARING_STATE_BYTES
        share = settings.common_random_numbers and simple and work[structure] > _SHARING_WORK
        if own is not None:
            brief = int((1 + 2 * share) * _BATCH_WORK / own.steps / first.cost)
            count = max(min(count, max(brief, 16 * share)), _LEAST_LANES // own.replications)
        count = count - count % 8 if count > 8 else max(count, 1)
        for start in range(0, len(members), count):
            index = np.array(members[start : start + count])
            chosen = [points[i] for i in index]
            if own is None:
                ready.append(summary.unstable(chosen, index, reasons))
            else:
                batches.append(Batch(chosen, index, own, heaviest[structure][1], share))
    return ready, batches
