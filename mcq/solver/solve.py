"""Takes a batch through warm-up, measurement and stopping."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mcq.engine.protocol import BLOCK
from mcq.engine.tiles import Machine
from mcq.solver import summary
from mcq.solver.cohort import Batch, Cohort, Pacer
from mcq.solver.plan import MOST_WORK, round_up
from mcq.solver.rows import NOT_CONVERGED, OVERFLOW, Rows, join
from mcq.solver.structure import Structures
from mcq.stats import drift
from mcq.stats.gauges import total
from mcq.stats.stopping import shortfall

MOST_ROOM = 4**6
DEFAULT_BUDGET = 1 << 34  # steps of M/M/1, or as long
# The correlation allowed between neighbouring eighths of a warm-up. With a model's own
# relaxation time the data only veto; without, they must show about twenty time constants.
_MEMORY = {True: 0.6, False: 0.25}
_REMEASUREMENTS = 3
_LONGEST_GROWTH = 16


def solve(
    batch: Batch, machine: Machine, report: Callable[[float], None] = lambda work: None
) -> Rows:
    """The finished rows of a batch. `report` is told of the lane-steps as they are done."""
    pacer = Pacer(batch, machine, report)
    parts = list(_Run(batch, pacer).rows())
    structures = Structures(batch.structure.settings)
    for member in pacer.overflowed:
        point, index = batch.points[member], batch.index[[member]]
        if point.room < MOST_ROOM:
            roomier = structures.point(point.model, 4 * point.room)
            again = replace(batch, points=[roomier], index=index, share=False)
            parts.append(solve(again, machine))
        else:
            note = "a buffer overflowed at its largest size; lower the load or bound the queue"
            parts.append(summary.without_values([point], index, OVERFLOW, [note]))
            summary.add_theory(parts[-1], [point])
    return join(parts)


class _Run:
    def __init__(self, batch: Batch, pacer: Pacer) -> None:
        self.batch, self.pacer, self.plan = batch, pacer, batch.plan
        self.structure, self.settings = batch.structure, batch.structure.settings
        self.problems: dict[int, str] = {}

    def rows(self) -> Iterator[Rows]:
        first = self.pacer.start()
        if self.settings.times is not None:
            for cohort in self._reach(first, self.plan.length, max(self.settings.times)):
                yield self._finish(cohort, self._estimates(cohort))
            return
        auto = self.settings.warmup == "auto"
        for warm, skip in self._settle(first, self.plan.warmup) if auto else self._warm(first):
            # A warm-up that the data lengthened shows that the run must be longer too.
            wanted = np.where(auto & (warm.warmup > 2 * self.plan.warmup), 4 * warm.warmup, 0)
            lengths = np.array([self._length(value) for value in wanted])
            for length, part in warm.split(lengths):
                for cohort in self._measure(part, length, skip, _REMEASUREMENTS * auto):
                    yield from self._refine(cohort)

    def _length(self, wanted: float) -> int:
        if self.settings.length or self.settings.budget:
            return self.plan.length
        most = MOST_WORK / self.batch.cost * self.plan.pace / self.plan.replications
        return max(self.plan.length, round_up(min(wanted, most)))

    def _flag(self, cohort: Cohort, problem: str) -> None:
        for member in cohort.members.tolist():
            self.problems.setdefault(member, problem)

    def _warm(self, cohort: Cohort) -> Iterator[tuple[Cohort, int]]:
        """The user's own warm-up. What does not fill a block is skipped by the next stretch."""
        skip = self.plan.warmup % BLOCK if self.pacer.even else 0
        if self.plan.warmup == skip:
            yield cohort, skip
            return
        for part in self.pacer.units(cohort, self.plan.warmup - skip):
            for warm in self.pacer.top_up(part, self.plan.warmup - skip):
                yield warm.discard(), skip

    def _settle(self, cohort: Cohort, units: int) -> Iterator[tuple[Cohort, int]]:
        """Warm up in doubling stretches, until one shows that the start is forgotten."""
        if self.plan.hinted:
            last = self.plan.capped or units >= 32 * self.plan.warmup
        else:
            last = (
                units * self.plan.replications * self.batch.cost / self.plan.pace > MOST_WORK / 32
            )
        for part in self.pacer.units(cohort, units):
            again = drift.unsettled(
                self.structure.monitors, part.segments, _MEMORY[self.plan.hinted]
            )
            again |= part.warmup + part.length < 0.7 * self.plan.warmup
            for unsettled, piece in part.discard().split(again):
                if unsettled and not last:
                    yield from self._settle(piece, 2 * units)
                    continue
                if unsettled:
                    self._flag(
                        piece,
                        "the start was not forgotten in the longest automatic "
                        "warm-up; check that the model is stable, or set `warmup` and `length`",
                    )
                yield piece, 0

    def _measure(self, cohort: Cohort, length: int, skip: int, retries: int) -> Iterator[Cohort]:
        for part in self.pacer.units(cohort, length, skip):
            drifting = drift.drifts(self.structure.monitors, part.segments)
            hopeless = np.isin(part.members, list(self.problems)) | self.plan.capped | (not retries)
            verdicts = np.where(drifting, np.where(hopeless, "flag", "retry"), "keep")
            for verdict, piece in part.split(verdicts):
                if verdict == "retry":
                    longer = self._length(2 * length)
                    yield from self._measure(piece.discard(), longer, 0, retries - 1)
                    continue
                if verdict == "flag":
                    self._flag(piece, f"the run still drifts; {self._remedy()}")
                yield from self.pacer.top_up(piece, length)

    def _remedy(self) -> str:
        if self.settings.warmup != "auto":
            return f'raise `warmup` from {self.settings.warmup}, or set it to "auto"'
        return "set a longer `warmup` and `length`"

    def _refine(self, cohort: Cohort) -> Iterator[Rows]:
        """With `precision`, go on from the carried state until it is reached or the budget spent."""
        rows = self._estimates(cohort)
        if self.settings.precision is None:
            yield self._finish(cohort, rows)
            return
        budget = self.settings.budget or DEFAULT_BUDGET / self.batch.cost * self.plan.pace
        allowed = budget // self.plan.replications / np.maximum(cohort.length, 1)
        factors = {
            name: shortfall(
                metric,
                [rows.columns[name + end] for end in ("", "_low", "_high")],
                self.settings.precision,
                self.settings.tolerance,
            )
            for name, metric in self.structure.metrics.items()
        }
        needs = np.array([np.zeros(len(allowed)), *factors.values()])
        if self.settings.budget is None:  # what is far out of reach is not worth the attempt
            needs = np.where(needs > 4 * allowed, 0, needs)
        need = needs.max(axis=0)
        going = (need > 1) & (allowed > 1.01)
        for i in np.flatnonzero(~going).tolist():
            if missed := {name: factor[i] for name, factor in factors.items() if factor[i] > 1}:
                enough = max(missed.values()) * cohort.length[i] * self.plan.replications
                note = (
                    f"precision {self.settings.precision:g} was not reached on {', '.join(missed)} "
                    f"within the budget of {budget:.2g} {self.batch.points[0].model.unit}; "
                    f"raise `budget` to about {1.2 * enough:.1e}, or set a `tolerance`"
                )
                summary.add_note(rows, i, note, NOT_CONVERGED)
        if not going.all():
            yield self._finish(cohort.take(~going), rows.take(~going))
        if going.any():
            growth = np.clip(1.15 * need, 1.25, _LONGEST_GROWTH) - 1
            extra = np.array([round_up(value, 3) for value in growth * cohort.length])
            extra = np.minimum(extra, np.round((allowed - 1) * cohort.length))
            for longer in self.pacer.units(cohort.take(going), extra[going]):
                yield from self._refine(longer)

    def _reach(
        self, cohort: Cohort, steps: int, horizon: float, tries: int = 64
    ) -> Iterator[Cohort]:
        """A transient run: go on until every replication's clock has passed the last time."""
        for part in self.pacer.steps(cohort, -(-steps // BLOCK) * BLOCK):
            late = np.zeros(len(part.members), bool)
            for gauge in self.structure.program.block_gauges:
                clock = part.sums[total(gauge.reads[1])].min(-1).reshape(-1, len(late)).min(0)
                late |= clock <= horizon * (1 + 1e-6)
            for behind, piece in part.split(late):
                done = piece.lanes.blocks * BLOCK
                if behind and tries and done < 1024 * self.plan.length:
                    yield from self._reach(piece, done // 4 + BLOCK, horizon, tries - 1)
                    continue
                if behind:
                    self._flag(
                        piece,
                        f"some replications never reached time {horizon:g}; ask for earlier `times`",
                    )
                yield piece

    def _estimates(self, cohort: Cohort) -> Rows:
        points = [self.batch.points[member] for member in cohort.members]
        index = self.batch.index[cohort.members]
        rows = summary.estimates(points, index, cohort.lanes.numbers, cohort.sums, cohort.length)
        if self.settings.times is None:
            summary.mark_too_short(rows, self.structure)
            summary.mark_heavy_tails(rows, points)
        return rows

    def _finish(self, cohort: Cohort, rows: Rows) -> Rows:
        points = [self.batch.points[member] for member in cohort.members]
        unit = points[0].model.unit
        rows.put("replications", np.full(len(points), self.plan.replications, np.int64))
        rows.put(
            "warmup",
            cohort.warmup.round().astype(np.int64),
            long_name=f"{unit} discarded per replication",
        )
        rows.put(
            "length",
            cohort.length.round().astype(np.int64),
            long_name=f"{unit} measured per replication",
        )
        for i, (member, point) in enumerate(zip(cohort.members.tolist(), points, strict=True)):
            problem = self.problems.get(member)
            if self.plan.capped:
                problem = (
                    f"it takes about {point.model.relaxation() or 0:.1e} {unit} to forget the start, "
                    "too many for a default run; set `warmup` and `length`, or lower the load"
                )
            if problem:
                summary.add_note(rows, i, problem, NOT_CONVERGED)
        summary.add_theory(rows, points)
        return rows
