"""What passes between the machine and those who run its tiles.

A *lane* is one replication of one point. A *stretch* is the steps that the solver asks for at
once, and the machine takes it in *legs* of a few seconds each.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from mcq.engine.driver import Advanced, Program, Shape
from mcq.engine.numbers import Numbers
from mcq.engine.protocol import SEGMENTS, BlockGauge, Carry, StepGauge

Report = Callable[[float], None]  # is told of lane-steps as they are done


@dataclass(frozen=True)
class Lanes:
    """Replications of some points, all at the same step. Arrays end in (points, replications)."""

    program: Program
    numbers: Numbers
    keys: np.ndarray
    carry: Any = None  # a Carry, once they have started
    blocks: int = 0  # done so far

    def take(self, points: np.ndarray) -> "Lanes":
        carry = jax.tree.map(lambda leaf: leaf.take(points, -2), self.carry)
        return replace(self, numbers=self.numbers.take(points), keys=self.keys[points], carry=carry)


class Stretch(NamedTuple):
    """What the gauges gathered over some steps."""

    segments: dict[StepGauge, np.ndarray]  # (SEGMENTS, ..., points, replications)
    totals: dict[StepGauge | BlockGauge, np.ndarray]  # (..., points, replications)


class Leg(NamedTuple):
    """Blocks for some lanes to run. `lanes.blocks` is not read: `bounds` says where they are."""

    lanes: Lanes
    shape: Shape
    # The blocks at which the segments begin, and the last ends: (SEGMENTS + 1,), or, where the
    # lanes are at different blocks, (SEGMENTS + 1, points, replications).
    bounds: np.ndarray
    window: np.ndarray  # the first step that the step gauges count, and the first that they do not
    cost: float  # of a step, relative to one of M/M/1

    @property
    def own_bounds(self) -> np.ndarray:
        """The bounds with an entry for each lane."""
        bounds = self.bounds[:, None, None] if self.bounds.ndim == 1 else self.bounds
        return np.broadcast_to(bounds, (SEGMENTS + 1, *self.lanes.keys.shape))

    def take(self, points: np.ndarray) -> "Leg":
        bounds = self.bounds if self.bounds.ndim == 1 else self.bounds[:, points]
        return self._replace(lanes=self.lanes.take(points), bounds=bounds)

    def flat(self) -> "Leg":
        """The same, with each lane as a point of its own."""
        points, replications = self.lanes.keys.shape
        column = partial(regrouped, shape=(points * replications, 1))
        lanes = Lanes(
            self.lanes.program,
            self.lanes.numbers.take(np.arange(points).repeat(replications)),
            column(self.lanes.keys),
            column(self.lanes.carry),
        )
        bounds = self.bounds if self.bounds.ndim == 1 else column(self.bounds)
        return self._replace(lanes=lanes, bounds=bounds)


class Runner(Protocol):
    """Takes lanes through a leg: on threads, on GPUs or on a cluster's workers."""

    def run(self, leg: Leg, report: Report) -> Advanced:
        """NumPy arrays that end in (points, replications)."""


def regrouped(tree: Any, shape: Sequence[int]) -> Any:
    """Arrays that end in (points, replications), with `shape` in place of those two axes."""
    return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-2], *shape), tree)


def followed_by(earlier: Advanced | None, later: Advanced) -> Advanced:
    """The outcome of two runs of the same lanes, one after the other."""
    if earlier is None:
        return later
    sums, totals = jax.tree.map(np.add, earlier[1:], later[1:])
    return Advanced(later.carry, sums, totals)


def carry_of(leg: Leg, lanes: np.ndarray, like: Carry) -> Carry:
    """The carry of some lanes, numbered point by point; zeros if they have not started."""
    if leg.lanes.carry is None:
        return jax.tree.map(lambda a: np.zeros((*a.shape[:-1], len(lanes)), a.dtype), like)
    return jax.tree.map(
        lambda leaf: leaf.take(lanes, -1), regrouped(leg.lanes.carry, [leg.lanes.keys.size])
    )
