"""Which devices a run uses, and the shape of a tile on each."""

from typing import Any

import jax

from mcq.engine.cores import cores as cores
from mcq.engine.driver import Shape
from mcq.errors import InputError, unknown

DEVICES = ("auto", "cpu", "gpu")
_SMALL_STATE = 24  # bytes a lane
_GPU_LANES = 1 << 17
_SHARING_POINTS = 8


def find(device: str) -> list[Any]:
    """The local devices of the kind asked for. A missing GPU is an error, never a fallback."""
    kind = str(device).lower()
    if kind not in DEVICES:
        raise InputError(unknown("device", device, DEVICES), "device")
    if kind != "cpu":
        try:
            return jax.local_devices(backend="gpu")
        except RuntimeError:
            if kind == "gpu":
                raise InputError(
                    "'gpu' was asked for, but JAX sees no GPU. Install mcq with its `cuda` "
                    "extra and check `mcq devices`, or use device 'cpu'.",
                    "device",
                ) from None
    return jax.local_devices(backend="cpu")


def cpu_shape(state_bytes: int, lanes: int, threads: int) -> Shape:
    """Narrow, to stay in the first-level cache. Below 32 lanes, loops are no longer vectorised."""
    return Shape(128 if state_bytes <= _SMALL_STATE and lanes >= 128 * threads else 64)


def gpu_shape(lane_bytes: int, lanes: int, memory: int | None) -> Shape:
    """Wide and unrolled, because each step of a scan is a kernel launch."""
    fits = _power_below((memory or 4 << 30) // 4 // max(lane_bytes, 1))
    needed = 2 * _power_below(max(lanes - 1, 1))
    return Shape(max(min(fits, needed, _GPU_LANES), 32), unroll=8, fuse=False)


def sharing(shape: Shape, points: int, replications: int) -> Shape:
    """A CPU tile in which several points use the same draws, if these points can fill one."""
    width = 64 if -replications % 64 <= replications // 4 else 32
    if not shape.fuse or points < 2 * _SHARING_POINTS or replications < 16:
        return shape
    return Shape(width * _SHARING_POINTS, copies=_SHARING_POINTS)


def _power_below(count: int) -> int:
    return 1 << max(count.bit_length() - 1, 0)
