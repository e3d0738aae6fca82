"""Raw material: single variates, and every step of a few replications."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from mcq.distributions.base import Distribution, parse_law
from mcq.engine import inputs
from mcq.engine.driver import Program, Shape
from mcq.engine.numbers import Numbers
from mcq.engine.random import Source, replication_keys
from mcq.errors import InputError, brief
from mcq.models.base import Model
from mcq.schema.grid import Grid
from mcq.schema.settings import Settings
from mcq.solver.structure import make_setup, numbers_of
from mcq.sweep.definition import Definition

MAX_VALUES = 1 << 28
_SAMPLE_STEPS, _SAMPLE_LANES = 256, 256


def _count(value: Any, field: str, least: int = 1) -> int:
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < least:
        raise InputError(
            f"{brief(value)} is not a whole number of at least {least}; give one.", field
        )
    return int(value)


def _check_size(values: int, field: str) -> None:
    if values > MAX_VALUES:
        raise InputError(
            f"that is {values:,} values, over the limit of {MAX_VALUES:,}; ask for fewer.", field
        )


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
    sizes = [_count(n, "shape", 0) for n in (shape if isinstance(shape, Sequence) else [shape])]
    _check_size(math.prod(sizes), "shape")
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


def trace(
    model: Model | Mapping[str, Any],
    steps: int,
    *,
    replications: int = 1,
    seed: int = 0,
    metrics: Sequence[str] | None = None,
    initial: int | Sequence[int] | None = None,
    room: int = 1,
) -> xr.Dataset:
    """What a model's kernel draws and observes in each of its first `steps` steps.

    These are the replications that a run with this seed starts with. Inputs are named
    `draw_<name>`; rows, such as stations, lie along a dim `<name>_row`. `metrics` makes the kernel
    observe what those metrics need, and `room` enlarges its buffers should `overflow` be seen.
    """
    steps, lanes = _count(steps, "steps"), _count(replications, "replications")
    given: dict[str, Any] = {
        "metrics": metrics,
        "initial": initial,
        "times": None if initial is None else (0,),
    }
    settings = Settings(seed=seed, **given)
    built = Definition(model, Grid({}), settings).model_at({})
    setup = make_setup(built, settings, _count(room, "room"))
    layout, numbers = numbers_of(built, setup)
    _check_size(steps * lanes, "steps")
    arguments = (
        Numbers.stack([numbers], "float64").for_lanes(np.zeros(lanes, int)),
        replication_keys(settings.seed, [0], lanes)[0],
    )
    record = jax.jit(
        partial(Program(built.kernel(setup), layout).record, Shape(lanes), steps=steps)
    )
    with jax.enable_x64(True):
        _check_size(sum(a.size for a in jax.tree.leaves(record.eval_shape(*arguments))), "steps")
        draws, observed = jax.tree.map(np.asarray, record(*arguments))
    variables = {}
    for name, values in {**{f"draw_{n}": v for n, v in draws.items()}, **observed}.items():
        values = np.repeat(values[:, None], lanes, 1) if values.ndim == 1 else values
        rows = [f"{name}_row{i or ''}" for i in range(values.ndim - 2)]
        variables[name] = (("replication", "step", *rows), np.moveaxis(values, -1, 0))
    return xr.Dataset(variables, attrs={"model": built.model_dump_json(), "seed": settings.seed})
