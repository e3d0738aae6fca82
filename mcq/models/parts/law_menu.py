"""Many laws of which a step uses few, at a cost that does not grow with their number.

Laws that differ only in scale share a row of the input. Where many shapes remain, the light-tailed
ones are drawn in the step itself, with the chosen law's parameters. The others keep their rows,
because the solver checks what was drawn of their tails.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.distributions import Distribution
from mcq.engine.inputs import Bits, Draw, Input, OneOf, Sampler, Table
from mcq.engine.protocol import Draws
from mcq.engine.random import Source
from mcq.models.parts.rows import as_table, look_up

_FEW_SHAPES = 8  # so many rows cost about as much as one draw within the step
_LIGHT_SIXTH_MOMENT = 1e6  # at mean 1; a lognormal law of scv 1.5 has this


@dataclass(frozen=True)
class Picker:
    """The structure of a `LawMenu`, for a kernel."""

    families: tuple[Draw, ...]  # those drawn within the step

    def pick(self, numbers: Any, draws: Draws, name: str, law: Array) -> Array:
        """A variate of each lane's own `law`, from the input `name`, which serves once a step."""
        rows = draws[name]
        value = rows[0] if len(rows) == 1 else look_up(rows, look_up(numbers["row"], law))
        for number, draw in enumerate(self.families):
            member = look_up(numbers["member"][number], law)

            def own(leaf: Array, member: Array = member) -> Array:
                index = jnp.broadcast_to(jnp.maximum(member, 0), (*leaf.shape[:-2], 1, len(member)))
                return jnp.take_along_axis(leaf, index, -2, mode="promise_in_bounds")

            source = Source(draws[f"{name}_word"], [name], 0, 1)
            drawn = draw(jax.tree.map(own, numbers["shapes"][number]), source)[0, 0]
            value = jnp.where(member >= 0, drawn.astype(value.dtype), value)
        return value * look_up(numbers["factor"], law)


class LawMenu(NamedTuple):
    picker: Picker
    rows: tuple[Distribution, ...]  # a law of each shape that the input draws
    numbers: dict[str, Any]  # a parameter, for `Picker.pick`

    def inputs(self, name: str) -> dict[str, Input]:
        word = {f"{name}_word": Bits(wide=True)} if self.picker.families else {}
        return {name: OneOf(self.rows), **word}


@lru_cache(maxsize=64)
def law_menu(laws: tuple[Distribution, ...]) -> LawMenu:
    samplers = [law.sampler() for law in laws]
    shapes = [_shape(sampler) for sampler in samplers]
    families: dict[Hashable, list[int]] = {}
    if len(set(shapes)) > _FEW_SHAPES:
        for i, sampler in enumerate(samplers):
            if i and _suits_a_step(laws[i], sampler):  # the first keeps the input from being empty
                forms = tuple(np.shape(leaf) for leaf in jax.tree.leaves(sampler.params))
                families.setdefault((sampler.draw, forms), []).append(i)
    within = {i for members in families.values() for i in members}
    factors, rows = (
        np.array([sampler.scale for sampler in samplers], float),
        np.zeros(len(laws), int),
    )
    first: dict[Hashable, int] = {}  # of each shape, the law with the largest scale
    for i in sorted(set(range(len(laws))) - within, key=lambda i: -samplers[i].scale):
        first.setdefault(shapes[i], i)
    order = [shape for shape in dict.fromkeys(shapes) if shape in first]
    for i in set(range(len(laws))) - within:
        rows[i], scale = order.index(shapes[i]), samplers[first[shapes[i]]].scale
        factors[i] = factors[i] / scale if 0 < scale < math.inf else 1
    numbers = {
        "row": as_table(rows),
        "factor": as_table(factors),
        "member": [_places(members, len(laws)) for members in families.values()],
        "shapes": [_stacked([samplers[i] for i in members]) for members in families.values()],
    }
    draws = tuple(draw for members in families.values() if (draw := samplers[members[0]].draw))
    return LawMenu(Picker(draws), tuple(laws[first[shape]] for shape in order), numbers)


def _shape(sampler: Sampler) -> Hashable:
    return sampler.draw, *(
        leaf.digest if isinstance(leaf, Table) else np.asarray(leaf).tobytes()
        for leaf in jax.tree.leaves(sampler.params)
    )


def _suits_a_step(law: Distribution, sampler: Sampler) -> bool:
    tables = any(isinstance(leaf, Table) for leaf in jax.tree.leaves(sampler.params))
    if sampler.draw is None or tables or law.tail_index <= 6 or not 1e-40 < law.mean < 1e40:
        return False
    return law.moment(6) <= _LIGHT_SIXTH_MOMENT * law.mean**6


def _places(members: list[int], count: int) -> Any:
    """Each law's place among `members`, or -1."""
    places = np.full(count, -1)
    places[members] = range(len(members))
    return as_table(places)


def _stacked(samplers: Sequence[Sampler]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves, -1), *(each.params for each in samplers))
