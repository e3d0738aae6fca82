"""Takes a cohort through its warm-up and its first measurement, or to the end of a transient run."""

from collections.abc import Iterator

import numpy as np

from mcq.engine.protocol import BLOCK
from mcq.solver.cohort import Batch, Cohort, Pacer
from mcq.solver.memory import forgets
from mcq.solver.plan import MOST_WORK, round_up
from mcq.stats import drift
from mcq.stats.gauges import any_by_point, total
from mcq.stats.timed_gauges import Beyond, Outstanding

# The correlation allowed between neighbouring eighths of a warm-up. With a model's own
# relaxation time the data only veto; without, they must show about twenty time constants.
_CORRELATION_WITH_HINT, _CORRELATION_WITHOUT_HINT = 0.6, 0.25
_REMEASUREMENTS = 3
_LONGEST_WARMUP_IN_PLANS = 32  # where the model's relaxation time gave the plan
_WARMUP_SHARE_OF_MOST_WORK = 1 / 32  # where nothing did
_LEAST_SHARE_OF_WARMUP = 0.7  # of the planned one, when steps complete fewer units than expected
_LENGTH_IN_WARMUPS = 4
_LONGEST_TRANSIENT_IN_PLANS = 1024
_LONGEST_TRANSIENT_WORK = MOST_WORK / 4


class Measurement:
    """`problems` says, by place in the batch, why a point's measurement cannot be trusted."""

    def __init__(self, batch: Batch, pacer: Pacer) -> None:
        self.batch, self.pacer, self.plan = batch, pacer, batch.plan
        self.structure, self.settings = batch.structure, batch.structure.settings
        self.problems: dict[int, str] = {}

    def cohorts(self) -> Iterator[Cohort]:
        """Every point that did not overflow, measured for its planned length."""
        first = self.pacer.start()
        if self.settings.transient:
            yield from self._reach(first, self.plan.length)
            return
        auto = self.settings.warmup == "auto" and self.settings.steady
        for warm, skip in self._settle(first, self.plan.warmup) if auto else self._warm(first):
            # A warm-up that the data lengthened shows that the run must be longer too.
            lengthened = auto & (warm.warmup > 2 * self.plan.warmup)
            wanted = np.where(lengthened, _LENGTH_IN_WARMUPS * warm.warmup, 0)
            lengths = np.array([self._length(value) for value in wanted])
            for length, part in warm.split(lengths):
                yield from self._measure(part, length, skip, _REMEASUREMENTS * auto)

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
            last = self.plan.hopeless or units >= _LONGEST_WARMUP_IN_PLANS * self.plan.warmup
        else:
            work = units * self.plan.replications * self.batch.cost / self.plan.pace
            last = work > _WARMUP_SHARE_OF_MOST_WORK * MOST_WORK
        correlation = _CORRELATION_WITH_HINT if self.plan.hinted else _CORRELATION_WITHOUT_HINT
        for part in self.pacer.units(cohort, units):
            forgetful = [forgets(self.batch.points[member].model) for member in part.members]
            allowed = np.where(forgetful, correlation, np.inf)
            again = drift.unsettled(self.structure.monitors, part.segments, allowed)
            again |= part.warmup + part.length < _LEAST_SHARE_OF_WARMUP * self.plan.warmup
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
            hopeless = (
                np.isin(part.members, list(self.problems)) | self.plan.hopeless | (not retries)
            )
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

    def _reach(self, cohort: Cohort, steps: int, tries: int = 64) -> Iterator[Cohort]:
        """A transient run: go on until every replication has reported all up to the run's end."""
        for part in self.pacer.steps(cohort, -(-steps // BLOCK) * BLOCK):
            for behind, piece in part.split(self._behind(part)):
                done = piece.lanes.blocks * BLOCK
                if behind and tries and done < self._most_steps():
                    yield from self._reach(piece, done // 4 + BLOCK, tries - 1)
                    continue
                if behind:
                    self._flag(piece, self._unfinished())
                yield piece

    def _behind(self, cohort: Cohort) -> np.ndarray:
        program = self.structure.program
        if self.settings.horizon is not None:
            late = [cohort.sums[g] == 0 for g in program.step_gauges if isinstance(g, Beyond)]
            late += [cohort.sums[g] > 0 for g in program.step_gauges if isinstance(g, Outstanding)]
        else:
            end = self.settings.end * (1 + 1e-6)
            late = [cohort.sums[total(gauge.reads[1])] <= end for gauge in program.block_gauges]
        return np.any([any_by_point(each) for each in late], axis=0)

    def _most_steps(self) -> float:
        """A short run may take many times its plan; a long one must not take for ever."""
        affordable = _LONGEST_TRANSIENT_WORK / self.batch.cost / self.plan.replications
        return np.clip(
            affordable, 16 * self.plan.length, _LONGEST_TRANSIENT_IN_PLANS * self.plan.length
        )

    def _unfinished(self) -> str:
        if self.settings.horizon is None:
            return f"some replications never reached time {self.settings.end:g}; ask for earlier `times`"
        return (
            f"some customers who arrived before time {self.settings.horizon:g} had not left long "
            "after it, and are left out; lower the load"
        )
