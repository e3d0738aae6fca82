"""Any non-negative frozen law of `scipy.stats`, sampled from a table of its quantiles."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from pydantic import Field, model_serializer, model_validator
from scipy import special

from mcq.distributions._atoms import Atoms, look_up
from mcq.distributions.base import Distribution
from mcq.engine.inputs import Sampler, Table
from mcq.engine.random import Source
from mcq.errors import InputError, brief

MAX_ATOMS = 1 << 20
# The normal scores at which quantiles are tabulated: from probability 1e-9 to 1 - 1e-19.
_SCORES = np.linspace(-6, 9, 8192)
_FAR_TAILS = np.array([1e-8, 1e-11, 1e-14])
_SAME_POWER = 0.02  # how closely a tail's index at those three must agree for a power law


def _draw_between_quantiles(quantiles: Array, source: Source) -> Array:
    place = (source.normal() - np.float32(_SCORES[0])) * np.float32(1 / (_SCORES[1] - _SCORES[0]))
    place = jnp.clip(place, 0, len(_SCORES) - 1.001)
    below = place.astype(np.int32)
    low, high = look_up(quantiles, below), look_up(quantiles, below + 1)
    return low + (high - low) * (place - jnp.floor(place))


@contextmanager
def _quietly() -> Iterator[None]:
    """SciPy warns in the far tails, where its values are checked here anyway."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


class _Tabulated(NamedTuple):
    atoms: Atoms  # the law itself if it is discrete, else a rule for integrating over it
    sampler: Sampler


class SciPyLaw(Distribution):
    """A frozen law of `scipy.stats`. Models also take the frozen law itself."""

    dist: ClassVar[str] = "scipy"
    frozen: Any = Field(default=None, description="such as scipy.stats.fisk(3, scale=2)")
    name: str | None = Field(default=None, description="or the law's name in scipy.stats")
    parameters: dict[str, Any] = Field(default_factory=dict, description="and its keywords")

    @model_validator(mode="after")
    def _freeze(self) -> Self:
        if self.frozen is None:
            self.__dict__["frozen"] = self._by_name()
        try:
            with _quietly():
                least, median = self.frozen.support()[0], self.frozen.ppf(0.5)
        except (AttributeError, TypeError, ValueError):
            least = median = math.nan
        if np.ndim(median) or math.isnan(median):
            raise InputError(
                "is not one law with valid parameters; freeze it, as in scipy.stats.gamma(2, scale=3)."
            )
        if least < 0:
            raise InputError(f"takes values down to {least:g}; give a law that is never negative.")
        return self

    def _by_name(self) -> Any:
        from scipy import stats  # slow to import

        family = getattr(stats, self.name or "", None)
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise InputError(
                f"{brief(self.name)} is not a law of scipy.stats; name one, or give the frozen law "
                "from Python.",
                "name",
            )
        try:
            return family(**self.parameters)
        except (TypeError, ValueError):
            raise InputError(
                f"{brief(self.parameters)} do not fit {self.name}; give {family.shapes or 'loc or scale'}.",
                "parameters",
            ) from None

    @model_serializer(mode="wrap")
    def _with_name(self, handler: Any) -> dict[str, Any]:
        from scipy import stats

        family = getattr(self.frozen, "dist", None)
        if (
            type(family) is not type(getattr(stats, getattr(family, "name", ""), None))
            or not family
        ):
            # The user's own law cannot be stored. Its table tells it from others.
            table = np.stack([self._tabulated.atoms.values, self._tabulated.atoms.probabilities])
            return {"dist": self.dist, "name": f"own law {Table(table).digest}"}
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {**dict(zip(names, self.frozen.args, strict=False)), **self.frozen.kwds}
        parameters = {name: np.asarray(given[name], float).tolist() for name in sorted(given)}
        return {"dist": self.dist, "name": family.name, "parameters": parameters}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SciPyLaw) and self.model_dump_json() == other.model_dump_json()

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    @cached_property
    def _tabulated(self) -> _Tabulated:
        with _quietly():
            if hasattr(self.frozen, "pmf"):
                atoms = self._atoms()
                return _Tabulated(atoms, atoms.sampler())
            lower = _SCORES < 0
            values = np.append(
                self.frozen.ppf(special.ndtr(_SCORES[lower])),
                self.frozen.isf(special.ndtr(-_SCORES[~lower])),
            )
        # Where SciPy runs out of precision, the tail ends at its last good quantile.
        values = np.maximum.accumulate(np.where(np.isfinite(values), values, 0).clip(0))
        unit = float(values[len(values) // 2]) or 1.0
        sampler = Sampler(_draw_between_quantiles, Table(values / unit), unit)
        return _Tabulated(Atoms(values, np.exp(-(_SCORES**2) / 2)), sampler)

    def _atoms(self) -> Atoms:
        if hasattr(self.frozen, "xk"):  # given by its values
            return Atoms(self.frozen.xk, self.frozen.pk)
        first = self.frozen.ppf(1e-16)
        for count in (1 << 10, 1 << 15, MAX_ATOMS):
            values = first + np.arange(count)
            if (chances := self.frozen.pmf(values)).sum() > 1 - 1e-9 and chances[-1] < 1e-18:
                return Atoms(values, chances)
        raise InputError(f"has over {MAX_ATOMS:,} likely values; use a continuous law.")

    @cached_property
    def mean(self) -> float:
        return self.moment(1)

    @cached_property
    def _moments(self) -> dict[int, float]:
        return {}

    def moment(self, k: int) -> float:
        if k >= self.tail_index:
            return math.inf
        if k not in self._moments:
            # Past two moments, SciPy often integrates, slowly and no better than the table does.
            with _quietly():
                found = float(self.frozen.moment(k)) if k <= 2 else math.nan
            self._moments[k] = found if found >= 0 else self._tabulated.atoms.moment(k)
        return self._moments[k]

    def laplace(self, s: ArrayLike) -> np.ndarray:
        return self._tabulated.atoms.laplace(s)

    def sampler(self) -> Sampler:
        return self._tabulated.sampler

    @cached_property
    def tail_index(self) -> float:
        if hasattr(self.frozen, "pmf"):
            return math.inf
        with _quietly():
            near, far = -np.diff(np.log(_FAR_TAILS)) / np.diff(np.log(self.frozen.isf(_FAR_TAILS)))
            return round(float(far), 2) if abs(far / near - 1) < _SAME_POWER else math.inf
