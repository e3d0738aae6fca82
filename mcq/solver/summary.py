"""Turns the sums of some points into rows: estimates, intervals, theory and notes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mcq.engine.driver import RAW
from mcq.engine.inputs import Laws, Table
from mcq.engine.numbers import Numbers
from mcq.models.base import Model, Theory
from mcq.schema.settings import Settings
from mcq.solver.rows import NOT_CONVERGED, OK, UNSTABLE, Rows
from mcq.solver.structure import CONTROL, STEPS, Point, Structure
from mcq.stats.estimate import REPLICATIONS_PER_CONTROL, Controls, estimate, interval
from mcq.stats.metric import Sums

ESTIMATE_SUFFIXES = ("", "_se", "_low", "_high", "_replications")


def estimates(
    points: Sequence[Point], index: np.ndarray, numbers: Numbers, sums: Sums, length: np.ndarray
) -> Rows:
    """`length` is what each point measured per replication."""
    structure = points[0].structure
    settings = structure.settings
    params = {
        name: value.values if isinstance(value, Table) else value[..., None]
        for name, value in {**numbers.tree.params, "step": numbers.tree.scales.step}.items()
        if isinstance(value, Table | np.ndarray)
    }
    controls = _controls(structure, numbers, sums)
    replications = sums[STEPS].shape[-1]
    rows = Rows(index)
    for name, metric in structure.metrics.items():
        found = estimate(metric, sums, params, settings.variance_reduction, controls)
        trials = np.full(len(points), float(replications))
        if metric.rare and settings.times is None:
            # Rare events come in bursts, of about the root of the relaxation time.
            bursts = np.sqrt([max(point.model.relaxation() or 1, 1) for point in points])
            trials *= np.maximum(length * np.minimum(metric.samples_per_unit, 1 / bursts), 1)
        low, high = interval(metric, found, trials)
        dims = (*metric.dims, *metric.axes)
        rows.coords.update({dim: list(values) for dim, values in metric.axes.items()})
        rows.put(name, np.moveaxis(found.value, -1, 0), dims, long_name=metric.about or name)
        for suffix, values in (("se", found.se), ("low", low), ("high", high)):
            rows.put(f"{name}_{suffix}", np.moveaxis(values, -1, 0), dims)
        names = found.estimator.reshape(-1, len(points)).T
        rows.put(f"{name}_estimator", ["; ".join(sorted(set(own))) for own in names.tolist()])
        if settings.keep_replications:
            values = found.value[..., None] + found.deviations
            rows.put(f"{name}_replications", np.moveaxis(values, -2, 0), (*dims, "replication"))
    rows.put("status", [OK] * len(points))
    rows.put("note", [""] * len(points))
    return rows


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
    rows = estimates(points, index, numbers, sums, np.zeros(len(points)))
    for name in structure.metrics:
        _erase(rows, name, slice(None))
    for name in ("replications", "warmup", "length"):
        rows.put(name, np.zeros(len(points), np.int64))
    rows.put("status", [status] * len(points))
    rows.put("note", notes)
    return rows


def _erase(rows: Rows, name: str, where: Any) -> None:
    for suffix in ESTIMATE_SUFFIXES:
        if name + suffix in rows.columns:
            rows.columns[name + suffix][where] = math.nan
    rows.columns[f"{name}_estimator"][where] = ""


def add_note(rows: Rows, i: int, note: str, status: str | None = None) -> None:
    notes = rows.columns["note"]
    notes[i] = f"{notes[i]}; {note}" if notes[i] else note
    if status and rows.columns["status"][i] == OK:
        rows.columns["status"][i] = status


def mark_too_short(rows: Rows, structure: Structure) -> None:
    for name, metric in structure.metrics.items():
        if metric.shortest_run:
            gaps = np.isnan(rows.columns[name]).reshape(len(rows.index), -1).any(axis=1)
            for i in np.flatnonzero(gaps).tolist():
                add_note(
                    rows,
                    i,
                    f"the run is too short for part of {name}, which is NaN; "
                    f"make `length` at least {metric.shortest_run:,} departures",
                )


def mark_heavy_tails(rows: Rows, points: Sequence[Point]) -> None:
    """An infinite mean is never reported as a number, and an infinite variance is pointed out."""
    for i, point in enumerate(points):
        tails = point.model.heavy_tails(point.structure.metrics)
        if names := [name for name, what in tails.items() if what == "mean"]:
            for name in names:
                _erase(rows, name, i)
            add_note(
                rows,
                i,
                f"a heavy tail makes the true {', '.join(names)} infinite, so there is no estimate; "
                "ask for quantiles, or use a lighter tail",
                NOT_CONVERGED,
            )
        if names := [name for name, what in tails.items() if what == "variance"]:
            add_note(
                rows,
                i,
                f"a heavy tail leaves the estimate of {', '.join(names)} without a finite "
                "variance, so its interval is too narrow; quantiles are safer",
            )


def predictions(model: Model, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
    """The theory that holds for this model in this run."""
    if settings.times is not None:
        return model.transient_theory(settings, wanted)
    if model.instability() is not None and not model.theory_when_unstable:
        return ()
    return model.theory(settings, wanted)


def add_theory(rows: Rows, points: Sequence[Point]) -> None:
    structure = points[0].structure
    wanted = frozenset(structure.metrics)
    methods: dict[str, set[str]] = {}
    for i, point in enumerate(points):
        try:
            for found in predictions(point.model, structure.settings, wanted):
                if isinstance(found, str):
                    add_note(rows, i, found)
                elif found.metric in wanted:
                    _store(rows, i, found, methods)
        except ArithmeticError as error:  # a solver that fails must not cost the simulation
            add_note(rows, i, f"some theory is left out: {error}")
    for name, used in methods.items():
        rows.attrs[name] = {"method": "; ".join(sorted(used))}


def _store(rows: Rows, i: int, found: Theory, methods: dict[str, set[str]]) -> None:
    name = f"{found.metric}_{'exact' if found.is_exact else 'approx'}"
    if name not in rows.columns:
        rows.put(name, np.full_like(rows.columns[found.metric], math.nan), rows.dims[found.metric])
    rows.columns[name][i] = found.value
    methods.setdefault(name, set()).add(found.method)


def unstable(points: Sequence[Point], index: np.ndarray, reasons: Mapping[int, str]) -> Rows:
    rows = without_values(points, index, UNSTABLE, [reasons[i] for i in index])
    add_theory(rows, points)
    return rows
