"""What is known before a run, and should be said first."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from mcq.engine.devices import cores
from mcq.schema.grid import describe
from mcq.solver.cohort import Batch
from mcq.solver.doubts import heavy_tails, infinite_means
from mcq.solver.journal import Journal
from mcq.solver.plan import foreseen_doubts
from mcq.solver.structure import Point
from mcq.solver.theory import NUMERICAL_FAULTS
from mcq.sweep.definition import Definition
from mcq.sweep.progress import Notice, duration

STEPS_A_CORE_SECOND = 5e8  # of M/M/1 with the usual metrics, on a recent CPU
_LONG_SECONDS = 60
_NAMED_POINTS = 3


class _Finding(NamedTuple):
    point: int
    text: str


def notices(
    definition: Definition, points: Sequence[Point], batches: Sequence[Batch]
) -> list[Notice]:
    """The points that will not converge, that will take minutes, or that repeat another."""
    kinds = (
        (_doomed(batches), True),
        (_slow(batches), False),
        (_repeated(definition, points), True),
    )
    notices = []
    for findings, about_results in kinds:
        found = sorted(findings)
        for point, text in found[:_NAMED_POINTS]:
            place = f"at {describe(definition.grid.point(point))}, " if definition.grid.axes else ""
            notices.append(Notice(f"{place}{text}.", about_results))
        if (more := len(found) - _NAMED_POINTS) > 0:
            notices.append(Notice(f"the same holds for {more:,} more.", about_results))
    return notices


def resumed(batches: Sequence[Batch], journal: Journal | None) -> Iterator[Notice]:
    saved = journal.fingerprints() if journal else set()
    if count := sum(point.fingerprint in saved for batch in batches for point in batch.points):
        yield Notice(f"an earlier run saved part of {count:,} point{'s' * (count > 1)}.", False)


def _doomed(batches: Sequence[Batch]) -> Iterator[_Finding]:
    for batch in batches:
        for i, point in zip(batch.index.tolist(), batch.points, strict=True):
            with suppress(*NUMERICAL_FAULTS):  # the run meets it again, and marks the point
                if reasons := _reasons(point, batch):
                    yield _Finding(i, f"the point will end not_converged: {'; '.join(reasons)}")


def _reasons(point: Point, batch: Batch) -> list[str]:
    reasons = foreseen_doubts(point, batch.plan)
    if batch.structure.settings.times is None:
        tails = heavy_tails(point)
        if infinite := [name for name, what in tails.items() if what == "mean"]:
            reasons.append(infinite_means(infinite))
    return reasons


def _slow(batches: Sequence[Batch]) -> Iterator[_Finding]:
    speed = STEPS_A_CORE_SECOND * cores()
    for batch in batches:
        if (seconds := batch.work / len(batch.points) / speed) > _LONG_SECONDS:
            text = f"the point alone will take about {duration(seconds)} on {cores()} cores"
            yield from (_Finding(i, text) for i in batch.index.tolist())


def _repeated(definition: Definition, points: Sequence[Point]) -> Iterator[_Finding]:
    if definition.settings.common_random_numbers:
        return
    alike = defaultdict(list)
    for i, point in enumerate(points):
        alike[point.fingerprint].append(i)
    for first, *others in alike.values():
        for i in others:
            yield _Finding(
                i,
                f"the model is the same as at {describe(definition.grid.point(first))}, so the "
                "streams and results are too, although common_random_numbers is false; use "
                "another `seed` for an independent run",
            )
