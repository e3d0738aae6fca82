"""Single variates, from the samplers that simulations use."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from mcq.distributions.base import Distribution, parse_law
from mcq.distributions.process import Process
from mcq.engine import inputs
from mcq.engine.numbers import Numbers
from mcq.engine.processes import Generator, Start
from mcq.engine.protocol import State
from mcq.engine.random import Source, mix, replication_keys
from mcq.schema.counts import check_size, checked_count
from mcq.schema.settings import Settings

_SAMPLE_STEPS, _SAMPLE_LANES = 256, 256
_PROCESS_STEPS = 1 << 14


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
    """Variates of `law`, from the sampler that simulations use.

    Those of a law are independent. Those of a process are its successive values from time zero.
    """
    sizes = [
        checked_count(n, "shape", 0) for n in (shape if isinstance(shape, Sequence) else [shape])
    ]
    check_size(math.prod(sizes), "shape")
    found = np.empty(math.prod(sizes))
    law = parse_law(law)
    if isinstance(law, Process) and law.is_process:
        return _successive(law, found, Settings(seed=seed).seed).reshape(sizes)
    layout, numbers = inputs.split({"sample": law})
    lanes = Numbers.stack([numbers], "float64").for_lanes(np.zeros(_SAMPLE_LANES, int))
    keys = replication_keys(Settings(seed=seed).seed, [0], _SAMPLE_LANES)[0]
    with jax.enable_x64(True):
        lanes = jax.device_put(lanes)
        for start in range(0, found.size, _SAMPLE_STEPS * _SAMPLE_LANES):
            block = np.asarray(_sample_block(layout, lanes, keys, start // _SAMPLE_LANES)).ravel()
            found[start : start + block.size] = block[: found.size - start]
    return found.reshape(sizes)


@partial(jax.jit, static_argnums=(0, 1))
def _process_block(
    generator: Generator, layout: inputs.Layout, numbers: Any, keys: Any, first: Any, state: State
) -> tuple[State, jax.Array]:
    params, samplers = numbers
    block = inputs.draw_block(
        layout, samplers, lambda names: Source(keys, names, first, _PROCESS_STEPS)
    )

    def step(state: State, row: Any) -> tuple[State, jax.Array]:
        return generator.step(params, state, inputs.scale_row(layout, samplers, row))

    return jax.lax.scan(step, state, block, length=_PROCESS_STEPS)


def _successive(process: Process, found: np.ndarray, seed: int) -> np.ndarray:
    """Fills `found`."""
    generator, wanted, params = process.wiring(stationary=False)
    layout, samplers = inputs.split(wanted)
    keys = replication_keys(seed, [0], 1)[0]
    with jax.enable_x64(True):
        numbers = Numbers.stack([(params, samplers)], "float64").for_lanes(np.zeros(1, int))
        numbers, word = jax.device_put((numbers, mix(keys)))
        state = generator.init(numbers[0], Start(jax.numpy.zeros(1), word, word))
        for start in range(0, found.size, _PROCESS_STEPS):
            state, values = _process_block(generator, layout, numbers, keys, start, state)
            found[start : start + _PROCESS_STEPS] = np.asarray(values)[: found.size - start, 0]
    return found
