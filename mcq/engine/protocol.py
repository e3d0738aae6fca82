"""What the driver asks of kernels and gauges. Every array has the lanes as its last axis."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

BLOCK = 32  # steps drawn at once; part of the results, since some gauges sample once a block
SEGMENTS = 8  # each stretch of a run is summed in this many parts, to show drift

# A kernel's own tree of arrays, of any form that JAX can flatten. Only that kernel looks inside.
State: TypeAlias = Any
Memory: TypeAlias = Any  # likewise, what a block gauge carries from one block to the next
Params = Mapping[str, Any]
Draws = Mapping[str, Array]
Observation = Mapping[str, Any]


class Kernel(Protocol):
    """A model's recursion. It is hashable (a frozen dataclass) and holds only structure.

    `step` returns the next state and named observations. What no metric reads is never computed.
    Three names mean something to the driver:

    - `count`: the customers (or slots, ...) that the step completed, if not always one.
    - `overflow`: true when a bounded buffer was too small. The point is rerun with more room.
    - `control`: rows of mean zero, used as control variates in place of the inputs' own.

    A single server's replications can be cut in time (see engine.pieces) if its class has a true
    `follows_lindley`. That promises: the first array of the state is the work; each step makes it
    max(work - `time`, 0) + `service`, both of which it observes, and settles one departure; and
    any other array of the state depends on the latest step alone.
    """

    def init(self, params: Params, draws: Draws) -> State:
        """The state at time zero. Leaves without a lane axis are not allowed, except scalars."""

    def step(self, params: Params, state: State, draws: Draws) -> tuple[State, Observation]: ...


@dataclass(frozen=True)
class StepGauge:
    """Something summed over every step. Equal gauges are computed once."""

    def term(self, observation: Observation) -> Any:
        raise NotImplementedError


class Scales(NamedTuple):
    """Per-lane hints for gauges that need a unit of time."""

    step: Any  # the mean time a step takes
    stay: Any  # a time that no customer's stay is expected to pass; grows with the room


class PointNumbers(NamedTuple):
    """All that a program traces. It holds one point's values, or arrays over points or lanes."""

    params: Params  # the model's own
    inputs: Mapping[str, Any]  # by input: what its samplers need
    scales: Scales
    unit: Any  # the number 1, whose type tells the driver the precision of the run
    means: Mapping[str, Any]  # by input: its laws' means, or NaN where they make no control variate


class Carry(NamedTuple):
    """What a lane keeps from one stretch to the next."""

    state: State
    memories: list[Memory]  # one for each block gauge


class Block(NamedTuple):
    """A block's observations, each with the steps as its first axis."""

    observed: Observation
    pick: Array  # a pseudo-random step for gauges that sample; it depends on the block alone
    scales: Scales


@dataclass(frozen=True)
class BlockGauge:
    """Something computed once a block. Equal gauges are computed once.

    Its memory is carried through the whole run. Its total is one float64 array that must be
    additive: the driver starts it at zero for each stretch and adds the stretches up.
    """

    @property
    def reads(self) -> tuple[str, ...]:
        """The observations it needs."""
        raise NotImplementedError

    @property
    def blocks_remembered(self) -> int | None:
        """How many earlier blocks can affect a block's total, if that is bounded.

        It is asked only where each step settles a departure. See engine.pieces.
        """
        return None

    def start(self, like: Observation, scales: Scales, chance: Array) -> tuple[Memory, Array]:
        """The first memory and a zero total. `like` is one step's observations, all zero;
        `chance` is a uniform variate a lane."""
        raise NotImplementedError

    def update(self, memory: Memory, total: Array, block: Block) -> tuple[Memory, Array]:
        raise NotImplementedError

    def update_where(
        self, active: Array, memory: Memory, total: Array, block: Block
    ) -> tuple[Memory, Array]:
        """`update` in the `active` lanes alone. Override it to spare a GPU copying a large total."""
        after = self.update(memory, total, block)
        return jax.tree.map(partial(jnp.where, active), after, (memory, total))

    def overflowed(self, total: Any) -> Any:
        """From a NumPy total (..., points, replications): which points need more room."""
        return False
