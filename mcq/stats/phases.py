"""The joint law of the number present and the phase that a single server is in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.protocol import BLOCK
from mcq.stats.gauges import Occupancy, Snapshots
from mcq.stats.metric import Metric, Ratio, Sums, pooled_ratio

PHASES = 3  # idle or away, first, second
_PHASE_BITS = 2


@dataclass(frozen=True)
class PhaseOccupancy(Occupancy):
    """Occupancy with a bin for each level and phase.

    A customer's first phase begins after its `wait`, and the second ends at its `release`. The
    server has one customer at a time, so the phase fits in the low bits of the count.
    """

    wait: str
    release: str

    @property
    def marks(self) -> tuple[str, ...]:
        return (self.wait, self.stay, self.release)

    @property
    def size(self) -> int:
        return (self.levels + 1) * PHASES

    def weight(self, probe: Array, *marks: Array) -> Array:
        start, leave, free = marks
        present = (probe >= start) + np.int32(1 << _PHASE_BITS)
        return jnp.where(probe < leave, present, (probe < free) * np.int32(2))

    def bin(self, count: Array) -> Array:
        # Rounding can make one customer's second phase overlap the next one's first.
        phase = jnp.minimum(count & ((1 << _PHASE_BITS) - 1), PHASES - 1)
        return jnp.minimum(count >> _PHASE_BITS, self.levels) * PHASES + phase


@dataclass(frozen=True)
class PhasePmf(Metric):
    """The share of time at each phase and level or, with `times`, their probabilities then."""

    levels: int
    times: tuple[float, ...] | None = None

    @property
    def gauges(self) -> tuple[Any, ...]:
        if self.times is None:
            return (PhaseOccupancy("response", "time", self.levels, "wait", "release"),)
        marks = ("wait", "response", "release")
        return tuple(Snapshots(name, "time", self.times, True) for name in marks)

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        timed = {} if self.times is None else {"time": self.times}
        return {**timed, "phase": range(PHASES), "level": range(self.levels)}

    @property
    def monitor(self) -> Ratio | None:
        return Ratio("response", "time") if self.times is None else None

    @property
    def samples_per_unit(self) -> float:
        return 1 / BLOCK

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        if self.times is None:
            counts = sums[self.gauges[0]][..., :-1, :, :]
            counts = counts.reshape(*counts.shape[:-3], -1, PHASES, *counts.shape[-2:])
            probes = counts.sum((-4, -3), keepdims=True)
            return pooled_ratio(counts.swapaxes(-4, -3)[..., :-1, :, :], probes)
        waiting, present, held = (sums[gauge][..., None, None, :, :] for gauge in self.gauges)
        phase = present - waiting + 2 * (held - present)
        states = (phase == np.arange(PHASES)[:, None, None, None]) & (
            present == np.arange(self.levels)[:, None, None]
        )
        mean = states.mean(-1)
        return mean, states - mean[..., None]

    def at(self, times: tuple[float, ...]) -> Metric:
        about = "probability of each phase and level at each time"
        return PhasePmf(self.levels, times, about=about, dims=self.dims, bounds=(0, 1), rare=True)


def phase_metrics(levels: int, dims: tuple[str, ...] = ()) -> dict[str, Metric]:
    """For a kernel that observes `time`, `wait`, `response` and the server's `release`."""
    about = "share of time at each level of customers present, by phase (0: idle or away)"
    pmf = PhasePmf(levels, about=about, dims=dims, bounds=(0, 1), rare=True, floor=0.1)
    return {"number_pmf_by_phase": pmf}
