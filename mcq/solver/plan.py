"""The replications, warm-up and length that a point starts with. They depend on it alone."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mcq.engine.protocol import BLOCK, SEGMENTS
from mcq.errors import InputError
from mcq.solver.memory import relaxation_of
from mcq.solver.structure import Point, is_random

SHORTEST = BLOCK * SEGMENTS
WORK = 1 << 24  # steps per point, all replications together, unless relaxation needs more
MOST_WORK = 1 << 35  # what no default exceeds
MOST_TRANSIENT_STEPS = 10**10
_LENGTH_IN_RELAXATIONS = 32
_LONGEST_RELAXATION = 1e15
_SHORTEST_DEFAULT = 8 * SHORTEST
# Fewer replications leave the standard error itself uncertain; more spend too much on warm-ups.
_FEWEST_REPLICATIONS, _MOST_REPLICATIONS = 128, 512
_MOST_STATE_BYTES = 48 << 20  # per point; a run holds several copies
_REPLICATIONS_AT_A_GIVEN_LENGTH = 1024
_FEWEST_TRANSIENT_REPLICATIONS, _MOST_TRANSIENT_REPLICATIONS = 256, 8192
_TRANSIENT_BYTES = 128 << 20  # the sums of one point, unless the fewest replications need more


@dataclass(frozen=True)
class Plan:
    """`warmup` and `length` count the model's units, of which a step completes about `pace`."""

    replications: int
    warmup: int
    length: int
    pace: float
    hinted: bool = True  # the warm-up comes from a relaxation time that the model gave
    capped: bool = False  # the relaxation time called for more than `MOST_WORK`
    doubted: bool = False  # the model has doubts about this run

    @property
    def hopeless(self) -> bool:
        """Whether the point will end `not_converged`, so that more work would be wasted."""
        return self.capped or self.doubted

    @property
    def steps(self) -> float:
        return self.replications * (self.warmup + self.length) / self.pace


def round_up(value: float, digits: int = 2) -> int:
    """Up to `digits` binary digits, so that similar points get equal plans and share tiles."""
    whole = max(math.ceil(value), 1)
    spare = max(whole.bit_length() - digits, 0)
    return -(-whole >> spare) << spare


def plan(point: Point) -> Plan:
    settings = point.structure.settings
    found = _transient(point) if settings.transient else _steady(point)
    return replace(found, doubted=True) if any(point.model.doubts(settings)) else found


def foreseen_doubts(point: Point, plan: Plan) -> list[str]:
    """Why a point will end `not_converged` under this plan, whatever its data show."""
    model = point.model
    if plan.doubted:
        return list(model.doubts(point.structure.settings))
    if not plan.capped:
        return []
    return [
        f"it takes about {relaxation_of(model) or 0:.1e} {model.unit} to forget the start, "
        "too many for a default run; set `warmup` and `length`, or lower the load"
    ]


def _replications(work: float, wanted_length: float, given_length: int | None) -> int:
    """How many replications `work` units pay for, as a power of two."""
    if given_length is None:
        affordable = round_up(work / 2 / max(wanted_length, 1), 1)
        return min(max(affordable, _FEWEST_REPLICATIONS), _MOST_REPLICATIONS)
    replications = _REPLICATIONS_AT_A_GIVEN_LENGTH
    while replications > _FEWEST_REPLICATIONS and replications * given_length > 4 * work:
        replications //= 2
    return replications


def _fitting(point: Point, replications: int) -> int:
    """Fewer, where the state of a large system would take too much memory."""
    size = point.structure.state_bytes
    while replications > _FEWEST_REPLICATIONS and replications * size > _MOST_STATE_BYTES:
        replications //= 2
    return replications


def _steady(point: Point) -> Plan:
    model, settings = point.model, point.structure.settings
    if not settings.steady:  # the excursions have a run of their own
        return Plan(2, 0, SHORTEST, 1.0)
    shortest = max((m.shortest_run for m in point.structure.metrics.values()), default=0)
    pace = 2 ** (round(2 * math.log2(model.pace())) / 2)
    cost = max(point.cost / 2, 1) / pace
    hint = relaxation_of(model)
    relaxation = min(hint or 0, _LONGEST_RELAXATION)
    work = WORK / cost
    wanted = max(_LENGTH_IN_RELAXATIONS * relaxation, shortest)
    replications = settings.replications or _fitting(
        point, _replications(work, wanted, settings.length)
    )
    most = MOST_WORK / cost / replications
    length = settings.length or round_up(
        max(min(max(wanted, work / replications), most), _SHORTEST_DEFAULT)
    )
    if settings.budget is not None:
        length = max(min(length, settings.budget // replications), 1)
    capped = settings.length is None and most < _LENGTH_IN_RELAXATIONS * relaxation / 4
    if settings.warmup != "auto":
        return Plan(replications, settings.warmup, length, pace, capped=capped)
    # After k relaxation times, the bias is about exp(-k) sqrt(replications * relaxation / length)
    # / 4 standard errors. This k leaves a two-hundredth of one, so a hint may be well off.
    needed = relaxation * (4 + math.log1p(math.sqrt(replications * relaxation / length)))
    warmup = round_up(max(min(needed, most / 2), SHORTEST * pace))
    return Plan(replications, warmup, length, pace, hint is not None, capped or needed > most)


def _transient(point: Point) -> Plan:
    """`length` counts the steps that will probably take a replication to the run's end."""
    model, settings = point.model, point.structure.settings
    steps = settings.end / model.step_time() + sum(settings.initial or ())
    # A part of a period may be far busier than the whole, or far quieter.
    end = np.array(settings.end)
    steps = max(steps + sum(own.expected(end) - end / own.mean for own in model.processes()), 0)
    if steps > MOST_TRANSIENT_STEPS:
        raise InputError(
            f"reaching {settings.end:g} takes {steps:.1e} steps, over the limit of "
            f"{MOST_TRANSIENT_STEPS:.0e}; ask for earlier times.",
            "run.times" if settings.horizon is None else "run.horizon",
        )
    affordable = 4 * WORK / max(steps, 1) / max(point.cost / 2, 1)
    replications = min(
        max(round_up(affordable, 1), _FEWEST_TRANSIENT_REPLICATIONS), _MOST_TRANSIENT_REPLICATIONS
    )
    if settings.horizon is not None:
        fitting = round_up(_TRANSIENT_BYTES / 2 / point.structure.lane_bytes, 1)
        replications = min(replications, max(fitting, _FEWEST_REPLICATIONS))
        replications = replications if is_random(point.structure) else 2
    replications = _fitting(point, replications)
    return Plan(settings.replications or replications, 0, round_up(steps + BLOCK, 3), 1.0)
