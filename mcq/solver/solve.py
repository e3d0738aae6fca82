"""Takes a batch from its plan to its rows, running a point again where that is needed."""

from dataclasses import replace

from mcq.engine.lanes import Report
from mcq.engine.tiles import Machine
from mcq.errors import InputError
from mcq.solver import summary
from mcq.solver.cohort import Batch, Pacer
from mcq.solver.journal import Journal, Scribe
from mcq.solver.measure import Measurement
from mcq.solver.refine import Refinement
from mcq.solver.rows import FAILED, OVERFLOW, Rows, join
from mcq.solver.structure import Structures
from mcq.solver.theory import NUMERICAL_FAULTS, add_theory

_ROOM_GROWTH = 4
MOST_ROOM = _ROOM_GROWTH**6


def solve(
    batch: Batch,
    machine: Machine,
    report: Report = lambda work: None,
    journal: Journal | None = None,
) -> Rows:
    """The finished rows of a batch.

    A point whose arithmetic fails gets the status `failed`, and the others are kept.

    Args:
        batch: the points and their plan.
        machine: runs the steps.
        report: is told of the lane-steps as they are done.
        journal: keeps long stretches as they go, and may hold some from an earlier run.
    """
    return _solve_or_fail(batch, machine, report, Scribe(journal) if journal else None)


def _solve_or_fail(batch: Batch, machine: Machine, report: Report, scribe: Scribe | None) -> Rows:
    try:
        return _solve(batch, machine, report, scribe)
    except InputError:
        raise
    except NUMERICAL_FAULTS as error:
        if len(batch.points) > 1:
            singles = (_alone(batch, i) for i in range(len(batch.points)))
            return join([_solve_or_fail(one, machine, report, scribe) for one in singles])
        return summary.without_values(batch.points, batch.index, FAILED, [summary.failure(error)])


def _solve(batch: Batch, machine: Machine, report: Report, scribe: Scribe | None) -> Rows:
    pacer = Pacer(batch, machine, report, scribe)
    measurement = Measurement(batch, pacer)
    refinement = Refinement(batch, pacer, measurement.problems)
    parts = [rows for cohort in measurement.cohorts() for rows in refinement.rows(cohort)]
    structures = Structures(batch.structure.settings)

    def again(member: int, more_room: int = 1, halvings: int = 0) -> Rows:
        old = batch.points[member]
        point = structures.point(old.model, old.room * more_room, old.fineness + halvings)
        return _solve_or_fail(
            replace(_alone(batch, member), points=[point]), machine, report, scribe
        )

    for member in pacer.overflowed:
        if batch.points[member].room < MOST_ROOM:
            parts.append(again(member, more_room=_ROOM_GROWTH))
        else:
            parts.append(_overflowed(_alone(batch, member)))
    parts += [again(member, halvings=count) for member, count in refinement.too_coarse.items()]
    for member, count in refinement.too_few.items():
        wider = replace(_alone(batch, member), plan=replace(batch.plan, replications=count))
        parts.append(_solve_or_fail(wider, machine, report, scribe))
    return join(parts)


def _alone(batch: Batch, member: int) -> Batch:
    return replace(batch, points=[batch.points[member]], index=batch.index[[member]], share=False)


def _overflowed(batch: Batch) -> Rows:
    note = "a buffer overflowed at its largest size; lower the load or bound the queue"
    rows = summary.without_values(batch.points, batch.index, OVERFLOW, [note])
    add_theory(rows, batch.points)
    return rows
