"""How full a GPU's launches are, from the real scheduler with a device that computes nothing."""

import logging
import tomllib
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import jax
import numpy as np

from benchmarks.gpu.cases import queue
from mcq.engine import devices
from mcq.engine.driver import Advanced, Program, Shape
from mcq.engine.gpu import call
from mcq.engine.gpu.launcher import Launcher, Usage
from mcq.engine.numbers import Numbers
from mcq.engine.tiles import Machine
from mcq.solver.cohort import Batch, Pacer
from mcq.sweep import executor, schedule
from mcq.sweep.config import definition_from

CONFIGS = Path(__file__).parents[2] / "configs"


class _Idle(Launcher):
    """Moves the lanes on as a call would. The state grows, so that pieces need both passes."""

    def __init__(self, machine: Machine) -> None:
        super().__init__(machine.devices, machine.check)
        self.outlines: dict[tuple[Program, Shape], Advanced] = {}

    def compile(self, program: Program, shape: Shape, numbers: Numbers) -> Any:
        if (program, shape) not in self.outlines:
            like = numbers.for_lanes(np.zeros(shape.lanes, np.intp))
            with jax.enable_x64(True):
                self.outlines[program, shape] = call.outline(program, shape, like)[1].gathered
        return SimpleNamespace(gathered=self.outlines[program, shape], in_step=False)

    def _fly(
        self, program: Program, shape: Shape, numbers: Numbers, device: Any, tile: Any, calls: int
    ) -> call.Flight:
        position, left = tile.position, np.full(shape.lanes, calls)
        for bound in tile.orders.bounds[1:]:
            used = np.clip(-((position - bound) // shape.blocks), 0, left)
            position, left = (
                np.maximum(position, np.minimum(position + used * shape.blocks, bound)),
                left - used,
            )
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), self.outlines[program, shape])
        carry = jax.tree.map(lambda leaf: leaf + 1, tile.carry)
        return call.Flight(position, zeros._replace(carry=carry), False)


def _follow_plan(batch: Batch, machine: Machine, *_: Any) -> Batch:
    pacer = Pacer(batch, machine, lambda work: None)
    for warm in pacer.steps(pacer.start(), batch.plan.warmup):
        list(pacer.steps(warm, batch.plan.length))
    return batch


def usage(tables: dict[str, Any]) -> Usage:
    """Of one GPU, for a config's planned warm-ups and lengths."""
    definition = definition_from(tables, CONFIGS)
    batches = schedule.schedule(definition, schedule.prepare(definition), ())[1]
    with (
        Machine("cpu", gpu_lanes=devices.GPU_LANES) as machine,
        mock.patch.object(executor, "solve", _follow_plan),
        # So that the counts do not depend on how busy this machine is.
        mock.patch("mcq.engine.gpu.launcher._GATHERING_SECONDS", 600),
        mock.patch("mcq.engine.tiles.LEG_SECONDS", 600),
    ):
        machine.launcher = _Idle(machine)
        list(executor.Local(machine).run(batches, lambda work: None, None))
        return machine.launcher.usage


def _large_sweep() -> dict[str, Any]:
    """That of benchmarks/scale.py."""
    tables = queue()
    tables["model"]["arrival"]["rate"], tables["model"]["service"]["rate"] = "rho * mu", "mu"
    tables["run"] |= {"replications": 64, "length": 30_000}
    rho, mu = ({"start": a, "stop": b, "num": 100} for a, b in ((0.9, 0.1), (1, 2)))
    return tables | {"grid": {"rho": rho, "mu": mu}}


def findings() -> list[tuple[str, bool]]:
    """A line for each budget, and whether it is kept."""
    logging.getLogger("jax_plugins").setLevel(logging.CRITICAL)
    large = usage(_large_sweep())
    filled, real = large.filled / large.launched, large.real / large.launched
    blocks = usage(tomllib.loads((CONFIGS / "demo.toml").read_text())).blocks
    return [
        (
            f"The 10,000-point sweep's launches are {filled:.0%} real lanes (at least 90%); "
            f"{real:.0%} without the blocks for which a lane rests.",
            filled >= 0.9,
        ),
        (f"The demo needs {blocks:,} blocks in series (at most 7,900).", blocks <= 7900),
    ]
