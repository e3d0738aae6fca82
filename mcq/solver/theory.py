"""Sets theory beside the estimates, and flags an estimate that contradicts it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from mcq.distributions import Distribution
from mcq.models.base import Model, Theory, exact
from mcq.schema.settings import Settings
from mcq.schema.spec import Spec
from mcq.solver.rows import NOT_CONVERGED, Rows
from mcq.solver.structure import Point
from mcq.stats.estimate import t_quantile
from mcq.stats.hitting import HITTING

# What goes wrong at one point and not at its neighbours. NumPy's LinAlgError is a ValueError.
NUMERICAL_FAULTS = (ArithmeticError, ValueError, IndexError)
_FALSE_ALARMS = 1e-7  # per point, so that even a sweep of a million points seldom has one
_SOLVER_ERROR = 1e-6  # relative; what variates in float32 and numerical theory may be off by
_INVERSION_ERROR = 1e-7  # absolute, in a probability
_PHASE_UNITS = 64  # without randomness, a mean is off by a part of one period over the length


def predictions(model: Model, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
    """The theory that holds for this model in this run."""
    if HITTING in wanted and settings.reach and (chances := model.rare_events().exact_hitting):
        yield exact(HITTING, chances(settings.reach), "first passage in the Markov chain")
    if wanted != {HITTING}:
        yield from _of_the_model(model, settings, wanted)


def _of_the_model(
    model: Model, settings: Settings, wanted: frozenset[str]
) -> Iterable[Theory | str]:
    if (
        not settings.transient
        and model.instability() is not None
        and not model.theory_when_unstable
    ):
        return ()
    processes = model.processes()
    if settings.timed or (settings.transient and (processes or any(model.periods()))):
        return model.timed_theory(settings, wanted)
    if settings.transient:
        return model.transient_theory(settings, wanted)
    return (model.process_theory if processes else model.theory)(settings, wanted)


def add_theory(rows: Rows, points: Sequence[Point]) -> None:
    structure = points[0].structure
    wanted = frozenset(structure.metrics)
    methods: dict[str, set[str]] = {}
    for i, point in enumerate(points):
        try:
            for found in predictions(point.model, structure.settings, wanted):
                if isinstance(found, str):
                    rows.add_note(i, found)
                elif found.metric in wanted:
                    _store(rows, i, found, methods)
        except NUMERICAL_FAULTS as error:  # a solver that fails must not cost the simulation
            rows.add_note(i, f"some theory is left out: {error}")
    for name, used in methods.items():
        rows.attrs[name] = {"method": "; ".join(sorted(used))}


def _store(rows: Rows, i: int, found: Theory, methods: dict[str, set[str]]) -> None:
    name = f"{found.metric}_{'exact' if found.is_exact else 'approx'}"
    if name not in rows.columns:
        rows.put(name, np.full_like(rows.columns[found.metric], math.nan), rows.dims[found.metric])
    rows.columns[name][i] = found.value
    methods.setdefault(name, set()).add(found.method)


def flag_contradictions(rows: Rows, points: Sequence[Point]) -> None:
    """The last guard: an estimate far from an exact value is not `ok`. No value changes."""
    metrics = points[0].structure.metrics
    names = [name for name in metrics if f"{name}_exact" in rows.columns]
    if not names:
        return
    freedom = rows.columns["replications"] - 1
    comparisons = sum(_by_point(np.isfinite(rows.columns[f"{n}_exact"])).sum(1) for n in names)
    limit = t_quantile(freedom, 1 - _FALSE_ALARMS / 2 / np.maximum(comparisons, 1))
    reach = (limit / t_quantile(freedom))[:, None]  # in half-widths of the interval
    for name in names:
        value, low, high, truth = (
            _by_point(rows.columns[name + end]) for end in ("", "_low", "_high", "_exact")
        )
        half = np.where(truth > value, high - value, value - low)
        half = np.maximum(half, 2 * _by_point(rows.columns[f"{name}_se"]))
        clockwork = half <= _SOLVER_ERROR * np.abs(value)
        relative = _SOLVER_ERROR + clockwork * _PHASE_UNITS / rows.columns["length"][:, None].clip(
            1
        )
        absolute: Any = _INVERSION_ERROR * (metrics[name].rare or metrics[name].floor > 0)
        if points[0].structure.settings.precision is not None or name == HITTING:
            absolute = np.minimum(absolute, np.where(value > 0, value, np.inf))  # a factor of two
        with np.errstate(invalid="ignore"):
            far = np.abs(value - truth) > reach * half + relative * np.abs(truth) + absolute
        for i in np.flatnonzero(far.any(1) & (rows.columns["note"] == "")).tolist():
            j = far[i].argmax()
            rows.add_note(
                i,
                f"{name} is {value[i, j]:.6g}, too far from its exact value {truth[i, j]:.6g} for "
                "chance, so do not use its interval; try a longer `warmup` and `length`",
                NOT_CONVERGED,
            )


def _by_point(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1)


def add_notes_on_laws(rows: Rows, points: Sequence[Point]) -> None:
    for i, point in enumerate(points):
        for note in dict.fromkeys(_notes(point.model)):
            rows.add_note(i, note)


def _notes(part: object) -> Iterator[str]:
    if isinstance(part, Distribution):
        yield from part.notes()
    if isinstance(part, Spec):
        part = tuple(vars(part).values())
    if isinstance(part, tuple):
        for item in part:
            if isinstance(item, Spec) or (
                isinstance(item, tuple) and item and isinstance(item[0], Spec)
            ):
                yield from _notes(item)
