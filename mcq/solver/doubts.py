"""What a run has not seen: reasons to widen an interval, to run longer, or to withhold `ok`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mcq.engine.inputs import laws_of
from mcq.models.base import Infinite, Model
from mcq.models.parts.clock import parts_of
from mcq.schema.settings import Settings
from mcq.solver.memory import relaxation_of
from mcq.solver.moments import Tail, resting_on_second_moment
from mcq.solver.rows import NOT_CONVERGED, Rows
from mcq.solver.structure import Point
from mcq.stats.intervals import UNSEEN_EVENTS

_WANTED_EVENTS = 100  # a run goes on to so many, where that is affordable
_ENOUGH_EVENTS = 40  # from here it is left alone
_FEWEST_EVENTS = 12  # below this no interval can be trusted
_GROWTH_TO_MEET_A_TAIL = 4
_USUAL_LEVELS = 64
_CUSTOMERS_PER_UNSEEN_TIME = 3  # a long service's queue outlasts it


class Doubt(NamedTuple):
    """Running `growth` times as long may settle it. If it stays, its `note` withholds `ok`."""

    row: int
    growth: float
    note: str | None
    metric: str = ""  # the one whose few events it is about


def few_events(rows: Rows, events: Mapping[str, np.ndarray], settings: Settings) -> Iterator[Doubt]:
    """`events` has, by metric, the number that each value rests on, with the points first."""
    remedy = (
        "use {} times as many `replications`"
        if settings.transient
        else "make `length` {} times as long"
    )
    for name, counts in events.items():
        counts = np.where(np.isnan(rows.columns[name]), np.inf, counts)
        if (quantiles := "quantile" in rows.dims[name]) and counts.min() < UNSEEN_EVENTS:
            rows.columns[f"{name}_high"][counts < UNSEEN_EVENTS] = np.inf
        fewest = np.fmin.reduce(counts.reshape(len(counts), -1), axis=1)
        for i in np.flatnonzero(fewest < _ENOUGH_EVENTS).tolist():
            growth = _WANTED_EVENTS / max(fewest[i], 1e-9)
            note = (
                f"{name} rests on about {fewest[i]:.2g} independent "
                f"{'samples beyond the quantile' if quantiles else 'events'}, too few for an "
                f"interval; " + remedy.format(f"{float(f'{growth:.1g}'):,.0f}")
            )
            yield Doubt(i, growth, note if fewest[i] < _FEWEST_EVENTS else None, name)


def unseen_tail(rows: Rows, i: int, point: Point, tail: Tail) -> Iterator[Doubt]:
    """Widen the intervals by what was not drawn of a law, and doubt them if that is much."""
    metrics = point.structure.metrics
    resting = resting_on_second_moment(point.model, tail.law, metrics)
    already_noted = point.model.heavy_tails(metrics)
    doubted = []
    for name, metric in metrics.items():
        value, se, high = (rows.columns[name + end][i] for end in ("", "_se", "_high"))
        if name in resting:
            # Such a metric grows at most in proportion to the second moment.
            unseen, missed = value * max(1 / tail.second.share - 1, 0), tail.second.missed
        elif metric.rare:
            unseen, missed = _CUSTOMERS_PER_UNSEEN_TIME * tail.unseen_time, False
        else:
            queue = (
                max(point.model.levels() or _USUAL_LEVELS, metric.rarity) if metric.reduce else 1
            )
            unseen = np.abs(value) * queue * tail.unseen_time * (not tail.input.startswith("arriv"))
            missed = bool((unseen > 4 * se).any())
        rows.columns[f"{name}_high"][i] = np.minimum(high + unseen, metric.bounds[1])
        if (missed or tail.first.missed) and name not in already_noted:
            doubted.append(name)
    if doubted:
        which, drawn = ("mean", tail.first) if tail.first.missed else ("second moment", tail.second)
        note = (
            f"the run has drawn too little of the long tail of `{tail.input}` for "
            f"{', '.join(doubted)}: its {which} came to {drawn.share:.0%} ± {2 * drawn.error:.0%} "
            "of the law's; set a far longer `length`"
        )
        yield Doubt(i, _GROWTH_TO_MEET_A_TAIL, note)


def trials(point: Point, length: float, samples_per_unit: float = 1) -> float:
    """The independent chances that one replication had to show a rare event."""
    model, settings = point.model, point.structure.settings
    if settings.transient:
        return 1
    if settings.by_time is not None:  # each part comes once a period
        return max(length / model.pace() * model.step_time() / parts_of(model, settings).end, 1)
    # Rare events come in bursts, of about the root of the relaxation time.
    burst = math.sqrt(max(relaxation_of(model) or 1, 1))
    return max(length * min(samples_per_unit, 1 / burst), 1)


def _unseen_mean(point: Point, name: str, length: float, replications: int) -> float:
    """What events too rare to be seen may add to a mean: their chance, times a very long stay."""
    is_time = any(word in name for word in ("wait", "response", "period"))
    size = point.model.longest_stay() / (1 if is_time else point.model.step_time())
    return UNSEEN_EVENTS * size / (replications * trials(point, length))


def widen_quiet_parts(
    rows: Rows,
    points: Sequence[Point],
    events: Mapping[str, np.ndarray],
    length: np.ndarray,
    replications: int,
) -> None:
    """A day has quiet hours in which hardly anybody waits, however long the run.

    If other parts rest on enough events, those get a wide interval, and `events` stops counting them.
    """
    for name, counts in events.items():
        few = counts < _ENOUGH_EVENTS
        supported = ~few & (rows.columns[name] > 0)
        for i in np.flatnonzero(supported.reshape(len(few), -1).any(1)).tolist():
            low, high = (rows.columns[name + end][i] for end in ("_low", "_high"))
            unsure = counts[i] < _FEWEST_EVENTS
            if "quantile" in rows.dims[name]:
                low[unsure], high[unsure] = 0, np.inf
            else:
                high[unsure] += _unseen_mean(points[i], name, length[i], replications)
            counts[i][few[i]] = np.inf


def bound_zeros(rows: Rows, points: Sequence[Point], length: np.ndarray) -> None:
    """Give a mean that was never positive an upper bound, unless it is known to be zero."""
    settings = points[0].structure.settings
    for name, metric in points[0].structure.metrics.items():
        if metric.rare or metric.bounds != (0, math.inf) or "quantile" in metric.axes:
            continue
        high = rows.columns[f"{name}_high"]
        unseen = (high == 0) & (rows.columns.get(f"{name}_exact", np.nan) != 0)
        for i in np.flatnonzero(unseen.reshape(len(high), -1).any(1)).tolist():
            bound = _unseen_mean(points[i], name, length[i], rows.columns["replications"][i])
            high[i] = np.where(unseen[i], bound, high[i])
            if (
                settings.precision is not None
                and bound > (settings.tolerance or 0)
                and not rows.columns[name][i].any()
            ):
                note = (
                    f"{name} was never above 0, so precision {settings.precision:g} was not "
                    "reached on it; set a `tolerance`"
                )
                rows.add_note(i, note, NOT_CONVERGED)


def mark_too_short(rows: Rows, points: Sequence[Point]) -> None:
    for name, metric in points[0].structure.metrics.items():
        if metric.shortest_run:
            gaps = np.isnan(rows.columns[name]).reshape(len(rows.index), -1).any(axis=1)
            for i in np.flatnonzero(gaps).tolist():
                rows.add_note(
                    i,
                    f"the run is too short for part of {name}, which is NaN; "
                    f"make `length` at least {metric.shortest_run:,} departures",
                )


def heavy_tails(point: Point) -> Mapping[str, Infinite]:
    """Within a finite time, a mean needs no more than the laws' own means."""
    model, metrics = point.model, point.structure.metrics
    if not point.structure.settings.transient:
        return model.heavy_tails(metrics)
    means = [name for name in ("wait", "response") if name in metrics]
    endless = any(
        law.mean == math.inf
        for name, each in model.inputs().items()
        if name != "arrival"
        for law in laws_of(each)
    )
    return dict.fromkeys(means, "mean") if endless else Model.heavy_tails(model, means)


def mark_heavy_tails(rows: Rows, points: Sequence[Point]) -> None:
    """An infinite mean is never reported as a number, and an infinite variance is pointed out."""
    for i, point in enumerate(points):
        tails = heavy_tails(point)
        if names := [name for name, what in tails.items() if what == "mean"]:
            for name in names:
                rows.erase(name, i)
            rows.add_note(i, infinite_means(names), NOT_CONVERGED)
        if names := [name for name, what in tails.items() if what == "variance"]:
            rows.add_note(
                i,
                f"a heavy tail leaves the estimate of {', '.join(names)} without a finite "
                "variance, so its interval is too narrow; quantiles are safer",
            )


def infinite_means(names: Sequence[str]) -> str:
    return (
        f"a heavy tail makes the true {', '.join(names)} infinite, so there is no estimate; "
        "ask for quantiles, or use a lighter tail"
    )
