"""Service n starts once service n - 1 has ended and every buffer's nth job has come. That job is
the buffer's first arrival after departure n - capacity. Times count from the last departure.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.fifo import hold_back
from mcq.models.parts.rows import largest, smallest, summed
from mcq.models.parts.ties import beyond, rounding


def _serve(arrivals: Array, service: Array) -> dict[str, Any]:
    latest = largest(arrivals)
    start = jnp.where(latest > 0, latest, 0)
    gap = start + service
    return {
        "wait": beyond(start - arrivals, service * rounding(service)),
        "response": gap - arrivals,
        "service": service,
        "gap": gap,
    }


@dataclass(frozen=True)
class ServiceKernel:
    """A service a step, for unbounded buffers or Poisson arrivals.

    A Poisson stream starts afresh when its buffer gets room, so lost arrivals are never drawn.
    They see time averages, so `lost` and `offered` are times here, not counts. The last
    `capacity` departures lie in a ring, on a clock that restarts whenever the ring wraps.
    """

    capacity: int | None
    preloaded: bool = False

    def init(self, params: Params, draws: Draws) -> Any:
        zero, ring = jnp.zeros_like(draws["service"]), None
        if self.capacity:
            ends = jnp.zeros((self.capacity, *zero.shape), zero.dtype)
            ring = ends, jnp.zeros(zero.shape, np.int32), zero, zero
        return jnp.zeros_like(draws["arrivals"]), ring, params["initial"] if self.preloaded else ()

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        (arrivals, ring, initial), time = state, draws["arrivals"]
        if self.preloaded:
            initial, time = hold_back(initial, time)
        full = jnp.zeros_like(time)
        if self.capacity:
            ends, row, clock, lap = ring
            room = stage(lambda ends, row: ends[row[0]])(ends, row) - lap - clock
            full = jnp.where(room > arrivals, room - arrivals, 0)
        time = full + time
        arrivals = arrivals + time
        seen = _serve(arrivals, draws["service"])
        gap = seen["gap"]
        seen.update(time=time, offered=time, lost=full, served=1, count=params["rate"] * gap)
        if self.capacity:
            clock, wraps = clock + gap, row == self.capacity - 1
            ring = (
                lax.dynamic_update_index_in_dim(ends, clock, row[0], 0),
                jnp.where(wraps, 0, row + 1),
                jnp.where(wraps, 0, clock),
                jnp.where(wraps, clock, lap),
            )
        return (arrivals - gap, ring, initial), seen


@dataclass(frozen=True)
class ArrivalKernel:
    """For finite buffers and any laws. A step draws an arrival for each buffer that lacks its job
    for the next service, and then makes that service if every buffer is `ready`."""

    capacity: int
    preloaded: bool = False

    def init(self, params: Params, draws: Draws) -> Any:
        zero = jnp.zeros_like(draws["arrivals"])
        ends = jnp.zeros((self.capacity, zero.shape[-1]), zero.dtype)  # earliest first
        return zero, jnp.zeros(zero.shape, bool), ends, params["initial"] if self.preloaded else ()

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        (arrivals, ready, ends, initial), time = state, draws["arrivals"]
        drawn = ~ready
        if self.preloaded:
            fewer, time = hold_back(initial, time)
            initial = jnp.where(drawn, fewer, initial)
        time = jnp.where(drawn, time, 0)
        arrivals = arrivals + time
        # A departure that coincides with the arrival, but for rounding, makes room for it.
        ready |= arrivals + time * rounding(time) >= ends[0]
        served = smallest(ready)
        seen = _serve(arrivals, draws["service"])
        seen = {name: jnp.where(served, value, 0) for name, value in seen.items()}
        gap, count = seen["gap"], summed(drawn.astype(np.int16))
        seen.update(time=time, offered=drawn, lost=~ready, served=served, count=count)
        later = lax.pad(ends - gap, np.array(0, gap.dtype), [(-1, 1, 0), (0, 0, 0)])
        return (arrivals - gap, ready & ~served, jnp.where(served, later, ends), initial), seen
