"""The mean and the distribution of a chain's state, with their exact values."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcq.engine.protocol import BLOCK, Observation, StepGauge
from mcq.metrics import Metric, Pmf, number_metrics
from mcq.models.base import Theory, exact
from mcq.models.parts.chain_limits import fitted
from mcq.schema.settings import Settings
from mcq.stats.gauges import LevelHistogram

_FEW_LEVELS = 16  # up to here, counting every step is cheap


@dataclass(frozen=True)
class EveryStep(StepGauge):
    """The bins of `LevelHistogram`, without sampling."""

    name: str
    weight: str | None
    levels: int

    def term(self, observation: Observation) -> Any:
        level = jnp.minimum(observation[self.name], self.levels)
        here = level == np.arange(self.levels + 1, dtype=level.dtype)[:, None]
        return jnp.where(here, observation[self.weight], 0) if self.weight else here


@dataclass(frozen=True)
class _Occupancy(Pmf):
    discrete: bool

    @property
    def gauges(self) -> tuple[Any, ...]:
        kind = EveryStep if self.levels <= _FEW_LEVELS else LevelHistogram
        return (kind(self.state.of, None if self.discrete else self.state.time, self.levels),)

    @property
    def samples_per_unit(self) -> float:
        return 1 if self.levels <= _FEW_LEVELS else 1 / BLOCK


def occupancy_metrics(
    settings: Settings, of: str, about: str, name: str = "number", *, discrete: bool = True
) -> dict[str, Metric]:
    """`number_metrics` for the whole-numbered observation `of`."""
    mean, pmf = number_metrics(settings, of, name=name, about=about).values()
    given = {field.name: getattr(pmf, field.name) for field in fields(pmf)}
    return {name: replace(mean, rare=True), f"{name}_pmf": _Occupancy(**given, discrete=discrete)}


def to_levels(law: np.ndarray, settings: Settings) -> np.ndarray:
    """A law on 0, 1, ... along its last axis, cut or padded to the run's levels."""
    return fitted(law, settings.levels or law.shape[-1])


def law_theory(name: str, law: np.ndarray, settings: Settings, method: str) -> Iterator[Theory]:
    """The exact values of `occupancy_metrics`."""
    yield exact(name, law @ np.arange(law.shape[-1]), method)
    yield exact(f"{name}_pmf", to_levels(law, settings), method)
