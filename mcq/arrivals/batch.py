"""Arrivals in groups."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import BeforeValidator, Field, model_validator

from mcq.distributions import Deterministic, Discrete, Distribution, Law, Split
from mcq.distributions.base import Arrivals, LawLike
from mcq.distributions.process import Process, dispersion_of, period_of
from mcq.engine.processes import (
    QUANTILES,
    Generator,
    Start,
    Wiring,
    from_quantiles,
    prefixed,
    uniforms,
    within,
)
from mcq.engine.protocol import Draws, Params, State
from mcq.engine.random import mix
from mcq.errors import InputError, brief
from mcq.schema.expressions import evaluate

MAX_SIZE = 100_000  # of the largest batch that is not negligibly rare
_NEGLIGIBLE = 1e-15
_GAP = "gap."


def _count_or_law(size: Any) -> Any:
    size = evaluate(size) if isinstance(size, str) else size
    if isinstance(size, bool) or not isinstance(size, int | float):
        return size
    if not 1 <= size <= MAX_SIZE or abs(size - round(size)) > 1e-9:
        raise InputError(
            f"{brief(size)} is not a whole number from 1 to {MAX_SIZE:,}; give one, or a law of "
            "whole numbers."
        )
    return Deterministic(mean=round(size))


@lru_cache(maxsize=256)
def chances_of_sizes(size: Distribution) -> np.ndarray:
    """The chance of each whole number from zero, by inverting the generating function."""
    # Only a law of whole numbers has a transform of period 2 pi i.
    if size.tail_index < math.inf or abs(size.laplace(2j * np.pi) - 1) > 1e-8:
        raise InputError(
            f"this {size.dist} law takes values that are not whole; give a count, or a law such "
            "as geometric, poisson or discrete.",
            "size",
        )
    for count in (1 << 8, 1 << 13, 1 << 17):
        chances = np.fft.irfft(size.laplace(2j * np.pi * np.fft.rfftfreq(count)), count)
        # Sizes from `count` on would have wrapped around, and so have lowered the mean.
        if math.isclose(chances @ np.arange(count), size.mean, rel_tol=1e-9):
            likely = chances > max(_NEGLIGIBLE, -4 * chances.min())  # the rest is rounding
            likely[0] &= size.laplace(750.0) > 0  # only the size 0 is left in that transform
            chances = np.trim_zeros(chances * likely, "b")
            if len(chances) <= MAX_SIZE + 1:
                return chances / chances.sum()
    raise InputError(f"can be over the limit of {MAX_SIZE:,}; use smaller batches.", "size")


class Batch(Process):
    """Customers who arrive in groups, and join one after another."""

    dist: ClassVar[str] = "batch"
    gap: Arrivals = Field(description="the law or process of the time between batches")
    size: Annotated[Law, BeforeValidator(_count_or_law)] = Field(
        description="customers in a batch: a count, or a law of whole numbers"
    )

    if TYPE_CHECKING:

        def __init__(self, *, gap: LawLike, size: LawLike | int) -> None: ...

    @model_validator(mode="after")
    def _whole(self) -> Self:
        self.without_empty_batches  # noqa: B018
        return self

    @cached_property
    def without_empty_batches(self) -> tuple[Distribution, Distribution]:
        """The same process by a `gap` and a `size` that is never zero."""
        chances = chances_of_sizes(self.size)
        if not chances[0]:
            return self.gap, self.size
        kept, sizes = chances[1:].sum(), np.flatnonzero(chances)[1:]
        if not self.gap.is_process:
            gap: Distribution = Split(stream=self.gap, probability=kept)
        elif hasattr(self.gap, "thinned"):
            gap = self.gap.thinned(kept)
        else:
            raise InputError(
                f"can be 0, which does not combine with `{self.gap.dist}` as the gap; give a law "
                "that starts at 1.",
                "size",
            )
        return gap, Discrete(values=sizes, probabilities=chances[sizes] / kept)

    @property
    def mean(self) -> float:
        return self.gap.mean / self.size.mean

    @property
    def variance(self) -> float:
        gap, size = self.without_empty_batches
        if gap.variance == math.inf:
            return math.inf
        return max((gap.variance + gap.mean**2) / size.mean - self.mean**2, 0.0)

    @property
    def tail_index(self) -> float:
        return self.gap.tail_index

    @property
    def dispersion(self) -> float:
        return self.size.mean * (dispersion_of(self.gap) + self.size.squared_cv)

    @property
    def memory(self) -> float:
        between = self.gap.memory if isinstance(self.gap, Process) else 0
        return self.size.mean * (between + 1 + self.size.squared_cv)

    @property
    def forgets(self) -> bool:
        return self.size.variance > 0 and getattr(self.gap, "forgets", True)

    @property
    def period(self) -> float | None:
        return period_of(self.gap)

    def expected(self, times: np.ndarray) -> np.ndarray:
        if isinstance(self.gap, Process):
            return self.size.mean * self.gap.expected(times)
        return super().expected(times)

    def wiring(self, stationary: bool) -> Wiring:
        gap, size = self.without_empty_batches
        # After a typical customer, k more are to come with a chance in proportion to P(size > k).
        beyond = chances_of_sizes(self.size)[:0:-1].cumsum()[::-1]
        below = np.append(0, beyond.cumsum() / beyond.sum())
        params = {"to_come": np.interp(QUANTILES, below, np.arange(len(below))) * stationary}
        if not (isinstance(gap, Process) and gap.is_process):
            return Wiring(_Groups(None), {"gap": gap, "size": size}, params)
        inner = gap.wiring(stationary)
        return Wiring(
            _Groups(inner.generator),
            {"size": size, **prefixed(inner.inputs, _GAP)},
            params | prefixed(inner.params, _GAP),
        )


class _Group(NamedTuple):
    to_come: Array  # customers of the last batch
    between: State  # of the process that brings the batches


@dataclass(frozen=True)
class _Groups:
    between: Generator | None  # None: the times between batches are independent

    def init(self, params: Params, start: Start) -> _Group:
        to_come = from_quantiles(params["to_come"], uniforms(start.own, 1)[0]).astype(np.int32)
        if self.between is None:
            return _Group(to_come, ())
        return _Group(
            to_come, self.between.init(within(params, _GAP), start._replace(own=mix(start.own)))
        )

    def step(self, params: Params, state: _Group, draws: Draws) -> tuple[_Group, Array]:
        fresh, between = state.to_come == 0, state.between
        if self.between is None:
            gap = draws["gap"]
        else:
            moved, gap = self.between.step(within(params, _GAP), between, within(draws, _GAP))
            between = jax.tree.map(lambda new, old: jnp.where(fresh, new, old), moved, between)
        size = (draws["size"] + 0.5).astype(np.int32)
        return _Group(jnp.where(fresh, size, state.to_come) - 1, between), jnp.where(fresh, gap, 0)
