"""Compiles each program once per shape and device, and keeps count.

Different programs compile side by side. A thread waits only for the program that it asked for.
"""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from mcq.engine.driver import Program, Shape
from mcq.engine.protocol import SEGMENTS, Carry, PointNumbers

T = TypeVar("T")

_KEPT = 256  # executables
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Tiles already fill the cores; splitting each loop over them again only adds waiting.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # Library calls cannot be made from inside a staged function.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


class Tally:
    """The compiles in this process so far, and the seconds during which any was under way."""

    def __init__(self) -> None:
        self.count, self.seconds = 0, 0.0
        self._under_way, self._since = 0, 0.0
        self._lock = threading.Lock()

    @contextmanager
    def counting(self) -> Iterator[None]:
        self._note(+1)
        try:
            yield
        finally:
            self._note(-1)

    def _note(self, change: int) -> None:
        with self._lock:
            now = time.perf_counter()
            self.seconds += (now - self._since) * bool(self._under_way)
            self.count += change < 0
            self._under_way, self._since = self._under_way + change, now


class Executable(NamedTuple):
    call: Callable[..., Any]
    carry: Carry  # the shapes and types of a tile's carry


class _Key(NamedTuple):
    program: Program
    shape: Shape
    device: Any
    numbers: Hashable  # their tree, shapes and types


TALLY = Tally()
_compiled: OrderedDict[_Key, Future[Any]] = OrderedDict()
_lock = threading.Lock()


def arguments(program: Program, shape: Shape, numbers: PointNumbers) -> tuple[Any, ...]:
    """The abstract arguments of `program.advance`."""
    keys = jax.ShapeDtypeStruct((shape.lanes,), np.uint64)
    carry = Carry(*jax.eval_shape(partial(program.start, shape), numbers, keys)[:2])
    bounds, window = (jax.ShapeDtypeStruct((n,), np.int64) for n in (SEGMENTS + 1, 2))
    offsets = [jax.ShapeDtypeStruct((shape.lanes,), np.int64)] * shape.staggered
    return numbers, keys, carry, bounds, window, *offsets


def compiled(program: Program, shape: Shape, numbers: PointNumbers, device: Any) -> Executable:
    """`program.advance` for tiles of this shape, whose numbers are like `numbers`."""
    return once(_compile, program, shape, numbers, device)


def once(
    build: Callable[[Program, Shape, PointNumbers, Any], T],
    program: Program,
    shape: Shape,
    numbers: PointNumbers,
    device: Any,
) -> T:
    """What `build` makes of the other arguments, unless it has been made for ones like them."""
    leaves, tree = jax.tree.flatten(numbers)
    key = _Key(program, shape, device, (tree, tuple((a.shape, a.dtype) for a in leaves)))
    mine: Future[T] = Future()
    with _lock:
        found = _compiled.setdefault(key, mine)
        _compiled.move_to_end(key)
        if len(_compiled) > _KEPT:
            _compiled.popitem(last=False)
    if found is mine:
        try:
            with TALLY.counting(), jax.enable_x64(True):
                mine.set_result(build(program, shape, numbers, device))
        except BaseException as error:
            with _lock:
                _compiled.pop(key, None)
            mine.set_exception(error)
    return found.result()


def _compile(program: Program, shape: Shape, numbers: PointNumbers, device: Any) -> Executable:
    abstract = arguments(program, shape, numbers)
    return Executable(for_device(partial(program.advance, shape), abstract, device), abstract[2])


def for_device(
    function: Callable[..., Any], arguments: Any, device: Any, donated: tuple[int, ...] = ()
) -> Any:
    """`function` compiled for arguments like these. It may overwrite the `donated` ones."""
    lowered = jax.jit(function, donate_argnums=donated).lower(*placed(arguments, device))
    return lowered.compile(_known_options(device) if device.platform == "cpu" else None)


def placed(tree: Any, device: Any) -> Any:
    """The shapes and types of a tree of arrays, as if they lay on `device`."""
    place = jax.sharding.make_single_device_sharding(device)
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), tree)


@cache
def _known_options(device: Any) -> dict[str, Any]:
    """The CPU options that the installed jaxlib accepts."""
    argument = placed(np.float32(0), device)

    def accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x).lower(argument).compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if accepted({name: value})}
