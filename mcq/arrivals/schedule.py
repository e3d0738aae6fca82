"""Poisson arrivals at a rate that changes by the hour."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from mcq.arrivals.periodic import Curve, Periodic
from mcq.distributions._atoms import look_up
from mcq.engine.fusion import stage
from mcq.engine.inputs import Table
from mcq.engine.protocol import Params
from mcq.errors import InputError
from mcq.schema.durations import Durations, one_each
from mcq.schema.spec import NonNegative

MAX_PARTS = 1 << 20  # a year by the minute is half of this
_COMPARED = 8  # up to so many parts, comparing with each beats a search
_CELLS_A_PART = 16


class Schedule(Periodic):
    """Poisson arrivals at each of `rates` for its `durations`, and then again from the first."""

    dist: ClassVar[str] = "schedule"
    rates: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=MAX_PARTS)] = Field(
        description="arrivals per unit of time, in each part of the period"
    )
    durations: Durations = Field(description="how long each rate lasts: a list, or one number")

    if TYPE_CHECKING:

        def __init__(self, *, rates: ArrayLike, durations: ArrayLike) -> None: ...

    @model_validator(mode="after")
    def _has_arrivals(self) -> Self:
        one_each(self.durations, self.rates, "rates")
        if not any(self.rates):
            raise InputError("are zero throughout; give some part a rate above 0.", "rates")
        return self

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The time and the expected count at zero, and at the end of each part."""
        durations = one_each(self.durations, self.rates, "rates")
        return np.append(0, durations.cumsum()), np.append(0, (durations * self.rates).cumsum())

    @property
    def period(self) -> float:
        return float(self._ends()[0][-1])

    @property
    def mean(self) -> float:
        times, counts = self._ends()
        return float(times[-1] / counts[-1])

    def changes(self) -> np.ndarray:
        return self._ends()[0][:-1]

    def rate_at(self, times: np.ndarray) -> np.ndarray:
        return np.array(self.rates)[self.changes().searchsorted(times % self.period, "right") - 1]

    def expected(self, times: np.ndarray) -> np.ndarray:
        (ends, counts), (periods, rest) = self._ends(), np.divmod(times, self.period)
        return periods * counts[-1] + np.interp(rest, ends, counts)

    def thinned(self, kept: float) -> "Schedule":
        """What is left if each arrival is kept with this chance."""
        return Schedule(rates=kept * np.array(self.rates), durations=self.durations)

    def _curve(self) -> tuple[Curve, Mapping[str, Any]]:
        times, shares = (ends / ends[-1] for ends in self._ends())
        busy = np.flatnonzero(np.diff(shares))
        pace = np.diff(times)[busy] / np.diff(shares)[busy]
        # Padded to a power of two with parts that are never reached, so that sizes share compiles.
        spare = (0, max(1 << (len(busy) - 1).bit_length(), 2) - len(busy))
        columns = {"time": times[busy], "share": shares[busy], "pace": pace}
        padded = {name: np.pad(own, spare, constant_values=2) for name, own in columns.items()}
        if len(busy) <= _COMPARED:
            return _Segments(None), padded
        cells = min(_CELLS_A_PART * len(padded["share"]), MAX_PARTS)
        guide = shares[busy].searchsorted(np.arange(cells + 1) / cells, "right") - 1
        tables = {**padded, "guide": guide[:-1].astype(np.int32)}
        halvings = max(int(np.diff(guide).max()).bit_length(), 1)
        return _Segments(halvings), {name: Table(own) for name, own in tables.items()}


@dataclass(frozen=True)
class _Segments:
    """For each part that has arrivals: the `time` and `share` at its start, and their ratio in it.

    With many parts, `guide` gives the first that reaches into each of many equal cells of the
    shares, and so many `halvings` then find the right one.
    """

    halvings: int | None  # None: there are so few parts that each is compared

    def share_by(self, params: Params, time: Array) -> Array:
        starts, shares, paces = (
            params[n].reshape(len(params[n]), -1) for n in ("time", "share", "pace")
        )
        sizes = jnp.diff(jnp.minimum(shares, 1), axis=0, append=jnp.ones_like(shares[:1]))
        return jnp.clip((time - starts) / paces, 0, sizes).sum(0)

    def time_of(self, params: Params, share: Array) -> Array:
        columns = params["time"], params["share"], params["pace"]
        if self.halvings:
            part = stage(self._part)(params["guide"], columns[1], share)
            return stage(
                lambda share, part, *columns: _along(
                    share, *(look_up(column, part) for column in columns)
                )
            )(share, part, *columns)
        found = [column[0] for column in columns]
        for i in range(1, len(columns[0])):
            reached = share >= columns[1][i]
            found = [
                jnp.where(reached, new[i], old) for new, old in zip(columns, found, strict=True)
            ]
        return stage(_along)(share, *found)

    def _part(self, guide: Array, starts: Array, share: Array) -> Array:
        part = look_up(guide, (share * len(guide)).astype(np.int32))
        for halving in reversed(range(self.halvings or 0)):
            further = jnp.minimum(part + (1 << halving), len(starts) - 1)
            part = jnp.where(share >= look_up(starts, further), further, part)
        return part


def _along(share: Array, start: Array, before: Array, pace: Array) -> Array:
    return start + (share - before) * pace
