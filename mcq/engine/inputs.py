"""A model's random inputs: what it can ask for, and how a block of them is drawn."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.random import Source

Draw = Callable[[Any, Source], Array]


class Table:
    """An array that reaches the kernel whole, with no lane axis: for large lookup tables.

    Points share a tile only if their tables are equal, so use plain arrays for small things.
    """

    def __init__(self, values: Any) -> None:
        self.values = np.ascontiguousarray(values)
        self.digest = hashlib.blake2b(self.values.data, digest_size=16).hexdigest()


class Sampler(NamedTuple):
    """A law's variates are `draw(params, source) * scale`.

    `draw` is the structure: hashable, and equal for all laws of a family. It returns a block
    shaped like the source's; `params` arrive with the axes (rows, lanes) appended. None stands
    for the constant 1. `scale` is applied in the state's precision, so any time unit works.
    """

    draw: Draw | None
    params: Any
    scale: float


class Samplable(Protocol):
    @property
    def mean(self) -> float: ...
    @property
    def tail_index(self) -> float: ...
    def sampler(self) -> Sampler: ...


@dataclass(frozen=True)
class OneOf:
    """Laws of which a step uses at most one. They share a random number, and so cost little.

    The kernel gets a row a law. The rows are dependent: never use two of them in one step.
    """

    laws: Sequence[Samplable]


@dataclass(frozen=True)
class Uniforms:
    """float32 between 0 and 1, shaped (lanes,) or (rows, lanes)."""

    rows: int | None = None

    def block(self, source: Source) -> Array:
        return source.uniform()


@dataclass(frozen=True)
class Bits:
    """Uniform uint32 (uint64 if `wide`), shaped (lanes,) or (rows, lanes)."""

    rows: int | None = None
    wide: bool = False

    def block(self, source: Source) -> Array:
        return source.bits(self.wide)


Input = Samplable | Sequence[Samplable] | OneOf | Uniforms | Bits


@dataclass(frozen=True)
class Laws:
    """The structure of an input made of laws: its rows, gathered by family."""

    families: tuple[tuple[Draw | None, tuple[int, ...]], ...]
    single: bool
    shared: bool


Layout = tuple[tuple[str, Laws | Uniforms | Bits], ...]


def laws_of(wanted: Input) -> Sequence[Any]:
    if isinstance(wanted, Uniforms | Bits):
        return ()
    if isinstance(wanted, OneOf):
        return wanted.laws
    return wanted if isinstance(wanted, list | tuple) else (wanted,)


def split(inputs: Mapping[str, Input]) -> tuple[Layout, dict[str, Any]]:
    """Separate the structure of a model's inputs from their numbers."""
    layout: list[tuple[str, Laws | Uniforms | Bits]] = []
    numbers = {}
    for name, wanted in inputs.items():
        if isinstance(wanted, Uniforms | Bits):
            layout.append((name, wanted))
            continue
        samplers = [law.sampler() for law in laws_of(wanted)]
        rows: dict[Any, list[int]] = {}
        for row, sampler in enumerate(samplers):
            tables = (p.digest for p in jax.tree.leaves(sampler.params) if isinstance(p, Table))
            rows.setdefault((sampler.draw, *tables), []).append(row)
        families = tuple((key[0], tuple(members)) for key, members in rows.items())
        shared = isinstance(wanted, OneOf)
        single = not shared and not isinstance(wanted, list | tuple)
        layout.append((name, Laws(families, single, shared)))
        numbers[name] = {
            "scale": np.array([sampler.scale for sampler in samplers], float),
            "params": [
                jax.tree.map(_stack_rows, *(samplers[row].params for row in members))
                for _, members in families
            ],
        }
    return tuple(layout), numbers


def _stack_rows(*values: Any) -> Any:
    return values[0] if isinstance(values[0], Table) else np.stack(values, axis=-1)


def draw_block(
    layout: Layout, numbers: Mapping[str, Any], source: Callable[[Sequence[str]], Source]
) -> dict[str, Array]:
    """Unscaled variates, (steps, rows or 1, lanes), of each input that is not constant."""
    blocks = {}
    for name, form in layout:
        if not isinstance(form, Laws):
            blocks[name] = form.block(source([f"{name}/{i}" for i in range(form.rows or 1)]))
            continue
        drawn = {}
        for (draw, rows), params in zip(form.families, numbers[name]["params"], strict=True):
            if draw is not None:
                streams = [f"{name}/{row}" for row in ((0,) if form.shared else rows)]
                drawn[rows] = draw(params, source(streams))
        if drawn:
            whole = len(form.families) == 1
            count = len(numbers[name]["scale"])
            blocks[name] = next(iter(drawn.values())) if whole else _interleave(drawn, count)
    return blocks


def _interleave(drawn: Mapping[tuple[int, ...], Array], count: int) -> Array:
    """The families' blocks as one, in the order of the rows. Constant rows are ones."""
    blocks = stage(lambda blocks: blocks)(list(drawn.values()))
    places, start = np.zeros(count, np.int32), 1
    for members, block in zip(drawn, blocks, strict=True):
        places[list(members)] = start + np.arange(len(members)) % block.shape[1]
        start += block.shape[1]
    joined = stage(lambda blocks: jnp.concatenate([jnp.ones_like(blocks[0][:, :1]), *blocks], 1))
    return joined(blocks).at[:, places].get(mode="promise_in_bounds")


def scale_row(
    layout: Layout, numbers: Mapping[str, Any], row: Mapping[str, Array]
) -> dict[str, Array]:
    """The draws that a kernel sees in one step, from one row of the blocks."""
    draws = {}
    for name, form in layout:
        if isinstance(form, Laws):
            scale = numbers[name]["scale"]
            value = row[name].astype(scale.dtype) * scale if name in row else scale
            draws[name] = value[0] if form.single else value
        else:
            draws[name] = row[name][0] if form.rows is None else row[name]
    return draws
