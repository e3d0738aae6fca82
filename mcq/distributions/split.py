"""A part of a stream of arrivals, as a law of the time between arrivals."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from mcq.distributions.base import Distribution, Law, LawLike
from mcq.distributions.discrete import LEAST_SUCCESS, Geometric, draw_geometric
from mcq.distributions.light import Erlang, Exponential
from mcq.distributions.matrices import MAX_PHASES, Phases, in_series
from mcq.engine.inputs import Draw, Sampler
from mcq.engine.random import Source
from mcq.errors import InputError
from mcq.schema.spec import Count, Number

MAX_TERMS = 1000  # gaps of the whole stream that one variate adds up, on average


@dataclass(frozen=True)
class _DrawGaps:
    """The sum of a geometric number of variates, or of a fixed number if `stretch` is zero.

    Each sum has a substream of its own, so it does not depend on how long its neighbours are.
    """

    gap: Draw

    def __call__(self, params: Any, source: Source) -> Array:
        counts = draw_geometric(params["count"], source).astype(np.int32)
        keys, zero = source.bits(wide=True), jnp.zeros(counts.shape, params["unit"].dtype)

        def add(i: Array, total: Array) -> Array:
            gaps = self.gap(params["gap"], Source(keys, ["gap"], i, 1))[0, 0]
            return total + jnp.where(i < counts, gaps.astype(total.dtype), 0)

        return lax.fori_loop(0, counts.max(), add, zero)


class Split(Distribution):
    """The part of a renewal `stream` that takes each arrival with a `probability`, or `every` n-th."""

    dist: ClassVar[str] = "split"
    stream: Law = Field(description="law of the time between arrivals of the whole stream")
    probability: Annotated[Number, Field(ge=LEAST_SUCCESS, le=1)] | None = Field(
        default=None, description="the chance that an arrival is taken"
    )
    every: Annotated[Count, Field(le=10**6)] | None = Field(
        default=None, description="or take every so many in turn"
    )

    if TYPE_CHECKING:

        def __init__(
            self, *, stream: LawLike, probability: float | None = ..., every: int | None = ...
        ) -> None: ...

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if (self.probability is None) == (self.every is None):
            raise InputError("give either `probability` or `every`.")
        if self._terms > MAX_TERMS:
            raise InputError(
                f"each gap would add up {self._terms:.6g} others, over the limit of {MAX_TERMS}; "
                "keep more of the stream.",
                "every" if self.every else "probability",
            )
        return self

    @property
    def _gaps(self) -> float:
        """How many gaps of the whole stream make one of this, on average."""
        return self.every or 1 / (self.probability or 1)

    @property
    def _terms(self) -> float:
        """How many variates the sampler adds up, on average."""
        if self.stream.memoryless or self.stream.sampler().draw is None:
            return 1
        return self._gaps * getattr(self.stream, "_terms", 1)

    @property
    def mean(self) -> float:
        return self._gaps * self.stream.mean

    def moment(self, k: int) -> float:
        if k >= self.tail_index:
            return math.inf
        own, found = [1.0, *(self.stream.moment(j) for j in range(1, k + 1))], [1.0]
        for n in range(1, k + 1):
            terms = {j: math.comb(n, j) * own[j] * found[n - j] for j in range(1, n + 1)}
            if self.every:  # the coefficients of a power of a series
                found.append(sum(((self.every + 1) * j - n) * t for j, t in terms.items()) / n)
            else:  # a gap is one of the whole stream and, if that arrival is not taken, a new gap
                found.append(own[n] + (self._gaps - 1) * sum(terms.values()))
        return found[k]

    def laplace(self, s: ArrayLike) -> np.ndarray:
        own = self.stream.laplace(s)
        return own**self.every if self.every else own / (own + self._gaps * (1 - own))

    def sampler(self) -> Sampler:
        if self.memoryless:
            return Exponential(mean=self.mean).sampler()
        if self.stream.memoryless and self.every:
            return Erlang(k=self.every, mean=self.mean).sampler()
        gap = self.stream.sampler()
        if gap.draw is None and self.every:
            return Sampler(None, (), self.mean)
        count = Geometric(p=self.probability or 1, start=1).sampler()
        if gap.draw is None:
            return count._replace(scale=gap.scale)
        stretch, _ = count.params
        params = {"gap": gap.params, "count": (stretch, np.float32(self.every or 1)), "unit": 1.0}
        return Sampler(_DrawGaps(gap.draw), params, gap.scale)

    def phases(self) -> Phases | None:
        own = self.stream.phases()
        if own is None or self.every:
            return in_series([own] * min(self.every or 1, MAX_PHASES + 1))
        return own._replace(generator=own.generator + (1 - 1 / self._gaps) * own.renewals().d1)

    @property
    def tail_index(self) -> float:
        return self.stream.tail_index

    @property
    def memoryless(self) -> bool:
        return self.stream.memoryless and self.every in (None, 1)

    @property
    def smooth(self) -> bool:
        return self.stream.smooth and self.squared_cv >= 0.01
