"""Turns the sums of some points into rows of estimates and intervals."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcq.engine.driver import RAW
from mcq.engine.inputs import Laws, Table
from mcq.engine.numbers import Numbers
from mcq.solver import doubts, moments
from mcq.solver.rows import ESTIMATE_SUFFIXES as ESTIMATE_SUFFIXES
from mcq.solver.rows import OK, UNSTABLE, Rows
from mcq.solver.structure import CONTROL, STEPS, Point, Structure, is_random
from mcq.solver.theory import add_theory
from mcq.stats.estimate import (
    REPLICATIONS_PER_CONTROL,
    Controls,
    Estimate,
    estimate,
    with_alternative,
)
from mcq.stats.intervals import events_behind_mean, interval
from mcq.stats.metric import Metric, Sums


class Summary(NamedTuple):
    rows: Rows
    doubts: list[doubts.Doubt]
    bin_errors: dict[str, np.ndarray]  # by metric: the standard error that no length would shrink


def summarise(
    points: Sequence[Point], index: np.ndarray, numbers: Numbers, sums: Sums, length: np.ndarray
) -> Summary:
    """`length` is what each point measured per replication."""
    structure = points[0].structure
    settings, steady = structure.settings, not structure.settings.transient
    params = {
        name: value.values if isinstance(value, Table) else value[..., None]
        for name, value in {**numbers.tree.params, "step": numbers.tree.scales.step}.items()
        if isinstance(value, Table | np.ndarray)
    }
    controls = _controls(structure, numbers, sums)
    watched = structure.wild_inputs if length.any() else ()
    tails = [
        list(moments.tails(point.model, watched, sums, i)) if watched else []
        for i, point in enumerate(points)
    ]
    seen = np.array([all(map(_suits_alternatives, own)) for own in tails])
    rows, events, bin_errors = Rows(index), {}, {}
    for name, metric in structure.metrics.items():
        found = direct = estimate(metric, sums, params, controls)
        if metric.alternative and settings.variance_reduction:
            found = with_alternative(direct, metric, sums, params, controls, seen)
            for suffix, values in (("direct", direct.value), ("se_direct", direct.se)):
                rows.put(f"{name}_{suffix}", _points_first(values), (*metric.dims, *metric.axes))
        chances = np.full(len(points), float(sums[STEPS].shape[-1]))
        if metric.rare and steady and length.any():
            chances *= [
                doubts.trials(point, own, metric.samples_per_unit)
                for point, own in zip(points, length, strict=True)
            ]
        _put(rows, name, metric, found, chances, settings.keep_replications)
        with np.errstate(all="ignore"):
            own = metric.events(sums, params)
            if settings.precision is not None:
                bin_errors[name] = _points_first(0 * found.se + metric.resolution(sums, params))
        events[name] = _points_first(events_behind_mean(metric, found) if own is None else own)
    rows.put("status", [OK] * len(points))
    rows.put("note", [""] * len(points))
    if settings.by_time is not None:
        doubts.widen_quiet_parts(rows, points, events, length, sums[STEPS].shape[-1])
    doubted = list(doubts.few_events(rows, events, settings)) if is_random(structure) else []
    for i, point in enumerate(points):
        doubted += [
            doubt for tail in tails[i] for doubt in doubts.unseen_tail(rows, i, point, tail)
        ]
    return Summary(rows, doubted, bin_errors)


def _suits_alternatives(tail: moments.Tail) -> bool:
    """The idle-period identity takes the second moments as known, so the run must have met them.

    Long gaps between arrivals must cancel in its idle times. If they went unseen, its error looks
    smallest just when it is largest, so no wild law of arrivals will do, whatever was drawn.
    """
    return not (tail.second.missed or tail.input == "arrival")


def _points_first(values: np.ndarray) -> np.ndarray:
    return np.moveaxis(values, -1, 0)


def _put(
    rows: Rows, name: str, metric: Metric, found: Estimate, chances: Any, replications: bool
) -> None:
    low, high = interval(metric, found, chances)
    dims = (*metric.dims, *metric.axes)
    rows.coords.update({dim: list(values) for dim, values in metric.axes.items()})
    rows.put(name, _points_first(found.value), dims, long_name=metric.about or name)
    for suffix, values in (("se", found.se), ("low", low), ("high", high)):
        rows.put(f"{name}_{suffix}", _points_first(values), dims)
    names = found.estimator.reshape(-1, len(rows.index)).T
    rows.put(f"{name}_estimator", ["; ".join(sorted(set(own))) for own in names.tolist()])
    if replications:
        values = found.value[..., None] + found.deviations
        rows.put(f"{name}_replications", np.moveaxis(values, -2, 0), (*dims, "replication"))


def _controls(structure: Structure, numbers: Numbers, sums: Sums) -> Controls | None:
    values = []
    forms = dict(structure.program.layout)
    for gauge in structure.controls:
        found = sums[gauge].reshape(-1, *sums[STEPS].shape)
        if gauge != CONTROL:
            name = gauge.factors[0].removeprefix(RAW)
            with np.errstate(invalid="ignore"):
                unit = numbers.tree.means[name] / numbers.tree.inputs[name]["scale"]
            form = forms[name]
            rows = 1 if isinstance(form, Laws) and form.shared else len(unit)
            found = found[:rows] - unit[:rows, :, None] * sums[STEPS]
        values.append(found)
    most = sums[STEPS].shape[-1] // REPLICATIONS_PER_CONTROL
    return Controls(np.concatenate(values)[:most]) if values and most > 1 else None


def without_values(
    points: Sequence[Point], index: np.ndarray, status: str, notes: Sequence[str]
) -> Rows:
    """Rows of the right shape for points that have no estimates."""
    structure = points[0].structure
    sums = {gauge: np.zeros((*shape, len(points), 2)) for gauge, shape in structure.shapes.items()}
    numbers = Numbers.stack([point.numbers for point in points], structure.settings.dtype)
    rows = summarise(points, index, numbers, sums, np.zeros(len(points))).rows
    for name in structure.metrics:
        rows.erase(name, slice(None))
    for name in ("replications", "warmup", "length"):
        rows.put(name, np.zeros(len(points), np.int64))
    rows.put("status", [status] * len(points))
    rows.put("note", notes)
    return rows


def unstable(points: Sequence[Point], index: np.ndarray, reasons: Mapping[int, str]) -> Rows:
    rows = without_values(points, index, UNSTABLE, [reasons[i] for i in index])
    add_theory(rows, points)
    return rows


def failure(error: Exception) -> str:
    """The note of a point whose arithmetic went wrong."""
    return (
        f"it could not be computed ({type(error).__name__}: {str(error)[:200]}); "
        "move its parameters a little"
    )
