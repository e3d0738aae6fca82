"""Compiles each program once per shape and device, and keeps count."""

import threading
import time
from collections import OrderedDict
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding

from mcq.engine.driver import Program, Shape
from mcq.engine.protocol import SEGMENTS, Carry

_KEPT = 256
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Tiles already fill the cores; splitting each loop over them again only adds waiting.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # Library calls cannot be made from inside a staged function.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@dataclass
class Tally:
    """Compiles in this process so far, and the time they took."""

    count: int = 0
    seconds: float = 0.0


TALLY = Tally()
_compiled: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.Lock()


def arguments(program: Program, shape: Shape, numbers: Any) -> tuple[Any, ...]:
    """The abstract arguments of `program.advance`."""
    keys = jax.ShapeDtypeStruct((shape.lanes,), np.uint64)
    carry = Carry(*jax.eval_shape(partial(program.start, shape), numbers, keys)[:2])
    bounds, window = (jax.ShapeDtypeStruct((n,), np.int64) for n in (SEGMENTS + 1, 2))
    return numbers, keys, carry, bounds, window


def compiled(program: Program, shape: Shape, numbers: Any, device: Any) -> tuple[Any, Any]:
    """`program.advance` as an executable, and the shapes of its carry."""
    leaves, structure = jax.tree.flatten(numbers)
    key = (program, shape, device, structure, tuple((a.shape, a.dtype) for a in leaves))
    if (found := _compiled.get(key)) is not None:  # without waiting for another program's compile
        return found
    with _lock:
        if key not in _compiled:
            began = time.perf_counter()
            place = SingleDeviceSharding(device)
            abstract = jax.tree.map(
                lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place),
                arguments(program, shape, numbers),
            )
            lowered = jax.jit(partial(program.advance, shape)).lower(*abstract)
            options = _known_options(device) if device.platform == "cpu" else None
            _compiled[key] = lowered.compile(options), abstract[2]
            TALLY.count += 1
            TALLY.seconds += time.perf_counter() - began
            if len(_compiled) > _KEPT:
                _compiled.popitem(last=False)
        return _compiled[key]


@cache
def _known_options(device: Any) -> dict[str, Any]:
    """The CPU options that the installed jaxlib accepts."""
    argument = jax.ShapeDtypeStruct((), np.float32, sharding=SingleDeviceSharding(device))

    def accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x).lower(argument).compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if accepted({name: value})}
