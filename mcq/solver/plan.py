"""The replications, warm-up and length that a point starts with. They depend on it alone."""

import math
from dataclasses import dataclass

from mcq.engine.protocol import BLOCK, SEGMENTS
from mcq.errors import InputError
from mcq.solver.structure import Point

SHORTEST = BLOCK * SEGMENTS
WORK = 1 << 24  # steps per point, all replications together, unless relaxation needs more
MOST_WORK = 1 << 35  # what no default exceeds
MOST_TRANSIENT_STEPS = 10**10
_LENGTH_IN_RELAXATIONS = 32


@dataclass(frozen=True)
class Plan:
    """`warmup` and `length` count the model's units, of which a step completes about `pace`."""

    replications: int
    warmup: int
    length: int
    pace: float
    hinted: bool = True  # the warm-up comes from a relaxation time that the model gave
    capped: bool = False  # the relaxation time called for more than `MOST_WORK`

    @property
    def steps(self) -> float:
        return self.replications * (self.warmup + self.length) / self.pace


def round_up(value: float, digits: int = 2) -> int:
    """Up to `digits` binary digits, so that similar points get equal plans and share tiles."""
    whole = max(math.ceil(value), 1)
    spare = max(whole.bit_length() - digits, 0)
    return -(-whole >> spare) << spare


def plan(point: Point) -> Plan:
    model, settings = point.model, point.structure.settings
    if settings.times is not None:
        return _transient(point, max(settings.times))
    shortest = max((m.shortest_run for m in point.structure.metrics.values()), default=0)
    pace = 2 ** (round(2 * math.log2(model.pace())) / 2)
    cost = max(point.cost / 2, 1) / pace
    hint = model.relaxation()
    relaxation = min(hint or 0, 1e15)
    work = WORK / cost
    wanted = max(_LENGTH_IN_RELAXATIONS * relaxation, shortest)
    replications = settings.replications
    if replications is None:
        replications = (
            1024 if settings.length else min(max(round_up(work / 2 / max(wanted, 1), 1), 128), 512)
        )
        while settings.length and replications > 128 and replications * settings.length > 4 * work:
            replications //= 2
    most = MOST_WORK / cost / replications
    length = settings.length or round_up(
        max(min(max(wanted, work / replications), most), 8 * SHORTEST)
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


def _transient(point: Point, horizon: float) -> Plan:
    model, settings = point.model, point.structure.settings
    steps = horizon / model.step_time() + sum(settings.initial or ())
    if steps > MOST_TRANSIENT_STEPS:
        raise InputError(
            f"reaching {horizon:g} takes {steps:.1e} steps, over the limit of "
            f"{MOST_TRANSIENT_STEPS:.0e}; ask for earlier times.",
            "run.times",
        )
    affordable = 4 * WORK / max(steps, 1) / max(point.cost / 2, 1)
    replications = settings.replications or min(max(round_up(affordable, 1), 256), 8192)
    return Plan(replications, 0, round_up(steps + BLOCK, 3), 1.0)
