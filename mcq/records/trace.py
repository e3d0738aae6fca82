"""Every step of a few replications."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from mcq.engine.driver import Program, Shape
from mcq.engine.numbers import Numbers
from mcq.engine.random import replication_keys
from mcq.models.base import Model
from mcq.schema.counts import check_size, checked_count
from mcq.schema.grid import Grid
from mcq.schema.settings import Settings
from mcq.solver.assembly import assemble
from mcq.solver.structure import make_setup, numbers_of
from mcq.sweep.definition import Definition


def trace(
    model: Model | Mapping[str, Any],
    steps: int,
    *,
    replications: int = 1,
    seed: int = 0,
    metrics: Sequence[str] | None = None,
    initial: int | Sequence[int] | None = None,
    room: int = 1,
    from_zero: bool = False,
) -> xr.Dataset:
    """What a model's kernel draws and observes in each of its first `steps` steps.

    These are the replications that a run with this seed starts with. Inputs are named
    `draw_<name>`; rows, such as stations, lie along a dim `<name>_row`. `metrics` makes the kernel
    observe what those metrics need, and `room` enlarges its buffers should `overflow` be seen.
    With `from_zero` or `initial`, they are those of a run with `times`: a `trace` starts at its
    first row, and a `schedule` at its first rate. A trace takes none of a run's shortcuts for many
    servers: it starts empty, and follows each customer.
    """
    steps, lanes = checked_count(steps, "steps"), checked_count(replications, "replications")
    given: dict[str, Any] = {
        "metrics": metrics,
        "initial": initial,
        "times": (0,) if from_zero or initial is not None else None,
    }
    settings = Settings(seed=seed, **given)
    built = Definition(model, Grid({}), settings).model_at({})
    setup = make_setup(built, settings, checked_count(room, "room"))
    setup = replace(setup, warm=False, traced=True)
    layout, numbers = numbers_of(built, setup, assembly := assemble(built, setup))
    check_size(steps * lanes, "steps")
    arguments = (
        Numbers.stack([numbers], "float64").for_lanes(np.zeros(lanes, int)),
        replication_keys(settings.seed, [0], lanes)[0],
    )
    record = jax.jit(partial(Program(assembly.kernel, layout).record, Shape(lanes), steps=steps))
    with jax.enable_x64(True):
        check_size(sum(a.size for a in jax.tree.leaves(record.eval_shape(*arguments))), "steps")
        draws, observed = jax.tree.map(np.asarray, record(*arguments))
    variables = {}
    for name, values in {**{f"draw_{n}": v for n, v in draws.items()}, **observed}.items():
        values = np.repeat(values[:, None], lanes, 1) if values.ndim == 1 else values
        rows = [f"{name}_row{i or ''}" for i in range(values.ndim - 2)]
        variables[name] = (("replication", "step", *rows), np.moveaxis(values, -1, 0))
    return xr.Dataset(variables, attrs={"model": built.model_dump_json(), "seed": settings.seed})
