"""A whole step for a GPU: its draws, the kernel, the gauges' terms and what block gauges read."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mcq.engine import loops
from mcq.engine.driver import Program, sources, summable
from mcq.engine.gpu.graph import Graph, Unsuitable
from mcq.engine.gpu.scalars import interpret
from mcq.engine.inputs import draw_block
from mcq.engine.protocol import PointNumbers, State

_MOST_ROWS = 160  # of the state and the sums; past this, separate rows take more launches
_MOST_OPERATIONS = 1500  # past this, compiling takes longer than it is worth


class Stepped(NamedTuple):
    state: State
    terms: list[Any]  # one for each step gauge
    observed: dict[str, Any]  # what the block gauges read


Take = Callable[[PointNumbers, Array, Array, State], Stepped]


class Step(NamedTuple):
    """`take(numbers, keys, step, state)` gives a `Stepped`; `step` is its number in each lane.

    It holds arrays in a form of its own: `split` takes a tree of arrays there, and `join` brings
    back a tree with the shapes of its second argument.

    The form in scalars is traced for one lane, so a tile's lanes can be at any steps. The plain
    form is the kernel as written, which may count on all its lanes being at the same step.
    """

    take: Take
    take_first: Take | None  # in place of `take` at a block's start; see `loops.upkeep_due`
    split: Callable[[Any], Any]
    join: Callable[[Any, Any], Any]
    operations: int | None  # on scalars; None for the plain form


def plain_step(
    program: Program,
    numbers: PointNumbers,
    keys: Array,
    step: Array,
    state: State,
    upkeep: bool = True,
) -> Stepped:
    block = draw_block(program.layout, numbers.inputs, sources(keys, step, 1))
    with loops.with_upkeep(upkeep):
        after, observed = program.step(numbers, state, {name: b[0] for name, b in block.items()})
    return Stepped(
        jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state),
        [summable(gauge.term(observed)) for gauge in program.step_gauges],
        {name: jnp.asarray(observed[name]) for g in program.block_gauges for name in g.reads},
    )


def best_step(
    program: Program, shared: Sequence[bool], numbers: PointNumbers, keys: Array, state: State
) -> Step:
    """The step in scalars where that is possible, and else as the kernel wrote it.

    `shared` says which leaves of `numbers` have no lane axis.
    """
    try:
        return _in_scalars(program, shared, numbers, keys, state)
    except Exception:  # `Unsuitable`, or a kernel or a release of JAX that does the unforeseen
        take, first = (jax.jit(partial(plain_step, program, upkeep=due)) for due in (False, True))
        return Step(take, first, lambda tree: tree, lambda tree, like: tree, None)


def _in_scalars(
    program: Program, shared: Sequence[bool], numbers: PointNumbers, keys: Array, state: State
) -> Step:
    lanes, given = len(keys), (numbers, keys, jax.ShapeDtypeStruct(keys.shape, jnp.int64), state)
    like = jax.eval_shape(partial(plain_step, program), *given)
    if sum(map(_rows, jax.tree.leaves(like[:2]))) > _MOST_ROWS:
        raise Unsuitable("too many rows")
    leaves, tree = jax.tree.flatten(given)
    shared = [*shared, *[False] * (len(leaves) - len(shared))]
    one_lane = [
        jax.ShapeDtypeStruct(a.shape if common else (*a.shape[:-1], 1), a.dtype)
        for a, common in zip(leaves, shared, strict=True)
    ]
    trace = jax.make_jaxpr(partial(plain_step, program))(*jax.tree.unflatten(tree, one_lane))
    graph = Graph()
    arguments = [graph.argument(i, a.shape, a.dtype) for i, a in enumerate(one_lane)]
    results = [array.ravel().tolist() for array in interpret(graph, trace, arguments)]
    if [len(rows) for rows in results] != [_rows(a) for a in jax.tree.leaves(like)]:
        raise Unsuitable("a lane alone has other shapes")
    wanted = [number for rows in results for number in rows]
    if (operations := len(graph.needed(wanted))) > _MOST_OPERATIONS:
        raise Unsuitable("too many operations")

    def take(numbers: PointNumbers, keys: Array, step: Array, state: list[list[Array]]) -> Stepped:
        arrays = zip(jax.tree.leaves((numbers, keys, step)), shared, strict=False)
        tables = [a.reshape(-1, 1 if common else lanes) for a, common in arrays]
        values = iter(graph.evaluate(wanted, [*tables, *state], lanes))
        rows = iter([[next(values) for _ in own] for own in results])
        parts: list[Any] = [[next(rows) for _ in jax.tree.leaves(part)] for part in like]
        return Stepped(*parts)

    def split(tree: Any) -> list[list[Array]]:
        return [list(leaf.reshape(-1, lanes)) for leaf in jax.tree.leaves(tree)]

    def join(rows: list[list[Array]], like: Any) -> Any:
        shapes, tree = jax.tree.flatten(like)
        return jax.tree.unflatten(tree, list(map(_joined, rows, shapes)))

    jitted = jax.jit(take)
    jax.eval_shape(lambda *a: jitted(*a[:3], split(a[3])), *given)  # so that any error shows here
    return Step(jitted, None, split, join, operations)


def _rows(leaf: Any) -> int:
    return math.prod(leaf.shape[:-1])


def _joined(rows: list[Array], like: Any) -> Array:
    """Rows may have a first axis of steps. What is the same in all lanes loses their axis."""
    if not rows:
        return jnp.zeros(like.shape, like.dtype)
    if not like.shape:
        return rows[0][..., 0]
    *steps, lanes = rows[0].shape
    return jnp.stack(rows, -2).reshape(*steps, *like.shape[:-1], lanes)[..., : like.shape[-1]]
