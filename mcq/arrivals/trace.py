"""Measured values, replayed in their order."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.distributions._atoms import look_up
from mcq.distributions.measured import Measured
from mcq.distributions.process import Process
from mcq.engine.processes import Start, Wiring, uniforms
from mcq.engine.protocol import Draws, Params
from mcq.engine.random import mix


class Trace(Process, Measured):
    """Measured values in their order: a `column` of a `file`, or `values` as given.

    After the last it starts again. In the steady state each replication starts at a random row,
    the same one in all traces of one length. With a `mean` or a `rate`, the values are multiplied
    to have it. A `sha256` must be theirs.
    """

    dist: ClassVar[str] = "trace"
    replayed = True

    def _own_moment(self, k: int) -> float:
        """Without the sorted copies that resampling needs."""
        return self._data.moment(k)

    @property
    def variance(self) -> float:
        return self._data.variance * self._factor**2

    @property
    def dispersion(self) -> float:
        return self._data.burstiness.dispersion

    @property
    def memory(self) -> float:
        return self._data.burstiness.memory

    @property
    def forgets(self) -> bool:
        return False

    @property
    def rows(self) -> int:
        return len(self._data)

    def wiring(self, stationary: bool, skip: int = 0) -> Wiring:
        """`skip` rows at the beginning are left out."""
        params = {
            "values": self._data.in_order,
            "first": skip,
            "end": self.rows,
            "factor": self._factor,
        }
        return Wiring(_Replay(stationary), {}, params)


@dataclass(frozen=True)
class _Replay:
    """The state is the next row."""

    random_start: bool

    def init(self, params: Params, start: Start) -> Array:
        rows = params["end"] - params["first"]
        chance = uniforms(mix(start.shared + rows.astype(np.uint64)), 1)[0]
        return params["first"] + (chance * rows * self.random_start).astype(np.int32)

    def step(self, params: Params, row: Array, draws: Draws) -> tuple[Array, Array]:
        following = jnp.where(row + 1 < params["end"], row + 1, params["first"])
        return following, look_up(params["values"], row) * params["factor"]
