"""One trial of a search: how long to run it, and what its estimates say of the target."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from mcq.results.table import estimate_cells
from mcq.schema.settings import Settings
from mcq.search.bracket import MOST_TRIALS, Outcome, Verdict
from mcq.search.question import Requirement
from mcq.solver.plan import SHORTEST, plan, round_up
from mcq.solver.rows import OK, UNSTABLE, Rows
from mcq.solver.structure import Point
from mcq.stats.estimate import CONFIDENCE, t_quantile

_USUAL_EFFORT = 2  # that of a default run
_GROWTH = 4  # of the work from one effort to the next, which halves an interval
_REPLICATIONS = 64  # few, because each needs a warm-up of its own
_MOST_TRANSIENT_REPLICATIONS = 1 << 18
_FEWEST_RELAXATIONS = 4  # in a run's length
# In steps of M/M/1, or as long: what a first trial may take, and any trial without a `budget`.
_FIRST_WORK, _MOST_WORK = 1 << 29, 1 << 33
_RARE_BOUND = 1e-4  # a target below this is left to the rare-event estimators
_FIRST_PRECISION, _FINEST_PRECISION = 0.4, 0.0125  # of their trials
_FIRST_RARE_WORK = 1 << 26
_RARE_FREEDOM = 31  # they have as few as 32 independent groups
_DOUBT = 4  # a run that has not converged must be this many times as far from the target


class Size(NamedTuple):
    """The settings by which a trial differs from others."""

    changes: tuple[tuple[str, Any], ...] = ()
    cut_short: bool = False  # it cannot afford to forget its start
    exhausted: bool = False  # it takes the whole budget
    by_precision: bool = False  # it runs to a precision, and so may use rare-event estimators


def rare_bound(
    point: Point, requirements: Sequence[Requirement], names: Mapping[str, Any]
) -> float | None:
    """The least bound of the target, if it is a probability that calls for a rare-event estimator."""
    settings, metrics = point.structure.settings, point.structure.metrics
    bounds = [bound.at(names) for metric, _, bound in requirements if metrics[metric].rare]
    small = [bound for bound in bounds if 0 < bound < _RARE_BOUND]
    if not small or settings.transient or not settings.variance_reduction:
        return None
    hints = point.model.rare_events()
    return min(small) if hints.splits or hints.walk else None


def rare_size(bound: float, effort: int, budget: int | None) -> Size:
    """Each effort halves the interval. A value far below the `bound` need not be made precise."""
    precision = max(_FIRST_PRECISION / 2**effort, _FINEST_PRECISION)
    # The estimators size themselves by their budget, so a small one makes a first look cheap.
    whole_budget = budget or _MOST_WORK
    allowed = min(_FIRST_RARE_WORK * _GROWTH**effort, whole_budget)
    changes = {"precision": precision, "tolerance": precision * bound, "budget": allowed}
    exhausted = precision == _FINEST_PRECISION and allowed == whole_budget
    return Size(tuple(changes.items()), exhausted=exhausted, by_precision=True)


def size_of(point: Point, effort: int, budget: int | None) -> Size:
    """`budget` is the most units for one trial, all replications together."""
    settings, usual = point.structure.settings, plan(point)
    scale = float(_GROWTH) ** (effort - _USUAL_EFFORT)
    units_a_step = usual.pace / point.cost
    whole_budget = budget or _MOST_WORK * units_a_step
    if settings.transient:
        most = min(_MOST_TRANSIENT_REPLICATIONS, max(whole_budget / usual.length, _REPLICATIONS))
        count = max(min(usual.replications * scale, most), _REPLICATIONS)
        return Size((("replications", round_up(count, 1)),), exhausted=count >= most)
    replications = settings.replications or _REPLICATIONS
    allowed = min(_FIRST_WORK * _GROWTH**effort * units_a_step, whole_budget) / replications
    least = max(
        SHORTEST,
        _FEWEST_RELAXATIONS * (point.model.relaxation() or 0),
        *(metric.shortest_run for metric in point.structure.metrics.values()),
    )
    wanted = max(least, usual.length * usual.replications / replications * scale)
    changes = {"replications": replications, "length": round_up(min(wanted, allowed))}
    own = replace(point.structure, settings=settings.model_copy(update=changes))
    cut_short = max(least, plan(replace(point, structure=own)).warmup) > allowed
    if cut_short:
        changes["warmup"] = changes["length"] = round_up(allowed / 2)
    exhausted = (cut_short or wanted >= allowed) and allowed >= whole_budget / replications
    return Size(tuple(changes.items()), cut_short, exhausted or usual.doubted)


def settings_for(settings: Settings, size: Size, seed: int) -> Settings:
    return settings.model_copy(update={**dict(size.changes), "seed": seed})


def judge(
    row: Rows, size: Size, requirements: Sequence[Requirement], names: Mapping[str, Any]
) -> Outcome:
    """What one point's estimates say. No verdict is wrong but by its share of the 5%."""
    status = row.columns["status"][0]
    if status == UNSTABLE:
        return Outcome(Verdict.FAILS, -math.inf, exhausted=True)
    trusted = status == OK and not size.cut_short
    freedom = max(int(row.columns["replications"][0]) - 1, 1)
    freedom = min(freedom, _RARE_FREEDOM) if size.by_precision else freedom
    chance = (1 - CONFIDENCE) / MOST_TRIALS / len(requirements)
    reach = t_quantile(freedom, 1 - chance) / t_quantile(freedom) * (1 if trusted else _DOUBT)
    verdicts, slacks = set(), []
    for metric, at_most, expression in requirements:
        value, low, high = (row.columns[metric + end].item() for end in ("", "_low", "_high"))
        if math.isnan(value):  # an infinite mean, or a point that failed
            return Outcome(Verdict.FAILS, -math.inf, trusted=False, exhausted=True)
        bound = expression.at(names)
        slacks.append((bound - value if at_most else value - bound) / (abs(bound) or 1))
        half = high - value if bound > value else value - low
        if abs(bound - value) < reach * half:
            verdicts.add(Verdict.UNDECIDED)
        else:
            verdicts.add(Verdict.MEETS if slacks[-1] >= 0 else Verdict.FAILS)
    verdict = next(v for v in (Verdict.FAILS, Verdict.UNDECIDED, Verdict.MEETS) if v in verdicts)
    # Such a run that has not converged on the whole budget would not do so with a finer precision.
    spent = size.by_precision and not trusted and dict(size.changes)["budget"] >= _MOST_WORK
    return Outcome(verdict, min(slacks), trusted, size.exhausted or spent)


def evidence(row: Rows, requirements: Sequence[Requirement]) -> str:
    """The estimates that a verdict rests on, in words."""
    if row.columns["status"][0] == UNSTABLE:
        return UNSTABLE
    parts = []
    for metric in dict.fromkeys(requirement.metric for requirement in requirements):
        numbers = (row.columns[metric + end].item() for end in ("", "_low", "_high", "_se"))
        value, interval = estimate_cells(*numbers)
        shown = f"{value} {interval}" if interval.startswith("±") else f"{value} [{interval}]"
        parts.append(f"{metric} {'has no estimate' if value == '-' else shown}")
    return ", ".join(parts)
