"""Which devices a run uses, and the shape of a tile on each."""

import logging
import math
from functools import cache
from typing import Any, NamedTuple

import jax

from mcq.engine.cores import cores as cores
from mcq.engine.driver import Shape
from mcq.errors import InputError, RunError, unknown

DEVICES = ("auto", "cpu", "gpu")
_INSTALL = "Install mcq with its `cuda` extra"
_LONGEST_REASON = 500
_SMALL_STATE = 24  # bytes a lane
GPU_LANES = 1 << 16  # about as many threads as a large card runs at once, at these steps' registers
_GPU_BLOCKS = (
    8  # in a call: more than Python needs to queue the next, and little is lost at its end
)
_WARP = 32
_WIDTHS_AN_OCTAVE = 16  # few, so that sweeps of similar size find their program in the cache
_SHARING_POINTS = 8


class Survey(NamedTuple):
    cpus: list[Any]
    gpus: list[Any]
    failure: str | None  # JAX's reason, if a GPU's plugin is installed but does not work


def kind_of(device: str) -> str:
    """One of `DEVICES`, from what the user wrote."""
    if (kind := str(device).lower()) not in DEVICES:
        raise InputError(unknown("device", device, DEVICES), "device")
    return kind


def find(device: str) -> list[Any]:
    """The local devices of the kind asked for. A missing GPU is an error, never a fallback."""
    kind = kind_of(device)
    cpus, gpus, failure = survey()
    if kind == "gpu" and not gpus:
        remedy = f"Its plugin failed: {failure} Mend that" if failure else _INSTALL
        raise InputError(
            f"'gpu' was asked for, but JAX sees no GPU. {remedy} and check `mcq devices`, or use "
            "device 'cpu'.",
            "device",
        )
    return gpus if gpus and kind != "cpu" else cpus


@cache
def survey() -> Survey:
    """What JAX sees. It only logs why a plugin fails, once, so the reason is taken from its log."""
    reasons: list[str] = []

    def keep_reason(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING or "TPU" in record.getMessage():
            return True
        error = record.exc_info[1] if record.exc_info else None
        reasons.append(f"{type(error).__name__}: {error}" if error else record.getMessage())
        return False

    log = logging.getLogger("jax._src.xla_bridge")
    log.addFilter(keep_reason)
    try:
        cpus = jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise RunError(f"JAX cannot start: {_sentence(str(error))}") from None
    finally:
        log.removeFilter(keep_reason)
    for backend in ("gpu", "cuda", "rocm"):
        try:
            return Survey(cpus, jax.local_devices(backend=backend), None)
        except RuntimeError as error:
            reasons += [str(error)] * ("failed to initialize" in str(error))
    return Survey(cpus, [], _sentence(reasons[0]) if reasons else None)


def _sentence(reason: str) -> str:
    line = " ".join(reason.split())[:_LONGEST_REASON].rstrip(":")
    return line if line.endswith((".", "?", ")")) else f"{line}."


def cpu_shape(state_bytes: int, lanes: int, threads: int) -> Shape:
    """Narrow, to stay in the first-level cache. Below 32 lanes, loops are no longer vectorised."""
    return Shape(128 if state_bytes <= _SMALL_STATE and lanes >= 128 * threads else 64)


def gpu_shape(lane_bytes: int, lanes: int, memory: int | None) -> Shape:
    """As wide as the `memory` allows and the card can use, such that `lanes` fill whole tiles."""
    widest = min(_power_below((memory or 4 << 30) // 4 // max(lane_bytes, 1)), GPU_LANES)
    each = math.ceil(lanes / math.ceil(lanes / widest))
    step = max(_power_below(each) // _WIDTHS_AN_OCTAVE, _WARP)
    return Shape(math.ceil(each / step) * step, fuse=False, blocks=_GPU_BLOCKS)


def sharing(shape: Shape, points: int, replications: int) -> Shape:
    """A CPU tile in which several points use the same draws, if these points can fill one."""
    width = 64 if -replications % 64 <= replications // 4 else 32
    if not shape.fuse or points < 2 * _SHARING_POINTS or replications < 16:
        return shape
    return Shape(width * _SHARING_POINTS, copies=_SHARING_POINTS)


def _power_below(count: int) -> int:
    return 1 << max(count.bit_length() - 1, 0)
