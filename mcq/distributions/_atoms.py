"""Finitely many values with their probabilities: moments, transform and sampler."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mcq.engine.fusion import stage
from mcq.engine.inputs import Sampler, Table
from mcq.engine.random import Source

_COMPARED = 8  # up to so many values, comparing with each beats searching a table
_SUMMED = 4096  # up to so many values, the transform is a plain sum
_ALIGNMENT = 64  # bytes; XLA copies an array that is not so aligned in every call
_BINS_PER_OCTAVE, _TERMS = 64, 14


def padded(values: np.ndarray, least: int = 2) -> np.ndarray:
    """With zeros up to a power of two, so that laws of similar size share a compiled program."""
    size = max(1 << (len(values) - 1).bit_length(), least)
    spare = np.zeros(size + _ALIGNMENT, values.dtype)
    aligned = spare[-spare.ctypes.data % _ALIGNMENT // spare.itemsize :][:size]
    aligned[: len(values)] = values
    return aligned


def look_up(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@dataclass(frozen=True)
class _DrawAtom:
    """Inversion: the last value whose bound, 2**63 P(X >= value), is above 63 random bits."""

    size: int

    def __call__(self, params: Any, source: Source) -> Array:
        invert = self._compare if self.size <= _COMPARED else self._bisect
        bounds, values = params
        return stage(invert)(bounds, values, source.bits(wide=True))

    def _compare(self, bounds: Array, values: Array, words: Array) -> Array:
        chosen = values[0]
        for i in range(1, self.size):
            chosen = jnp.where(words >> np.uint64(1) < bounds[i], values[i], chosen)
        return chosen

    def _bisect(self, bounds: Array, values: Array, words: Array) -> Array:
        index, stride = jnp.zeros(words.shape, np.int32), self.size
        while stride := stride // 2:
            further = index + stride
            index = jnp.where(words >> np.uint64(1) < look_up(bounds, further), further, index)
        return look_up(values, index)


class Atoms:
    """`values` are sorted here, and equal ones joined. `weights` need not sum to 1."""

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        if weights is None:
            self.values, mass = np.unique(np.asarray(values, float), return_counts=True)
        else:
            self.values, places = np.unique(np.asarray(values, float), return_inverse=True)
            mass = np.bincount(places, weights)
        self.values, self.probabilities = self.values[mass > 0], mass[mass > 0] / mass.sum()
        self._moments: dict[int, float] = {}

    def moment(self, k: int) -> float:
        if k not in self._moments:
            self._moments[k] = float((self.probabilities * self.values**k).sum())
        return self._moments[k]

    @cached_property
    def variance(self) -> float:
        return float((self.probabilities * (self.values - self.moment(1)) ** 2).sum())

    def laplace(self, s: ArrayLike) -> np.ndarray:
        s = np.asarray(s)
        one = self._summed if len(self.values) <= _SUMMED else self._binned
        with np.errstate(under="ignore"):
            return np.array([one(point) for point in s.ravel()]).reshape(s.shape)

    def _summed(self, s: complex, part: slice = slice(None)) -> complex:
        return (self.probabilities[part] * np.exp(-s * self.values[part])).sum()

    def _binned(self, s: complex) -> complex:
        """Taylor's series in each bin over which s x changes little, and a plain sum beyond.

        Both are exact to rounding, and a million values cost about as much as a few thousand.
        """
        starts, lows, widths, series = self._bins
        near = int(np.searchsorted(widths * abs(s), 0.5))
        factors = np.polynomial.polynomial.polyval(-s * widths[:near], series[:, :near], False)
        end = np.searchsorted(self.values, 750 / s.real) if s.real > 1e-200 else None
        return (factors * np.exp(-s * lows[:near])).sum() + self._summed(
            s, slice(starts[near], end)
        )

    @cached_property
    def _bins(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        floored = np.maximum(self.values, 1e-100)
        _, starts, counts = np.unique(
            np.floor(np.log2(floored) * _BINS_PER_OCTAVE), return_index=True, return_counts=True
        )
        lows, widths = self.values[starts], floored[starts] * (2 ** (1 / _BINS_PER_OCTAVE) - 1)
        offsets = (self.values - lows.repeat(counts)) / widths.repeat(counts)
        series, term = [], self.probabilities
        for k in range(_TERMS):
            series.append(np.add.reduceat(term, starts) / math.factorial(k))
            term = term * offsets
        return np.append(starts, len(self.values)), lows, widths, np.array(series)

    @cached_property
    def _inversion(self) -> tuple[_DrawAtom, Any]:
        at_least = np.minimum(np.cumsum(self.probabilities[::-1])[::-1], 1)
        bounds = (at_least * 2.0**63).round().astype(np.uint64)
        params = padded(bounds[bounds > 0]), padded(self.values[bounds > 0])
        size = len(params[0])
        return _DrawAtom(size), params if size <= _COMPARED else tuple(map(Table, params))

    def sampler(self, scale: float = 1.0) -> Sampler:
        return Sampler(*self._inversion, scale)
