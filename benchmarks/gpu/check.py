"""Compiles for GPUs without one, and fails past the budgets: make gpu-check

With the wheel that it installs on the path: python -m benchmarks.gpu.check [NAME ...]
"""

import argparse
import hashlib
import logging
import math
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.gpu import counts, schedules
from benchmarks.gpu.cards import absent_device
from benchmarks.gpu.cases import Case, every_case
from mcq.engine import compiler, devices, loops, pieces
from mcq.engine.gpu import call, step
from mcq.engine.numbers import Numbers
from mcq.engine.protocol import BLOCK
from mcq.io.files import atomic
from mcq.io.tables import aligned
from mcq.solver.structure import Structures
from mcq.sweep.config import definition_from

_LANES = 1 << 14
# The counts are settled before LLVM and ptxas, whose optimisers take most of the time.
_QUICKLY: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
}
_HEADER = ("case", "card", "launches", "budget", "syncs", "bytes", "budget ", "seconds", "verdict")


class Found(NamedTuple):
    block: counts.Counts  # of one block, with its share of what a call takes besides
    seconds: float
    has_own_loop: bool  # whether the step itself loops for as long as its data say


def scheduled_hlo(lowered: jax.stages.Lowered, card: str, cache: Path | None) -> str:
    """Compiles, unless the `cache` folder has this very program for this card."""
    options = _QUICKLY if card == "A100" else None
    key = repr((jax.__version__, card, options, lowered.as_text()))
    kept = cache and cache / hashlib.sha256(key.encode()).hexdigest()
    if kept and kept.exists():
        return kept.read_text()
    text = lowered.compile(options).as_text() or ""
    if kept:
        kept.parent.mkdir(exist_ok=True)
        with atomic(kept) as temporary:
            temporary.write_text(text)
    return text


def measure(case: Case, cache: Path | None = None) -> Found:
    logging.getLogger("jax").setLevel(logging.CRITICAL)  # the plugin finds no card, and says so
    logging.getLogger("jax_plugins").setLevel(logging.CRITICAL)
    definition = definition_from(case.tables, schedules.CONFIGS)
    point = Structures(definition.settings).point(definition.model_at(next(iter(definition.grid))))
    program = point.structure.program
    program = pieces.for_pieces(program) if pieces.can_cut(program) else program
    numbers = Numbers.stack([point.numbers], definition.settings.dtype)
    shape, began = (
        devices.gpu_shape(point.structure.lane_bytes, _LANES, 80 << 30),
        time.process_time(),
    )
    with jax.enable_x64(True), loops.written_out(True):
        orders, flight = call.outline(program, shape, numbers.for_lanes(np.zeros(shape.lanes, int)))
        recipe = call.recipe(program, shape, list(map(bool, numbers.tables)), orders.numbers)
        advance = partial(call.advance, recipe)
        placed = compiler.placed((orders, flight), absent_device(case.card))
        lowered = jax.jit(advance, donate_argnums=1).lower(*placed)
        whole = counts.count(scheduled_hlo(lowered, case.card, cache))
        one_step = jax.make_jaxpr(partial(step.plain_step, program))(
            orders.numbers, orders.keys, flight.position, flight.gathered.carry.state
        )
    block = counts.Counts().plus(whole, 1 / shape.blocks)
    block = block._replace(bytes=block.bytes / BLOCK / shape.lanes)
    return Found(block, time.process_time() - began, "while[" in str(one_step))


def row(case: Case, found: Found) -> list[str]:
    launches, syncs, traffic = found.block
    verdict = "ok"
    if launches > case.launches or traffic > case.bytes:
        verdict = "FAILS"
    elif syncs:
        verdict = "own loop" if found.has_own_loop and case.launches == math.inf else "FAILS"
    budgets = [
        "" if budget == math.inf else f"{budget:g}" for budget in (case.launches, case.bytes)
    ]
    figures = f"{launches:.1f}", budgets[0], f"{syncs:g}", f"{traffic:.1f}", budgets[1]
    return [case.name, case.card, *figures, f"{found.seconds:.1f}", verdict]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the cases whose name contains one of these")
    parser.add_argument("--cache", type=Path, help="a folder in which to keep what is compiled")
    options = parser.parse_args()
    names, measuring = options.names, partial(measure, cache=options.cache)
    cases = [case for case in every_case() if any(name in case.name for name in names or [""])]
    os.environ["JAX_PLATFORMS"] = "cpu"  # for the workers: a real card is left alone
    # In other processes, since LLVM can abort.
    with ProcessPoolExecutor(devices.cores(), multiprocessing.get_context("spawn")) as pool:
        scheduled = None if names else pool.submit(schedules.findings)
        try:
            rows = []
            for case, found in zip(cases, pool.map(measuring, cases), strict=True):
                rows.append(row(case, found))
                print(f"Compiled {case.name} for an {case.card}.", file=sys.stderr, flush=True)
        except BrokenProcessPool:
            print("The compiler aborted, on one of the next few cases.", file=sys.stderr)
            return 1
        lines = scheduled.result() if scheduled else []
    print("For each 32 steps: launches and copies, and host syncs. Bytes are for one lane's step.")
    print(aligned(_HEADER, rows, ("case", "card", "verdict")))
    if any(own[-1] == "own loop" for own in rows):
        print("own loop: the step loops for as long as its data say, which takes a sync a round.")
    for line, kept in lines:
        print(line + " FAILS" * (not kept))
    return any(own[-1] == "FAILS" for own in rows) or not all(kept for _, kept in lines)


if __name__ == "__main__":
    sys.exit(main())
