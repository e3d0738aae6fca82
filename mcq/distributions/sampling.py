"""Single variates, from the samplers that simulations use."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from mcq.distributions.base import Distribution, parse_law
from mcq.engine import inputs
from mcq.engine.numbers import Numbers
from mcq.engine.random import Source, replication_keys
from mcq.schema.counts import check_size, checked_count
from mcq.schema.settings import Settings

_SAMPLE_STEPS, _SAMPLE_LANES = 256, 256


@partial(jax.jit, static_argnums=0)
def _sample_block(layout: inputs.Layout, numbers: Any, keys: Any, first: Any) -> jax.Array:
    block = inputs.draw_block(
        layout, numbers, lambda names: Source(keys, names, first, _SAMPLE_STEPS)
    )
    rows = jax.vmap(lambda row: inputs.scale_row(layout, numbers, row), axis_size=_SAMPLE_STEPS)
    return rows(block)["sample"]


def sample(
    law: Distribution | Mapping[str, Any], shape: int | Sequence[int] = (), seed: int = 0
) -> np.ndarray:
    """Independent variates of `law`, from the sampler that simulations use."""
    sizes = [
        checked_count(n, "shape", 0) for n in (shape if isinstance(shape, Sequence) else [shape])
    ]
    check_size(math.prod(sizes), "shape")
    found = np.empty(math.prod(sizes))
    layout, numbers = inputs.split({"sample": parse_law(law)})
    lanes = Numbers.stack([numbers], "float64").for_lanes(np.zeros(_SAMPLE_LANES, int))
    keys = replication_keys(Settings(seed=seed).seed, [0], _SAMPLE_LANES)[0]
    with jax.enable_x64(True):
        lanes = jax.device_put(lanes)
        for start in range(0, found.size, _SAMPLE_STEPS * _SAMPLE_LANES):
            block = np.asarray(_sample_block(layout, lanes, keys, start // _SAMPLE_LANES)).ravel()
            found[start : start + block.size] = block[: found.size - start]
    return found.reshape(sizes)
