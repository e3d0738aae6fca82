"""What the kernels that take a slot a step share."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from pydantic import AfterValidator

from mcq.engine.inputs import Bits
from mcq.errors import InputError
from mcq.metrics import DEFAULT_LEVELS, Metric, Quantiles, Ratio, delay_metrics
from mcq.models.base import Setup
from mcq.schema.settings import Settings
from mcq.schema.spec import Capacity
from mcq.stats.metric import Sums
from mcq.stats.timing import Timing

NO_LIMIT = 2**31 - 1  # the capacity of an unbounded queue
MOST_CAPACITY = 10**9
MOST_AGES = 1 << 13
_SMALL = 1e-4  # from here up, 32 bits give a probability to six digits
_MOST_LEVELS = 1024  # unless the run asks for more


def _countable(capacity: int | None) -> int | None:
    if (capacity or 0) > MOST_CAPACITY:
        raise InputError(f"{capacity} is over the limit of {MOST_CAPACITY:,}; leave it out.")
    return capacity


Room = Annotated[Capacity, AfterValidator(_countable)]


@dataclass(frozen=True)
class Trials:
    """Bernoulli trials on integers: two to a 64-bit word or, if `fine`, one of 63 bits."""

    fine: bool

    @classmethod
    def resolving(cls, chances: Iterable[float]) -> "Trials":
        return cls(any(0 < p < _SMALL or 1e-15 < 1 - p < _SMALL for p in chances))

    def words(self, count: int) -> Bits:
        """The input for `count` trials a step."""
        return Bits(count if self.fine else (count + 1) // 2, wide=True)

    @property
    def bits(self) -> int:
        return 63 if self.fine else 32

    def threshold(self, chance: Any) -> np.ndarray:
        """A trial succeeds if its value is below this."""
        return np.ceil(np.multiply(chance, 2.0**self.bits)).astype(np.uint64)

    def surplus(self, successes: Array, threshold: Array, dtype: Any, trials: int = 1) -> Array:
        """Successes beyond those expected: a control variate."""
        return successes.astype(dtype) - threshold.astype(dtype) * (trials / 2**self.bits)

    def values(self, words: Array) -> list[Array]:
        """The trials' values, in parts shaped like `words`."""
        if self.fine:
            return [words >> np.uint64(1)]
        return [words >> np.uint64(32), words & np.uint64(2**32 - 1)]

    def value(self, words: Array, trial: int) -> Array:
        """One row of the parts of `values`, laid end to end."""
        part, row = divmod(trial, len(words))
        return self.values(words[row])[part]


def check_arrivals(chance: float, setup: Setup) -> None:
    if chance == 0 and not setup.transient:
        raise InputError(
            "0 leaves no jobs to measure; raise it, or give `times` and `initial`.",
            "arrival_probability",
        )


def age_places(setup: Setup, capacity: int | None) -> int:
    """How many jobs' ages to keep: none, unless a delay's law, or its place in time, is asked for."""
    if not setup.timed and (setup.transient or not setup.wants("wait_", "response_")):
        return 0
    return min(capacity or NO_LIMIT, 64 * setup.room, MOST_AGES)


def grow_older(ages: Array, present: Array, departs: Array) -> tuple[Array, Array]:
    """Add a slot to the ages of the jobs present, oldest first. Also returns the oldest's age."""
    ages = ages + (np.arange(len(ages), dtype=present.dtype)[:, None] < present)
    moved_up = lax.pad(ages, np.array(0, ages.dtype), [(-1, 1, 0), (0, 0, 0)])
    return jnp.where(departs, moved_up, ages), ages[0].astype(np.float32)


def time_departures(since: Array, departs: Array, dtype: Any, time: Any = 1) -> tuple[Array, Array]:
    """The time since the latest departure, and the gap that ends with this step, if one does."""
    since = since + time
    return jnp.where(departs, 0, since), jnp.where(departs, since, 0).astype(dtype)


@dataclass(frozen=True)
class _WholeQuantiles(Quantiles):
    """Below 64, a bin holds one whole number, which is its lower edge."""

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        values, influences = super().linearise(sums, params)
        return np.floor(values * (1 - 1e-15)), influences


def slot_delays(settings: Settings, name: str, per: str, job_slots: str) -> dict[str, Metric]:
    """`delay_metrics`, but the mean is all jobs' slots over the departures: Little's law."""
    found = delay_metrics(settings, name, per)
    about = found[f"{name}_quantile"].about
    mean = (name, per) if settings.timed else (job_slots, "departed")
    return {
        **found,
        name: Ratio(*mean, about=f"{found[name].about}, in slots"),
        f"{name}_quantile": _WholeQuantiles(name, per, settings.quantiles, about=about),
    }


def timing(*per_slot: str) -> Timing:
    """For a kernel that observes the age of the `oldest` job. `per_slot` names its other metrics."""
    slot = ("-time",)
    delays = {"wait": ("-wait", *slot), "response": ("-response",)}
    return Timing({**dict.fromkeys(per_slot, slot), **delays}, {}, unreported=("-oldest",))


def loss(capacity: int | None) -> Metric:
    about = "share of arrivals refused"
    return Ratio("lost", "arrived", about=about, bounds=(0, 1), rare=capacity is not None)


def levels(capacity: int | None) -> int:
    return min(capacity + 1, _MOST_LEVELS) if capacity else DEFAULT_LEVELS


def walk_relaxation(up: float, down: float, room: float) -> float:
    """The slots in which a walk on 0 to `room` forgets that it started at 0."""
    gap = (math.sqrt(up) - math.sqrt(down)) ** 2
    gap += math.sqrt(up * down) * (math.pi / (room + 1)) ** 2
    filling = room / max(up - down, up / room) / 2 if up > down else 0
    return 1 + filling + (1 / gap if gap else 0)
