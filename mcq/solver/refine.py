"""Decides whether a measured point is finished, must run longer, or needs finer bins."""

import math
from collections.abc import Iterator

import numpy as np

from mcq.schema.settings import MAX_REPLICATIONS
from mcq.solver import doubts, summary, theory
from mcq.solver.cohort import Batch, Cohort, Pacer
from mcq.solver.plan import WORK, foreseen_doubts, round_up
from mcq.solver.rare.takeover import Takeover
from mcq.solver.rows import NOT_CONVERGED, Rows
from mcq.solver.structure import Point, is_random
from mcq.stats.stopping import allowed_error, shortfall

DEFAULT_BUDGET = 1 << 34  # steps of M/M/1, or as long
_WORK_ON_A_DOUBT = 16 * WORK  # what a point may take unasked, to meet more of its rare events
_OUT_OF_REACH = 4  # times the default budget: not worth the attempt
_OVERSHOOT = 1.15  # so that one more stretch is usually enough
_SHORTEST_GROWTH, _LONGEST_GROWTH = 1.25, 16
_MOST_FINENESS = 6  # 2,048 bins an octave
_MOST_SUMS_BYTES = 1 << 30
_BINS_SHARE = 0.5  # of an error; past it, the bins are what stands in the way


class Refinement:
    """Some points must start again. By place in the batch, `too_coarse` says how often a point's
    bins must be halved, and `too_few` how many replications it needs to reach its horizon with."""

    def __init__(self, batch: Batch, pacer: Pacer, problems: dict[int, str]) -> None:
        self.batch, self.pacer, self.plan, self.problems = batch, pacer, batch.plan, problems
        self.structure, self.settings = batch.structure, batch.structure.settings
        self.too_coarse: dict[int, int] = {}
        self.too_few: dict[int, int] = {}
        self._takeovers: dict[int, Takeover] = {}

    def rows(self, cohort: Cohort) -> Iterator[Rows]:
        """Go on from the carried state until nothing calls for more, or the budget is spent."""
        points, index = self._points(cohort), self.batch.index[cohort.members]
        found = summary.summarise(points, index, cohort.lanes.numbers, cohort.sums, cohort.length)
        if self.settings.times is not None:
            yield self._finish(cohort, found.rows)
            return
        doubts.mark_too_short(found.rows, points)
        doubts.mark_heavy_tails(found.rows, points)
        affordable = self._budget() // self.plan.replications / np.maximum(cohort.length, 1)
        if self.settings.horizon is not None:
            affordable = np.minimum(affordable, self._room_for_replications())
        found, taken = self._with_rare_events(cohort, found)
        missed = self._shortfalls(found.rows, taken)
        halvings, stuck = self._bins(found)
        need = self._growth(missed, found.doubts, affordable)
        rerun = halvings > 0
        going = (need > 1) & (affordable > 1.01) & ~rerun & ~stuck
        done = ~going & ~rerun
        self.too_coarse.update(
            zip(cohort.members[rerun].tolist(), halvings[rerun].tolist(), strict=True)
        )
        for doubt in found.doubts:
            if doubt.note:
                found.rows.add_note(doubt.row, doubt.note, NOT_CONVERGED)
        for i in np.flatnonzero(done).tolist():
            if own := {name: factor[i] for name, factor in missed.items() if factor[i] > 1}:
                note = self._imprecise(own, cohort.length[i], stuck[i])
                found.rows.add_note(i, note, NOT_CONVERGED)
        if done.any():
            yield self._finish(cohort.take(done), found.rows.take(done))
        if going.any() and self.settings.horizon is not None:
            growth = np.minimum(np.maximum(_OVERSHOOT * need, 2), affordable)
            for member, factor in zip(cohort.members[going].tolist(), growth[going], strict=True):
                self.too_few[member] = math.ceil(factor * self.plan.replications)
        elif going.any():
            growth = np.clip(_OVERSHOOT * need, _SHORTEST_GROWTH, _LONGEST_GROWTH) - 1
            extra = np.array([round_up(value, 3) for value in growth * cohort.length])
            extra = np.minimum(extra, np.round((affordable - 1) * cohort.length))
            for longer in self.pacer.units(cohort.take(going), extra[going]):
                yield from self.rows(longer)

    def _with_rare_events(
        self, cohort: Cohort, found: summary.Summary
    ) -> tuple[summary.Summary, dict[str, np.ndarray]]:
        """Also returns, by metric, which values have another estimator, and need no longer run."""
        taken = {
            name: np.zeros(found.rows.columns[name].shape, bool) for name in self.structure.metrics
        }
        sought = self.settings.precision is not None or self.settings.reach is not None
        if not sought or self.settings.transient or self.settings.timed or self.plan.hopeless:
            return found, taken
        for i, member in enumerate(cohort.members.tolist()):
            if member not in self._takeovers:
                work = cohort.length[i] * self.plan.replications * self.batch.cost / self.plan.pace
                self._takeovers[member] = Takeover(
                    self.batch.points[member], found.rows, i, work, self.pacer.machine
                )
            self._takeovers[member].put(found.rows, i)
            for name, mask in taken.items():
                mask[i : i + 1].flat[self._takeovers[member].taken(name)] = True
        kept = [d for d in found.doubts if not (d.metric and taken[d.metric][d.row].any())]
        errors = {name: np.where(taken[name], 0, error) for name, error in found.bin_errors.items()}
        return found._replace(doubts=kept, bin_errors=errors), taken

    def _points(self, cohort: Cohort) -> list[Point]:
        return [self.batch.points[member] for member in cohort.members]

    def _budget(self) -> float:
        """The most units that a point may measure, all replications together."""
        if self.settings.length or (self.plan.hopeless and self.settings.precision is None):
            return 0
        work = _WORK_ON_A_DOUBT if self.settings.precision is None else DEFAULT_BUDGET
        return self.settings.budget or work / self.batch.cost * self.plan.pace

    def _room_for_replications(self) -> float:
        """The factor by which their number may grow."""
        if self.settings.replications and self.settings.precision is None:
            return 1
        fitting = _MOST_SUMS_BYTES / 2 / self.structure.lane_bytes
        return min(fitting, MAX_REPLICATIONS) // 1 / self.plan.replications

    def _shortfalls(self, rows: Rows, taken: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """By metric, the factor by which each point's length must grow to reach `precision`."""
        if self.settings.precision is None:
            return {}
        return {
            name: shortfall(
                metric,
                [
                    np.where(taken[name], 0, rows.columns[name + end])
                    for end in ("", "_low", "_high")
                ],
                self.settings.precision,
                self.settings.tolerance,
            )
            for name, metric in self.structure.metrics.items()
        }

    def _growth(
        self, missed: dict[str, np.ndarray], doubted: list[doubts.Doubt], affordable: np.ndarray
    ) -> np.ndarray:
        """The largest growth that anything calls for, and that is worth the attempt."""
        needs = np.array([np.zeros(len(affordable)), *missed.values()])
        if self.settings.budget is None:
            needs = np.where(needs > _OUT_OF_REACH * affordable, 0, needs)
        need = needs.max(axis=0)
        for doubt in doubted:
            if doubt.growth <= _OUT_OF_REACH * affordable[doubt.row]:
                need[doubt.row] = max(need[doubt.row], doubt.growth)
        return need

    def _bins(self, found: summary.Summary) -> tuple[np.ndarray, np.ndarray]:
        """How often each point's bins must be halved, and where even the finest will not do."""
        count = len(found.rows.index)
        excess = np.zeros(count)  # the bins' error, over what `precision` allows
        for name, error in found.bin_errors.items():
            metric = self.structure.metrics[name]
            if self.settings.precision is None or metric.finer(1) == metric:
                continue
            value, se = found.rows.columns[name], found.rows.columns[f"{name}_se"]
            allowed = allowed_error(metric, value, self.settings.precision, self.settings.tolerance)
            with np.errstate(all="ignore"):
                ratio = np.where((error > _BINS_SHARE * se) & (value > 0), 2 * error / allowed, 0)
            excess = np.maximum(excess, ratio.reshape(count, -1).max(1))
        size = 2 * self.structure.lane_bytes * self.plan.replications
        most = min(
            _MOST_FINENESS - self.batch.points[0].fineness,
            math.floor(math.log2(_MOST_SUMS_BYTES / size)),
        )
        wanted = np.ceil(np.log2(np.maximum(excess / _BINS_SHARE, 1)))
        halvings = wanted.clip(0, max(most, 0)).astype(int)
        return halvings, (halvings == 0) & (excess > 1)

    def _imprecise(self, missed: dict[str, float], length: float, by_bins: bool) -> str:
        problem = f"precision {self.settings.precision:g} was not reached on {', '.join(missed)}"
        if by_bins:
            return f"{problem}, even with the finest bins; ask for less, or set a `tolerance`"
        if (
            self.settings.horizon is not None
            and max(missed.values()) > self._room_for_replications()
        ):
            return f"{problem} with as many replications as fit; ask for less, or set a `tolerance`"
        enough = max(missed.values()) * length * self.plan.replications
        return (
            f"{problem} within the budget of {self._budget():.2g} {self.batch.points[0].model.unit}; "
            f"raise `budget` to about {1.2 * enough:.1e}, or set a `tolerance`"
        )

    def _finish(self, cohort: Cohort, rows: Rows) -> Rows:
        points = self._points(cohort)
        unit = points[0].model.unit
        rows.put("replications", np.full(len(points), self.plan.replications, np.int64))
        for name, units, use in (
            ("warmup", cohort.warmup, "discarded"),
            ("length", cohort.length, "measured"),
        ):
            rows.put(
                name, units.round().astype(np.int64), long_name=f"{unit} {use} per replication"
            )
        for i, (member, point) in enumerate(zip(cohort.members.tolist(), points, strict=True)):
            found = [self.problems[member]] if member in self.problems else []
            for problem in foreseen_doubts(point, self.plan) or found:
                rows.add_note(i, problem, NOT_CONVERGED)
            if member in self._takeovers:
                self._takeovers[member].add_notes(rows, i)
        theory.add_theory(rows, points)
        if self.settings.times is None and is_random(self.structure):
            doubts.bound_zeros(rows, points, cohort.length)
        theory.flag_contradictions(rows, points)
        theory.add_notes_on_laws(rows, points)
        return rows
