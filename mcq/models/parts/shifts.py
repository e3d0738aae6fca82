"""A number of servers that follows a repeating schedule."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from pydantic import Field, WrapSerializer, WrapValidator, model_validator

from mcq.engine.processes import START_TIME
from mcq.engine.protocol import Draws, Params
from mcq.engine.tables import read
from mcq.errors import InputError
from mcq.schema.durations import Durations, one_each
from mcq.schema.spec import CountOrInf, Spec, Whole, lower_keys

MAX_SHIFTS, MAX_ON_DUTY = 10_000, 20_000


class Shifts(Spec):
    """Servers by the time of day. A service starts only while fewer are busy than are on duty.

    So a server finishes its customer before it goes, and the first to be free are those who go.
    """

    counts: Annotated[
        tuple[Annotated[Whole, Field(le=MAX_ON_DUTY)], ...],
        Field(min_length=1, max_length=MAX_SHIFTS),
    ] = Field(description="servers on duty in each shift; after the last, the first comes again")
    durations: Durations = Field(description="length of each shift, or one for all")

    if TYPE_CHECKING:

        def __init__(self, *, counts: ArrayLike, durations: ArrayLike) -> None: ...

    @model_validator(mode="after")
    def _somebody_works(self) -> Self:
        one_each(self.durations, self.counts, "counts")
        if not any(self.counts):
            raise InputError("are all 0, so nobody is ever served; raise one of them.", "counts")
        return self

    @property
    def lengths(self) -> np.ndarray:
        """The duration of each shift."""
        return one_each(self.durations, self.counts, "counts")

    @property
    def period(self) -> float:
        return float(self.lengths.sum())

    @property
    def mean(self) -> float:
        """The time average of the servers on duty."""
        return float(self.lengths @ self.counts) / self.period

    @property
    def leaving(self) -> int:
        """How many servers go off duty in one period."""
        return int((np.roll(self.counts, 1) - self.counts).clip(0).sum())

    def params(self) -> dict[str, np.ndarray]:
        """The numbers that `Shift` reads."""
        return {
            "shift_counts": np.array(self.counts),
            "shift_lengths": np.array(self.lengths),
            "shift_ends": self.lengths.cumsum(),
        }


class Shift(NamedTuple):
    """The shift that a kernel has come to."""

    number: Array
    on_duty: Array
    ends: Array  # counted from now

    @classmethod
    def first(cls, params: Params, draws: Draws) -> Self:
        """The one in which a replication starts."""
        start, ends = draws.get(START_TIME, 0.0), params["shift_ends"]
        number = (ends[:-1] <= start).sum(0, dtype=np.int32)
        return cls(number, read(params["shift_counts"], number), read(ends, number) - start)

    def after(self, elapsed: Array) -> "Shift":
        return self._replace(ends=self.ends - elapsed)

    def following(self, params: Params, where: Array) -> "Shift":
        """The next shift where `where`, and otherwise this one."""
        number = self.number + where
        number = jnp.where(number < len(params["shift_counts"]), number, 0)
        ends = self.ends + jnp.where(where, read(params["shift_lengths"], number), 0)
        return Shift(number, read(params["shift_counts"], number), ends)


def _parse(value: Any, as_count: Callable[[Any], float]) -> float | Shifts:
    if isinstance(value, tuple):
        raise InputError("is a list; for shifts, write { counts = [...], durations = ... }.")
    if isinstance(value, Mapping):
        return Shifts(**lower_keys(value))
    return value if isinstance(value, Shifts) else as_count(value)


def _dump(value: float | Shifts, as_count: Callable[[Any], Any]) -> Any:
    return value.model_dump(mode="json") if isinstance(value, Shifts) else as_count(value)


if TYPE_CHECKING:
    CountOrShifts = float | Shifts
else:  # to pydantic it stays a number, with a number's expressions, messages and stored form
    CountOrShifts = Annotated[CountOrInf, WrapValidator(_parse), WrapSerializer(_dump)]
