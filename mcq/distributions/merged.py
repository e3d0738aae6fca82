"""Independent renewal streams together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import TYPE_CHECKING, Annotated, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from mcq.distributions.base import Distribution, Law, LawLike
from mcq.distributions.light import Exponential
from mcq.distributions.matrices import MAX_PHASES, Markovian
from mcq.distributions.process import Process
from mcq.distributions.sampling import sample
from mcq.engine.inputs import OneOf, Sampler
from mcq.engine.processes import QUANTILES, Start, Wiring, from_quantiles, uniforms
from mcq.engine.protocol import Draws, Params
from mcq.engine.tables.access import read
from mcq.errors import InputError
from mcq.schema.spec import Count

MAX_STREAMS = 10_000
MAX_LAWS = 64  # different ones, other than exponential
_SAMPLED_GAPS = 1 << 16


class Merged(Process):
    """Independent renewal `streams` together. Only Poisson streams merge into a law: Poisson's."""

    dist: ClassVar[str] = "merged"
    streams: Annotated[tuple[Law, ...], Field(min_length=1, max_length=MAX_STREAMS)] = Field(
        description="for each stream, the law of the time between its arrivals"
    )
    copies: Count = Field(
        default=1, exclude_if=lambda copies: copies == 1, description="how many of each stream"
    )

    if TYPE_CHECKING:

        def __init__(self, *, streams: Sequence[LawLike], copies: int = ...) -> None: ...

    @model_validator(mode="after")
    def _fits(self) -> Self:
        others = [law for law in self.streams if not law.memoryless]
        if len(others) * self.copies > MAX_STREAMS:
            raise InputError(
                f"{self.copies:,} makes over {MAX_STREAMS:,} streams; use fewer. So many together "
                "are nearly Poisson over short times.",
                "copies",
            )
        if len(set(others)) > MAX_LAWS:
            raise InputError(f"have over {MAX_LAWS} different laws; group them.", "streams")
        for i, law in enumerate(self.streams):
            if law.mean == math.inf:
                raise InputError(
                    "has no mean, and so no steady rate; raise its shape.", f"streams[{i}]"
                )
        return self

    @property
    def memoryless(self) -> bool:
        return all(law.memoryless for law in self.streams)

    @property
    def is_process(self) -> bool:
        return not self.memoryless

    @property
    def smooth(self) -> bool:
        return self.memoryless

    @property
    def mean(self) -> float:
        return 1 / math.fsum(self.copies / law.mean for law in self.streams)

    @property
    def shares(self) -> np.ndarray:
        """For each of `streams`, with its copies, the share of the arrivals that are its own."""
        return self.mean * self.copies / np.array([law.mean for law in self.streams])

    def moment(self, k: int) -> float:
        return self._poisson().moment(k)

    def laplace(self, s: ArrayLike) -> np.ndarray:
        return self._poisson().laplace(s)

    def sampler(self) -> Sampler:
        return super().sampler() if self.is_process else self._poisson().sampler()

    def _poisson(self) -> Exponential:
        if self.is_process:
            raise NotImplementedError("the gaps of merged streams are not independent")
        return Exponential(mean=self.mean)

    @property
    def variance(self) -> float:
        """Of a gap; unless all streams are Poisson, only roughly, since it serves to plan runs."""
        weight = float(self.shares @ self.shares) / self.copies
        return self.mean**2 * (1 + weight * (min(self.dispersion, 1e6) - 1))

    @property
    def tail_index(self) -> float:
        return min(law.tail_index for law in self.streams)

    @property
    def dispersion(self) -> float:
        return float(self.shares @ [law.squared_cv for law in self.streams])

    @property
    def memory(self) -> float:
        gaps = (law.mean * (1 + min(law.squared_cv, 100)) for law, _ in self._groups())
        return max(gaps) / self.mean

    @property
    def forgets(self) -> bool:
        """Streams that keep to a lattice keep their offsets from each other."""
        return all(law.smooth for law in self.streams)

    def markovian(self) -> Markovian | None:
        parts, size = [], 1
        for law, count in self._groups():
            own = law.markovian()
            if own is None or (size := size * len(own.d0) ** count) > MAX_PHASES:
                return None
            parts += [own] * count
        return reduce(Markovian.merged, parts)

    def _groups(self) -> list[tuple[Distribution, int]]:
        """Each law with its number of streams. The Poisson streams make one."""
        counts: dict[Distribution, int] = {}
        for law in self.streams:
            if not law.memoryless:
                counts[law] = counts.get(law, 0) + self.copies
        if rate := sum(self.copies / law.mean for law in self.streams if law.memoryless):
            counts[Exponential(rate=rate)] = 1
        return list(counts.items())

    def wiring(self, stationary: bool) -> Wiring:
        laws, counts = zip(*self._groups(), strict=True)
        owners = np.repeat(np.arange(len(laws)), counts)
        shares = np.array([self.mean / law.mean for law in laws])[owners]
        size = 1 << (len(owners) - 1).bit_length()  # so that similar counts share a compile
        params = {
            "owner": np.pad(owners, (0, size - len(owners)), constant_values=-1),
            # A typical arrival is one stream's, in proportion to its rate.
            "shares_before": np.pad(np.append(0, shares.cumsum()), (0, size - len(owners)), "edge")
            * stationary,
            "first_arrival": np.array([_until_next_arrival(law) for law in laws]),
        }
        return Wiring(_Race(), {"gaps": OneOf(laws)}, params)


@lru_cache(maxsize=1024)
def _until_next_arrival(law: Distribution) -> np.ndarray:
    """Quantiles of the time from a random moment to a stream's next arrival, from sampled gaps."""
    gaps = np.sort(sample(law, _SAMPLED_GAPS))
    covered = gaps.cumsum() + gaps * np.arange(len(gaps))[::-1]  # the sum of min(gap, each gap)
    return np.interp(QUANTILES, np.append(0, covered / covered[-1]), np.append(0, gaps))


@dataclass(frozen=True)
class _Race:
    """The state is the time until each stream's next arrival."""

    def init(self, params: Params, start: Start) -> Array:
        owner = params["owner"]
        chances, left = uniforms(start.own, len(owner) + 1), jnp.full(owner.shape, np.inf)
        for law, quantiles in enumerate(params["first_arrival"]):
            left = jnp.where(owner == law, from_quantiles(quantiles, chances[1:]), left)
        before = params["shares_before"] <= chances[0]
        return jnp.where(before[:-1] & ~before[1:], 0, left)

    def step(self, params: Params, left: Array, draws: Draws) -> tuple[Array, Array]:
        rows = lax.broadcasted_iota(np.int32, (len(left), 1), 0)

        def earlier(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            sooner = left[i] < best[0]
            return jnp.where(sooner, left[i], best[0]), jnp.where(sooner, i, best[1])

        first = left[0], jnp.zeros(left.shape[1:], np.int32)
        gap, winner = lax.fori_loop(np.int32(1), np.int32(len(left)), earlier, first)
        gaps = jnp.broadcast_to(draws["gaps"], (len(draws["gaps"]), len(gap)))
        following = read(gaps, read(params["owner"], winner))
        return jnp.where(rows == winner, following, left - gap), gap
