"""One call to a GPU: a fixed number of blocks, so that the device never waits for the host.

Each lane has a position and bounds of its own, and rests once it reaches the next of them. So
points with different plans, and the pieces of one replication, can share a tile.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine import loops
from mcq.engine.driver import Advanced, Program, Shape, sampled_step
from mcq.engine.gpu.step import Step, Take, best_step, plain_step
from mcq.engine.protocol import BLOCK, SEGMENTS, Block, Carry, Memory, PointNumbers

_OPERATIONS_WRITTEN_OUT = 4000  # in a round of the loop; compile time grows faster than this
# With more rows of state than this, XLA splits a long round, and passes much through memory.
_ROWS_IN_LONG_ROUNDS, _LONG_ROUND, _SHORT_ROUND = 2, 16, 8
_ROUNDS_OF_SHORT_LOOPS = 2


class Orders(NamedTuple):
    """What stays the same from call to call. Arrays end in the lanes."""

    numbers: PointNumbers
    keys: Any
    bounds: Any  # (SEGMENTS + 1, lanes): the blocks at which the segments begin, and the last ends
    window: Any  # (2, lanes): the first step that step gauges count, and the first they do not


class Flight(NamedTuple):
    """What stays on the device from call to call."""

    position: Any  # each lane's next block
    gathered: Advanced
    spoilt: Any  # whether a short loop ran out of rounds; see engine.loops


class _Running(NamedTuple):
    """What passes through the loop of one call. `state` and `sums` are in the step's own form."""

    state: Any
    sums: Any
    memories: list[Memory]
    totals: list[Array]
    spoilt: Array


def outline(program: Program, shape: Shape, numbers: PointNumbers) -> tuple[Orders, Flight]:
    """The shapes and types of a call's arguments."""

    def rows(*shape_: int, dtype: Any = np.int64) -> Any:
        return jax.ShapeDtypeStruct((*shape_, shape.lanes), dtype)

    keys, position = rows(dtype=np.uint64), rows()
    state, memories, totals = jax.eval_shape(partial(program.start, shape), numbers, keys)
    terms = jax.eval_shape(partial(plain_step, program), numbers, keys, position, state).terms
    sums = [rows(SEGMENTS, *term.shape[:-1], dtype=np.float64) for term in terms]
    gathered = Advanced(Carry(state, memories), sums, totals)
    orders = Orders(numbers, keys, rows(SEGMENTS + 1), rows(2))
    return orders, Flight(position, gathered, jax.ShapeDtypeStruct((), bool))


def begin(program: Program, shape: Shape, orders: Orders, position: Array, carry: Carry) -> Flight:
    """A flight that has gathered nothing yet. `carry` is ignored for the lanes at block 0."""
    state, memories, totals = program.start(shape, orders.numbers, orders.keys)
    carry = jax.tree.map(partial(jnp.where, position == 0), Carry(state, memories), carry)
    sums = outline(program, shape, orders.numbers)[1].gathered.sums
    zeros = [jnp.zeros(own.shape, own.dtype) for own in sums]
    return Flight(position, Advanced(carry, zeros, totals), jnp.zeros((), bool))


class Recipe(NamedTuple):
    """All that is static in a call."""

    program: Program  # with only the step gauges whose terms vary
    shape: Shape
    step: Step
    whole: Program


def recipe(program: Program, shape: Shape, shared: Sequence[bool], numbers: PointNumbers) -> Recipe:
    """`shared` says which leaves of the numbers have no lane axis."""
    orders, flight = outline(program, shape, numbers)
    given = numbers, orders.keys, flight.position, flight.gathered.carry.state
    terms = jax.eval_shape(partial(plain_step, program), *given).terms
    # A term without lanes is the same at every step, so it need not pass through the loop.
    varying = (gauge for gauge, term in zip(program.step_gauges, terms, strict=True) if term.ndim)
    looped = replace(program, step_gauges=tuple(varying))
    step = best_step(looped, shared, numbers, orders.keys, flight.gathered.carry.state)
    return Recipe(looped, shape, step, program)


def advance(recipe: Recipe, orders: Orders, flight: Flight) -> Flight:
    """Take each lane `shape.blocks` further, or to its next bound if that is nearer."""
    (state, memories), sums, totals = flight.gathered
    terms = plain_step(recipe.whole, orders.numbers, orders.keys, flight.position, state).terms
    step, call = recipe.step, _Call(recipe.program, recipe.shape, recipe.step, orders, flight)
    zeros = [
        jnp.zeros(s.shape[1:], s.dtype) for s, term in zip(sums, terms, strict=True) if term.ndim
    ]
    end = call.run(_Running(step.split(state), step.split(zeros), memories, totals, flight.spoilt))
    found, count = iter(step.join(end.sums, zeros)), call.counted[1] - call.counted[0]
    added = [next(found) if term.ndim else term.astype(np.float64) * count for term in terms]
    in_segment = np.arange(SEGMENTS, dtype=np.int32)[:, None] == call.segment
    sums = [
        own + jnp.where(jnp.expand_dims(in_segment, range(1, new.ndim)), new, 0)
        for own, new in zip(sums, added, strict=True)
    ]
    gathered = Advanced(Carry(step.join(end.state, state), end.memories), sums, end.totals)
    return Flight(flight.position + call.steps // BLOCK, gathered, end.spoilt)


class _Call:
    """`segment` is the one that each lane is in, `steps` how many it takes, and `counted` the
    first of those that step gauges count and the first that they do not."""

    def __init__(
        self, program: Program, shape: Shape, step: Step, orders: Orders, flight: Flight
    ) -> None:
        self._program, self._shape, self._step, self._orders = program, shape, step, orders
        self._position, state = flight.position, flight.gathered.carry.state
        self._like = jax.eval_shape(
            partial(plain_step, program), orders.numbers, orders.keys, flight.position, state
        )
        self.segment, until = jnp.zeros(shape.lanes, np.int32), orders.bounds[1]
        for reached, following in zip(orders.bounds[1:-1], orders.bounds[2:], strict=True):
            self.segment += (reached <= flight.position).astype(np.int32)
            until = jnp.where(reached <= flight.position, following, until)
        self.steps = (jnp.minimum(until - flight.position, shape.blocks) * BLOCK).astype(np.int32)
        self.counted = [
            jnp.clip(edge - flight.position * BLOCK, 0, self.steps).astype(np.int32)
            for edge in orders.window
        ]
        self._together = 1  # steps in a round
        if step.operations is not None:
            fitting = max(_OPERATIONS_WRITTEN_OUT // max(step.operations, 1), 1)
            rows = sum(leaf.size // shape.lanes for leaf in jax.tree.leaves(state))
            longest = _LONG_ROUND if rows <= _ROWS_IN_LONG_ROUNDS else _SHORT_ROUND
            self._together = min(1 << fitting.bit_length() - 1, longest)

    def run(self, running: _Running) -> _Running:
        # A table is updated in place, which it could not be if each round had to keep the old one.
        by_blocks = self._program.block_gauges or self._step.operations is None
        stride, body = (BLOCK, self._block) if by_blocks else (self._together, self._masked_round)
        rounds = self._shape.blocks * BLOCK // stride
        return lax.fori_loop(
            np.int32(0), np.int32(rounds), lambda i, running: body(running, i * stride), running
        )

    def _round(self, running: _Running, first: Array, take: Take) -> tuple[_Running, Any]:
        """A few steps from the call's step `first`, and what block gauges read of them."""
        low, high = (edge - first for edge in self.counted)
        start = self._position * BLOCK + first

        def step(carried: Any, i: Any) -> Any:
            state, terms, observed = take(*self._orders[:2], start + i, carried[0])
            sums = jax.tree.map(partial(_add_where, (low <= i) & (i < high)), carried[1], terms)
            return (state, sums), observed

        steps = np.arange(self._together, dtype=np.int32)
        (state, sums), observed = loops.scan(step, (running.state, running.sums), steps)
        return running._replace(state=state, sums=sums), observed

    def _masked_round(self, running: _Running, first: Array) -> _Running:
        after = self._round(running, first, self._step.take)[0]
        return after._replace(state=self._unless_resting(first, after.state, running.state))

    def _block(self, running: _Running, first: Array) -> _Running:
        def rounds(take: Take, carried: Any, firsts: np.ndarray) -> Any:
            def one(carried: Any, i: Any) -> Any:
                inner = running._replace(state=carried[0], sums=carried[1])
                after, observed = self._round(inner, first + i, take)
                return after[:2], observed

            carried, observed = lax.scan(one, carried, firsts)
            return carried, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), observed)

        firsts = np.arange(0, BLOCK, self._together, dtype=np.int32)
        if self._step.take_first is None:
            (state, sums), observed = rounds(self._step.take, running[:2], firsts)
        else:
            carried, head = rounds(self._step.take_first, running[:2], firsts[:1])
            (state, sums), rest = rounds(self._step.take, carried, firsts[1:])
            observed = jax.tree.map(lambda *parts: jnp.concatenate(parts), head, rest)
        block = Block(
            self._step.join(observed, self._like.observed),
            sampled_step(self._position + first // BLOCK),
            self._orders.numbers.scales,
        )
        gauges = zip(self._program.block_gauges, running.memories, running.totals, strict=True)
        with loops.bounded(None if self._shape.open_loops else _ROUNDS_OF_SHORT_LOOPS) as short:
            after = [g.update_where(first < self.steps, m, total, block) for g, m, total in gauges]
        return _Running(
            self._unless_resting(first, state, running.state),
            sums,
            [memory for memory, _ in after],
            [total for _, total in after],
            jnp.any(jnp.array([running.spoilt, *short])),
        )

    def _unless_resting(self, first: Array, new: Any, old: Any) -> Any:
        return jax.tree.map(partial(jnp.where, first < self.steps), new, old)


def _add_where(counts: Array, total: Array, term: Array) -> Array:
    return total + jnp.where(counts, term, 0).astype(total.dtype)
