"""The one scan driver. It knows the kernel protocol and no model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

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

    lanes: int
    copies: int = 1  # points in the tile that share one set of draws
    unroll: int = 1
    fuse: bool = True  # see engine.fusion


@dataclass(frozen=True)
class Program:
    """Everything that is static in a run. `numbers` holds the rest, lane by lane."""

    kernel: Kernel
    layout: Layout
    step_gauges: tuple[StepGauge, ...] = ()
    block_gauges: tuple[BlockGauge, ...] = ()

    def start(self, shape: Shape, numbers: PointNumbers, keys: Array) -> tuple[Any, Any, Any]:
        """The kernel's first state, the block gauges' memories and their zero totals."""
        source = _sources(keys, -1, 1)
        row = jax.tree.map(lambda b: b[0], draw_block(self.layout, numbers.inputs, source))
        state = self.kernel.init(numbers.params, scale_row(self.layout, numbers.inputs, row))
        state = jax.tree.map(partial(_with_lanes, shape.lanes, numbers.unit.dtype), state)
        seen = jax.eval_shape(lambda: self._step(numbers, state, row)[1])
        like = {name: jnp.zeros(value.shape, value.dtype) for name, value in seen.items()}
        chance = source(["gauges"]).uniform()[0, 0]
        started = [g.start(like, numbers.scales, chance) for g in self.block_gauges]
        return state, [memory for memory, _ in started], [total for _, total in started]

    def observations(self, shape: Shape, numbers: PointNumbers, keys: Array) -> Observation:
        """One step's observations, for finding their names and shapes with `eval_shape`."""
        state = self.start(shape, numbers, keys)[0]
        block = draw_block(self.layout, numbers.inputs, _sources(keys, 0, 1))
        return self._step(numbers, state, jax.tree.map(lambda b: b[0], block))[1]

    def advance(
        self,
        shape: Shape,
        numbers: PointNumbers,
        keys: Array,
        carry: Carry,
        bounds: Array,
        window: Array,
    ) -> tuple[Any, list[Array], list[Array]]:
        """Run the blocks from `bounds[0]` to `bounds[-1]`; from block 0, `carry` is ignored.

        Returns the new carry, the step gauges' sums between each pair of bounds (over the steps
        inside `window`), and the block gauges' totals.
        """
        if shape.copies > 1:
            return self._advance_sharing(shape, numbers, keys, carry, bounds, window)
        with fusing(shape.fuse):
            state, memories, totals = self.start(shape, numbers, keys)
            fresh = partial(jnp.where, bounds[0] == 0)
            state, memories = jax.tree.map(fresh, Carry(state, memories), carry)
            zeros = jax.eval_shape(
                lambda: self._scan(shape, numbers, keys, window, bounds[0], state)[1]
            )

            def block(index: Array, carried: Any) -> Any:
                state, sums, memories, totals = carried
                state, parts, observed = self._scan(shape, numbers, keys, window, index, state)
                sums = [a + part.astype(np.float64) for a, part in zip(sums, parts, strict=True)]
                pick = (mix(index.astype(np.uint64) * GAMMA) % np.uint64(BLOCK)).astype(np.int32)
                seen = Block(observed, pick, numbers.scales)
                after = [
                    gauge.update(memory, total, seen)
                    for gauge, memory, total in zip(
                        self.block_gauges, memories, totals, strict=True
                    )
                ]
                return state, sums, [m for m, _ in after], [t for _, t in after]

            def loop(span: Any, carried: Any) -> Any:
                return lax.fori_loop(span[0], span[1], block, carried)

            def segment(carried: Any, span: Any) -> Any:
                state, memories, totals = carried
                sums = [jnp.zeros(part.shape, np.float64) for part in zeros]
                state, sums, memories, totals = stage(loop)(span, (state, sums, memories, totals))
                return (state, memories, totals), sums

            (state, memories, totals), sums = lax.scan(
                segment, (state, memories, totals), (bounds[:-1], bounds[1:])
            )
        # An observation that is the same in all lanes was summed only once.
        sums = [s if s.ndim > 1 else jnp.repeat(s[:, None], shape.lanes, 1) for s in sums]
        return Carry(state, memories), sums, totals

    def _advance_sharing(
        self,
        shape: Shape,
        numbers: PointNumbers,
        keys: Array,
        carry: Carry,
        bounds: Array,
        window: Array,
    ) -> Any:
        """Map over the points but not over the keys, so that what they share is drawn once."""
        narrow = replace(shape, lanes=shape.lanes // shape.copies, copies=1)

        def one(numbers: PointNumbers, carry: Carry) -> Any:
            return self.advance(narrow, numbers, keys[: narrow.lanes], carry, bounds, window)

        def apart(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], shape.copies, narrow.lanes), -2, 0)

        def together(leaf: Array) -> Array:
            return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], shape.lanes)

        return jax.tree.map(together, jax.vmap(one)(*jax.tree.map(apart, (numbers, carry))))

    def record(self, shape: Shape, numbers: PointNumbers, keys: Array, steps: int) -> Any:
        """The draws and observations of each of the first `steps` steps."""

        def step(state: State, row: Any) -> Any:
            state, observed = self._step(numbers, state, row)
            kept = {name: value for name, value in observed.items() if not name.startswith(RAW)}
            return state, (scale_row(self.layout, numbers.inputs, row), kept)

        block = draw_block(self.layout, numbers.inputs, _sources(keys, 0, steps))
        return lax.scan(step, self.start(shape, numbers, keys)[0], block, length=steps)[1]

    def _step(self, numbers: PointNumbers, state: State, row: Any) -> tuple[Any, dict[str, Any]]:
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
    ) -> tuple[Any, list[Array], Observation]:
        """One block: its last state, the step gauges' sums, and what the block gauges read."""
        first = index * BLOCK
        rows = draw_block(self.layout, numbers.inputs, _sources(keys, first, BLOCK))
        reads = {name for gauge in self.block_gauges for name in gauge.reads}

        def terms(observed: Observation) -> list[Array]:
            return [_summable(gauge.term(observed)) for gauge in self.step_gauges]

        def run(state: State, rows: Any, span: Array) -> Any:
            def step(carried: Any, given: Any) -> Any:
                (state, sums), (row, i) = carried, given
                state, observed = self._step(numbers, state, row)
                counts = (span[0] <= i) & (i < span[1])
                sums = [
                    total + jnp.where(counts, term, 0)
                    for total, term in zip(sums, terms(observed), strict=True)
                ]
                return (state, sums), {name: jnp.asarray(observed[name]) for name in reads}

            one = jax.tree.map(lambda block: block[0], rows)
            like = jax.eval_shape(lambda: terms(self._step(numbers, state, one)[1]))
            sums = [jnp.zeros(term.shape, term.dtype) for term in like]
            steps = np.arange(BLOCK, dtype=np.int64)
            return lax.scan(step, (state, sums), (rows, steps), unroll=shape.unroll)

        (state, sums), observed = stage(run)(state, rows, window - first)
        return state, sums, observed


def _sources(keys: Array, first: Any, steps: int) -> Callable[[Sequence[str]], Source]:
    return lambda names: Source(keys, names, first, steps)


def _with_lanes(lanes: int, dtype: Any, leaf: Any) -> Array:
    """Give a scalar in the first state its lane axis; Python floats take the run's precision."""
    if isinstance(leaf, int | float) and not isinstance(leaf, bool):
        return jnp.full(lanes, leaf, dtype if isinstance(leaf, float) else np.int32)
    return jnp.broadcast_to(leaf, (*jnp.shape(leaf)[:-1], lanes))


def _summable(term: Any) -> Array:
    """A term in a type in which a block's sum cannot wrap."""
    term = jnp.asarray(term)
    if jnp.issubdtype(term.dtype, jnp.floating):
        return term
    return term.astype(np.int32 if term.dtype.itemsize < 4 else np.int64)
