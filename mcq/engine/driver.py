"""The one scan driver. It knows the kernel protocol and no model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import fusing, stage
from mcq.engine.inputs import Layout, draw_block, scale_row
from mcq.engine.protocol import (
    BLOCK,
    Block,
    BlockGauge,
    Carry,
    Kernel,
    Memory,
    Observation,
    PointNumbers,
    State,
    StepGauge,
)
from mcq.engine.random import GAMMA, Source, mix

RAW = "raw:"  # prefix under which gauges can observe an input's unscaled variates


@dataclass(frozen=True)
class Shape:
    """How a program is laid out for a device. It changes speed, never results."""

    lanes: int  # in a tile, which is what one call advances
    copies: int = 1  # points in the tile that share one set of draws
    fuse: bool = True  # see engine.fusion
    staggered: bool = False  # whether each lane may be at a block of its own
    blocks: int = 0  # in each call, in the shape for a GPU (see engine.gpu); 0 in that for a CPU
    open_loops: bool = False  # whether, on a GPU, short loops run as long as they need


class Started(NamedTuple):
    state: State
    memories: list[Memory]  # one for each block gauge
    totals: list[Array]  # likewise, all zero


class Advanced(NamedTuple):
    """What some blocks leave behind, in JAX's arrays or NumPy's."""

    carry: Carry
    sums: list[Any]  # for each step gauge: (SEGMENTS, ..., lanes)
    totals: list[Any]  # for each block gauge: (..., lanes)


class _Scanned(NamedTuple):
    """What the steps of one block give."""

    state: State
    sums: list[Array]  # for each step gauge, in its term's own precision
    observed: Observation  # what the block gauges read, with the steps as first axis


class _Running(NamedTuple):
    """What passes from one block to the next."""

    state: State
    sums: list[Array]  # of the present segment
    memories: list[Memory]
    totals: list[Array]


@dataclass(frozen=True)
class Program:
    """Everything that is static in a run, and so is compiled.

    Its methods take the rest: a tile's `shape`, and each lane's `numbers` and random `keys`.
    """

    kernel: Kernel
    layout: Layout
    step_gauges: tuple[StepGauge, ...] = ()
    block_gauges: tuple[BlockGauge, ...] = ()

    def start(self, shape: Shape, numbers: PointNumbers, keys: Array) -> Started:
        """The kernel's first state, the block gauges' memories and their zero totals."""
        source = sources(keys, -1, 1)
        row = jax.tree.map(lambda b: b[0], draw_block(self.layout, numbers.inputs, source))
        state = self.kernel.init(numbers.params, scale_row(self.layout, numbers.inputs, row))
        state = jax.tree.map(partial(_with_lanes, shape.lanes, numbers.unit.dtype), state)
        seen = jax.eval_shape(lambda: self.step(numbers, state, row)[1])
        like = {name: jnp.zeros(value.shape, value.dtype) for name, value in seen.items()}
        chance = source(["gauges"]).uniform()[0, 0]
        started = [g.start(like, numbers.scales, chance) for g in self.block_gauges]
        return Started(state, [memory for memory, _ in started], [total for _, total in started])

    def observations(self, shape: Shape, numbers: PointNumbers, keys: Array) -> Observation:
        """One step's observations, for finding their names and shapes with `eval_shape`."""
        state = self.start(shape, numbers, keys).state
        block = draw_block(self.layout, numbers.inputs, sources(keys, 0, 1))
        return self.step(numbers, state, jax.tree.map(lambda b: b[0], block))[1]

    def advance(
        self,
        shape: Shape,
        numbers: PointNumbers,
        keys: Array,
        carry: Carry,
        bounds: Array,
        window: Array,
        offsets: Array | None = None,
    ) -> Advanced:
        """Run one tile through some blocks.

        Args:
            shape: the tile's.
            numbers: each lane's.
            keys: each lane's random streams.
            carry: where the lanes are. It is ignored for those at block 0.
            bounds: the blocks at which the segments begin, and the last ends.
            window: the first step that the step gauges count, and the first that they do not.
            offsets: for a staggered shape, what each lane adds to `bounds`.
        """
        if shape.copies > 1:
            return self._advance_sharing(shape, numbers, keys, carry, bounds, window)

        def own(index: Array) -> Array:
            return index if offsets is None else index + offsets

        def scan(index: Array, state: State) -> _Scanned:
            return self._scan(shape, numbers, keys, window, own(index), state)

        def block(index: Array, running: _Running) -> _Running:
            state, parts, observed = scan(index, running.state)
            sums = [
                a + part.astype(np.float64) for a, part in zip(running.sums, parts, strict=True)
            ]
            seen = Block(observed, sampled_step(own(index)), numbers.scales)
            gauges = zip(self.block_gauges, running.memories, running.totals, strict=True)
            after = [gauge.update(memory, total, seen) for gauge, memory, total in gauges]
            return _Running(state, sums, [m for m, _ in after], [t for _, t in after])

        def loop(span: Any, running: _Running) -> _Running:
            return lax.fori_loop(span[0], span[1], block, running)

        def segment(running: _Running, span: Any) -> tuple[_Running, list[Array]]:
            zeros = [jnp.zeros(part.shape, np.float64) for part in parts]
            running = stage(loop)(span, running._replace(sums=zeros))
            return running._replace(sums=[]), running.sums

        with fusing(shape.fuse):
            state, memories, totals = self.start(shape, numbers, keys)
            fresh = partial(jnp.where, own(bounds[0]) == 0)
            state, memories = jax.tree.map(fresh, Carry(state, memories), carry)
            parts = jax.eval_shape(lambda: scan(bounds[0], state).sums)
            spans = bounds[:-1], bounds[1:]
            end, sums = lax.scan(segment, _Running(state, [], memories, totals), spans)
        # An observation that is the same in all lanes was summed only once.
        sums = [s if s.ndim > 1 else jnp.repeat(s[:, None], shape.lanes, 1) for s in sums]
        return Advanced(Carry(end.state, end.memories), sums, end.totals)

    def _advance_sharing(
        self,
        shape: Shape,
        numbers: PointNumbers,
        keys: Array,
        carry: Carry,
        bounds: Array,
        window: Array,
    ) -> Advanced:
        """Map over the points but not over the keys, so that what they share is drawn once."""
        narrow = replace(shape, lanes=shape.lanes // shape.copies, copies=1)

        def one(numbers: PointNumbers, carry: Carry) -> Advanced:
            return self.advance(narrow, numbers, keys[: narrow.lanes], carry, bounds, window)

        def apart(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], shape.copies, narrow.lanes), -2, 0)

        def together(leaf: Array) -> Array:
            return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], shape.lanes)

        return jax.tree.map(together, jax.vmap(one)(*jax.tree.map(apart, (numbers, carry))))

    def record(self, shape: Shape, numbers: PointNumbers, keys: Array, steps: int) -> Any:
        """The draws and observations of each of the first `steps` steps."""

        def step(state: State, row: Any) -> Any:
            state, observed = self.step(numbers, state, row)
            kept = {name: value for name, value in observed.items() if not name.startswith(RAW)}
            return state, (scale_row(self.layout, numbers.inputs, row), kept)

        block = draw_block(self.layout, numbers.inputs, sources(keys, 0, steps))
        return lax.scan(step, self.start(shape, numbers, keys).state, block, length=steps)[1]

    def step(self, numbers: PointNumbers, state: State, row: Any) -> tuple[State, Observation]:
        """The kernel's step on one row of unscaled variates, which join its observations."""
        draws = scale_row(self.layout, numbers.inputs, row)
        state, observed = self.kernel.step(numbers.params, state, draws)
        return state, {**observed, **{RAW + name: value for name, value in row.items()}}

    def _scan(
        self,
        shape: Shape,
        numbers: PointNumbers,
        keys: Array,
        window: Array,
        index: Array,
        state: State,
    ) -> _Scanned:
        """One block. `index` is its number: one for all lanes, or one for each."""
        first = index * BLOCK
        rows = draw_block(self.layout, numbers.inputs, sources(keys, first, BLOCK))
        reads = {name for gauge in self.block_gauges for name in gauge.reads}

        def terms(observed: Observation) -> list[Array]:
            return [summable(gauge.term(observed)) for gauge in self.step_gauges]

        def run(state: State, rows: Any, span: Array) -> Any:
            def step(carried: Any, given: Any) -> Any:
                (state, sums), (row, i) = carried, given
                state, observed = self.step(numbers, state, row)
                counts = (span[0] <= i) & (i < span[1])
                sums = [
                    total + jnp.where(counts, term, 0)
                    for total, term in zip(sums, terms(observed), strict=True)
                ]
                return (state, sums), {name: jnp.asarray(observed[name]) for name in reads}

            one = jax.tree.map(lambda block: block[0], rows)
            like = jax.eval_shape(lambda: terms(self.step(numbers, state, one)[1]))
            sums = [jnp.zeros(term.shape or index.shape, term.dtype) for term in like]
            steps = np.arange(BLOCK, dtype=span.dtype)
            return lax.scan(step, (state, sums), (rows, steps))

        span = window - first if index.ndim == 0 else steps_counted(window[:, None], first)
        (state, sums), observed = stage(run)(state, rows, span)
        return _Scanned(state, sums, observed)


def sampled_step(index: Array) -> Array:
    """The pseudo-random step of each block for the gauges that sample."""
    return (mix(index.astype(np.uint64) * GAMMA) % np.uint64(BLOCK)).astype(np.int32)


def steps_counted(window: Array, first: Array) -> Array:
    """The `window` as seen from a block's `first` step, in a type that is quick to compare."""
    return jnp.clip(window - first, 0, BLOCK).astype(np.int32)


def sources(keys: Array, first: Any, steps: int) -> Callable[[Sequence[str]], Source]:
    """For `draw_block`: so many `steps` of each lane's streams, from the step `first`."""
    return lambda names: Source(keys, names, first, steps)


def _with_lanes(lanes: int, dtype: Any, leaf: Any) -> Array:
    """Give a scalar in the first state its lane axis; Python floats take the run's precision."""
    if isinstance(leaf, int | float) and not isinstance(leaf, bool):
        return jnp.full(lanes, leaf, dtype if isinstance(leaf, float) else np.int32)
    return jnp.broadcast_to(leaf, (*jnp.shape(leaf)[:-1], lanes))


def summable(term: Any) -> Array:
    """A term in a type in which a block's sum cannot wrap."""
    term = jnp.asarray(term)
    if jnp.issubdtype(term.dtype, jnp.floating):
        return term
    return term.astype(np.int32 if term.dtype.itemsize < 4 else np.int64)
