"""The slotted models. The loops take raw words from the generator, and have no branches."""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numba.np.random.generator_core import next_uint64
from scipy import sparse

from benchmarks.harness import Case
from mcq.analytic.contention import aloha
from mcq.models.parts.jumps import alias_tables

jit = numba.njit(nogil=True, fastmath=True)
_HALF, _LOW = np.uint64(32), np.uint64(2**32 - 1)


def _threshold(chance: Any) -> Any:
    return np.ceil(np.multiply(chance, 2.0**32)).astype(np.uint64)


_ARRIVAL, _SERVICE = _threshold(0.45), _threshold(0.5)
_USED = _threshold(np.append(0, aloha(10) * np.arange(1, 11)))
# One word gives the whole set of queues that get an arrival, through an alias table.
_SIZES = np.bitwise_count(np.arange(1024))
_ALIAS = alias_tables(sparse.csr_array([0.05**_SIZES * 0.95 ** (10 - _SIZES)]))
_LIMITS, _SETS = _ALIAS["thresholds"].values[0], _ALIAS["changes"].values.ravel().astype(np.int64)
_SPARE, _REST = np.uint64(54), np.uint64(2**54 - 1)


@jit
def slotted(generator: np.random.Generator, slots: int) -> float:
    bits, number, total = generator.bit_generator, 0, 0
    for _ in range(slots):
        word = next_uint64(bits)
        number += (word >> _HALF) < _ARRIVAL
        total += number
        number -= ((word & _LOW) < _SERVICE) & (number > 0)
    return total / slots


def _population_count(context: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


_members: Any = intrinsic(_population_count)


@jit
def contention(generator: np.random.Generator, slots: int) -> float:
    """Ten queues of capacity 3, longest first: so many hold at least one, two and three jobs."""
    bits = generator.bit_generator
    one = two = three = jobs = served = 0
    for _ in range(slots):
        word = next_uint64(bits)
        column = np.int64(word >> _SPARE)
        arrivals = _SETS[2 * column + ((word & _REST) >= _LIMITS[column])]
        word = next_uint64(bits)
        used: Any = np.int64((word >> _HALF) < _USED[one])
        winner = used << (np.int64(word & _LOW) * one >> 32)
        jobs += one + two + three
        served += used
        first, second, third = (1 << one) - 1, (1 << two) - 1, (1 << three) - 1
        arrivals &= ~third
        grow, shrink = arrivals & ~winner, winner & ~arrivals
        one += _members(grow & ~first) - _members(shrink & (first ^ second))
        two += _members(grow & (first ^ second)) - _members(shrink & (second ^ third))
        three += _members(grow & (second ^ third)) - _members(shrink & third)
    return jobs / served


CASES = [
    Case(
        "contention, 10 queues",
        'kind = "contention"\nqueues = 10\ncapacity = 3\narrival_probability = 0.05\n'
        'access = "aloha"',
        "response",
        contention,
        2**31,
        3,
    ),
    Case(
        "slotted",
        'kind = "slotted"\narrival_probability = 0.45\nservice_probability = 0.5',
        "number",
        slotted,
        2**33,
        3,
    ),
]
