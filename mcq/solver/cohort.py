"""Points that advance in step. A cohort splits when its points' own data call for different
things, so that no point's result depends on the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcq.engine import devices
from mcq.engine.driver import Shape
from mcq.engine.lanes import Lanes, Report
from mcq.engine.numbers import Numbers
from mcq.engine.random import replication_keys
from mcq.engine.tiles import Machine
from mcq.solver.journal import Scribe
from mcq.solver.plan import Plan, round_up
from mcq.solver.structure import COUNT, OVERFLOW, STEPS, Point, Structure
from mcq.stats.gauges import any_by_point


@dataclass(frozen=True)
class Batch:
    """A unit of work: points of one structure and one plan."""

    points: Sequence[Point]
    index: np.ndarray  # in the grid
    plan: Plan
    width: int  # how many lanes the structure's tiles are shaped for
    share: bool = False  # whether a second compile, for shared draws, would pay

    @property
    def structure(self) -> Structure:
        return self.points[0].structure

    @property
    def cost(self) -> float:
        """The same for all its points, so that no point's limits depend on the others."""
        return round_up(self.points[0].cost)

    @property
    def work(self) -> float:
        return len(self.points) * self.plan.steps * self.cost

    def shape(self, machine: Machine, points: int) -> Shape:
        """The tile in which so many of its points advance together."""
        shape = machine.shape(self.structure.state_bytes, self.structure.lane_bytes, self.width)
        return devices.sharing(shape, points, self.plan.replications) if self.share else shape

    def compile(self, machine: Machine) -> None:
        """Compile what its first stretch will need."""
        numbers = Numbers.stack([self.points[0].numbers], self.structure.settings.dtype)
        machine.compile(self.structure.program, self.shape(machine, len(self.points)), numbers)


@dataclass(frozen=True)
class Cohort:
    """Lengths are per replication, in the model's units, with a value a point."""

    members: np.ndarray  # places in the batch
    lanes: Lanes
    pace: np.ndarray  # units per step, as last seen
    warmup: np.ndarray
    length: np.ndarray
    sums: dict[Any, np.ndarray] = field(default_factory=dict)  # since the warm-up
    segments: dict[Any, np.ndarray] = field(default_factory=dict)  # of the last stretch

    def take(self, which: np.ndarray) -> "Cohort":
        if which.all():
            return self
        at = np.flatnonzero(which)
        return Cohort(
            self.members[at],
            self.lanes.take(at),
            self.pace[at],
            self.warmup[at],
            self.length[at],
            *(
                {g: v.take(at, -2) for g, v in table.items()}
                for table in (self.sums, self.segments)
            ),
        )

    def split(self, by: np.ndarray) -> Iterator[tuple[Any, "Cohort"]]:
        """The part of the cohort at each distinct value of `by`."""
        for value in np.unique(by):
            yield value.item(), self.take(by == value)

    def discard(self) -> "Cohort":
        """Count all that was measured as warm-up."""
        return replace(self, warmup=self.warmup + self.length, length=0 * self.length, sums={})


class Pacer:
    """Advances the cohorts of a batch, and sets aside the points that overflow.

    `even` says that each step completes one of the model's units. With a `scribe`, long stretches
    are saved as they go, and saved ones are not run again.
    """

    def __init__(
        self, batch: Batch, machine: Machine, report: Report, scribe: Scribe | None = None
    ) -> None:
        self._batch, self.machine, self._report, self._scribe = batch, machine, report, scribe
        self.even = COUNT not in batch.structure.shapes
        self.overflowed: list[int] = []

    def start(self) -> Cohort:
        points, plan, settings = (
            self._batch.points,
            self._batch.plan,
            self._batch.structure.settings,
        )
        salts = [0 if settings.common_random_numbers else point.fingerprint for point in points]
        lanes = Lanes(
            self._batch.structure.program,
            Numbers.stack([point.numbers for point in points], settings.dtype),
            replication_keys(settings.seed, salts, plan.replications),
        )
        zeros = np.zeros(len(points))
        return Cohort(
            np.arange(len(points)), lanes, zeros + (1 if self.even else plan.pace), zeros, zeros
        )

    def steps(self, cohort: Cohort, steps: int, skip: int = 0) -> Iterator[Cohort]:
        """Measure so many steps. Yields the cohort, in one or more parts, but for what overflowed."""
        bookmark = None
        if self._scribe:
            points = [self._batch.points[member] for member in cohort.members]
            bookmark = self._scribe.bookmark(points, cohort.lanes, steps, skip)
            if np.ptp(bookmark.blocks):  # an earlier run had them in different batches
                for _, part in cohort.split(bookmark.blocks):
                    yield from self.steps(part, steps, skip)
                return
        shape = self._batch.shape(self.machine, len(cohort.members))
        lanes, found = self.machine.advance(
            cohort.lanes, shape, steps, skip, self._report, self._batch.cost, bookmark
        )
        counted = found.totals[STEPS if self.even else COUNT].mean(-1)
        sums = {
            gauge: cohort.sums[gauge] + value if cohort.sums else value
            for gauge, value in found.totals.items()
        }
        pace = np.maximum(counted / steps, cohort.pace / 16)
        cohort = Cohort(
            cohort.members,
            lanes,
            pace,
            cohort.warmup + skip,
            cohort.length + counted,
            sums,
            found.segments,
        )
        full = np.zeros(len(cohort.members), bool)
        if OVERFLOW in sums:
            full |= any_by_point(sums[OVERFLOW])
        for gauge in lanes.program.block_gauges:
            full |= gauge.overflowed(sums[gauge])
        self.overflowed += cohort.members[full].tolist()
        if not full.all():
            yield cohort.take(~full)

    def units(self, cohort: Cohort, units: Any, skip: int = 0) -> Iterator[Cohort]:
        """Measure about so many units, a number or one a point; exactly, if each step is one."""
        steps = np.ceil(units / cohort.pace).astype(np.int64)
        if not self.even:
            steps = np.array([round_up(max(count, 256), 6) for count in steps.tolist()])
        for count, part in cohort.split(steps):
            yield from self.steps(part, count, skip)

    def top_up(self, cohort: Cohort, length: float, tries: int = 4) -> Iterator[Cohort]:
        """Go on until the replications have measured `length` on average."""
        for short, part in cohort.split((cohort.length < length) & (tries > 0)):
            if not short:
                yield part
                continue
            for longer in self.units(part, (length - part.length) * 1.02):
                yield from self.top_up(longer, length, tries - 1)
