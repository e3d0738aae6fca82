"""Random streams: SplitMix64, addressed by replication, stream and step.

Steele, Lea and Flood, "Fast splittable pseudorandom number generators". Word n of a stream is
`mix(start + (n + 1) * GAMMA)`, so any block of any stream can be drawn without carried state.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage, stage_on_avx2, staging_for_avx2

GAMMA = np.uint64(0x9E3779B97F4A7C15)
_F32 = np.float32
_SQRT_HALF_BITS = np.int32(0x3F3504F3)
# log(1 + m) / m on [sqrt(1/2) - 1, sqrt(2) - 1], by weighted least squares at Chebyshev nodes.
_LOG = (
    1.0,
    -0.500007056,
    0.333347268,
    -0.249567739,
    0.199029533,
    -0.173890932,
    0.16239445,
    -0.0973146489,
)
# Odeh and Evans, "The percentage points of the normal distribution"; error below 1.5e-8.
_NORMAL_TOP = (0.322232431088, 1.0, 0.342242088547, 0.0204231210245, 0.453642210148e-4)
_NORMAL_BOTTOM = (0.099348462606, 0.588581570495, 0.531103462366, 0.10353775285, 0.38560700634e-2)


def mix(z: Any) -> Any:
    """The output function of SplitMix64, for NumPy or JAX arrays of uint64."""
    return _finish_mixing(_start_mixing(z))


def _start_mixing(z: Any) -> Any:
    return (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)


def _finish_mixing(z: Any) -> Any:
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def digest(text: str) -> int:
    """A 64-bit hash that is the same in every process and release."""
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def replication_keys(seed: int, salts: Sequence[int], replications: int) -> np.ndarray:
    """A key per point and replication. Points with the same salt share their random numbers."""
    bases = mix(np.array(salts, np.uint64) ^ np.uint64(digest(f"seed {seed}")))
    return mix(bases[:, None] + np.arange(1, replications + 1, dtype=np.uint64) * GAMMA)


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Estrin's scheme, lowest power first: its short dependency chains keep the vector units full."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def log(x: Array, shift: int = 0) -> Array:
    """log(x / 2**shift) for positive, normal float32 values, to float32 accuracy."""
    bits = lax.bitcast_convert_type(x, np.int32) - _SQRT_HALF_BITS
    exponent = ((bits >> 23) - shift).astype(_F32)
    m = lax.bitcast_convert_type((bits & 0x7FFFFF) + _SQRT_HALF_BITS, _F32) - _F32(1)
    return exponent * _F32(np.log(2)) + m * polynomial([_F32(c) for c in _LOG], m)


def _high_half(words: Array) -> Array:
    return (words >> np.uint64(32)).astype(np.uint32)


def _signed(words: Array) -> Array:
    if staging_for_avx2():
        return stage(_signed_by_halves)(words)
    return lax.bitcast_convert_type(words | np.uint64(1), np.int64).astype(_F32)


def _signed_by_halves(words: Array) -> Array:
    """AVX2 cannot convert a vector of int64. The low half is read as the last bits of 2**52."""
    high = lax.bitcast_convert_type(_high_half(words), np.int32).astype(np.float64)
    low_bits = (words & np.uint64(0xFFFFFFFF)) | np.uint64(0x4330000000000001)
    low = lax.bitcast_convert_type(low_bits, np.float64) - 2.0**52
    return (high * 2.0**32 + low).astype(_F32)


def _odd(bits: Array) -> Array:
    return (bits | np.uint32(1)).astype(_F32)


def _normal(signed: Array) -> Array:
    t = jnp.sqrt(stage_on_avx2(lambda x: _F32(-2) * log(jnp.abs(x), 64))(signed))
    top, bottom = ([_F32(c) for c in side] for side in (_NORMAL_TOP, _NORMAL_BOTTOM))
    z = t - polynomial(top, t) / polynomial(bottom, t)
    return jnp.where(signed > 0, z, -z)


class Source:
    """Standard variates for a block of steps, shaped (steps, rows, lanes).

    Each call takes a fresh substream. A small word gives a large variate in every family, so
    common random numbers also couple laws of different families.
    """

    def __init__(self, keys: Array, names: Sequence[str], first: Any, steps: int) -> None:
        """`names` has a stream a row; `first` numbers the first step, for all lanes or each."""
        self._keys, self._names = keys, names
        self._first, self._steps = first, steps
        self._calls = 0

    def bits(self, wide: bool = False) -> Array:
        """Uniform uint32, or uint64 if `wide`."""
        return self._draw((lambda words: words) if wide else _high_half)

    def uniform(self) -> Array:
        """float32 strictly between 0 and 1; near 0 its resolution is 2**-31."""
        top = _F32(1 - 2.0**-24)
        return self._draw(_high_half, lambda b: jnp.minimum(_odd(b) * _F32(2.0**-32), top))

    def exponential(self, deep: bool = False) -> Array:
        """float32 of mean 1. Its tail ends at probability 2**-32, or 2**-63 if `deep`."""
        if deep:
            return self._draw(lambda w: _signed(w >> np.uint64(1)), lambda x: -log(x, 63))
        return self._draw(_high_half, lambda b: -log(stage_on_avx2(_odd)(b), 32))

    def normal(self) -> Array:
        """Standard normal float32, by inversion; each tail ends at probability 2**-64."""
        return self._draw(_signed, _normal)

    def _draw(
        self, narrow: Callable[[Array], Array], shape: Callable[[Array], Array] | None = None
    ) -> Array:
        streams = np.array([digest(f"{name}/{self._calls}") for name in self._names], np.uint64)
        self._calls += 1
        starts = mix(self._keys[None, :] ^ streams[:, None])
        first = jnp.asarray(self._first, np.int64)
        if first.ndim:
            starts, first = starts + first.astype(np.uint64) * GAMMA, jnp.zeros((), np.int64)

        def half_mixed(starts: Array, first: Array) -> Array:
            counts = first.astype(np.uint64) + lax.iota(np.uint64, self._steps) + np.uint64(1)
            return _start_mixing(starts[None] + (counts * GAMMA)[:, None, None])

        def words(starts: Array, first: Array) -> Array:
            return narrow(_finish_mixing(stage_on_avx2(half_mixed)(starts, first)))

        block = stage(words)(starts, first)
        return block if shape is None else stage(shape)(block)
