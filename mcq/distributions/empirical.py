"""The law that resamples measured values."""

from typing import Any, ClassVar

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mcq.distributions._atoms import look_up
from mcq.distributions.measured import Measured
from mcq.engine.fusion import stage
from mcq.engine.inputs import Sampler
from mcq.engine.random import Source


def _pick(table: Array, count: Array, words: Array) -> Array:
    half = np.uint64(32)
    low = (words & np.uint64(2**32 - 1)) * count
    return look_up(table, (((words >> half) * count + (low >> half)) >> half).astype(np.int32))


def _draw_empirical(params: Any, source: Source) -> Array:
    table, count = params
    return stage(_pick)(table, count, source.bits(wide=True))


class Empirical(Measured):
    """Measured values, each equally likely: a `column` of a `file`, or `values` as given.

    With a `mean` or a `rate`, they are multiplied to have it. A `sha256` must be theirs.
    """

    dist: ClassVar[str] = "empirical"

    def laplace(self, s: ArrayLike) -> np.ndarray:
        return self._data.atoms.laplace(np.asarray(s) * self._factor)

    def sampler(self) -> Sampler:
        return Sampler(
            _draw_empirical, (self._data.table, np.uint64(len(self._data))), self._factor
        )
