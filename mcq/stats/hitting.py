"""The chance that an excursion from one customer reaches a number before it returns to zero."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.population import LEVEL
from mcq.engine.protocol import Draws, Kernel, Observation, Params, State, StepGauge
from mcq.stats.gauges import total
from mcq.stats.metric import Metric, Sums, pooled_ratio

HITTING = "hitting_probability"
PRESENT = "present_after"  # the observation of the number in all, where that is not the level


class _Excursion(NamedTuple):
    inner: State
    highest: Array  # the most that have been present in it
    over: Array


@dataclass(frozen=True)
class Excursions:
    """`kernel`, started afresh whenever it has emptied or has reached `top`. That takes a step."""

    kernel: Kernel
    top: int
    first: int  # how many are present at the start; if none, an excursion begins with an arrival

    def init(self, params: Params, draws: Draws) -> _Excursion:
        return _Excursion(self.kernel.init(params, draws), self.first, jnp.asarray(False))  # type: ignore[arg-type]

    def step(
        self, params: Params, state: _Excursion, draws: Draws
    ) -> tuple[_Excursion, Observation]:
        stepped, seen = self.kernel.step(params, state.inner, draws)
        levels = jnp.atleast_2d(seen[LEVEL])
        present = seen.get(PRESENT, levels.sum(0)).astype(np.int32)
        highest = jnp.where(state.over, self.first, jnp.maximum(state.highest, present))
        over = ~state.over & (highest > 0) & ((present == 0) | (present >= self.top))
        inner = jax.tree.map(
            lambda fresh, own: jnp.where(state.over, fresh, own).astype(own.dtype),
            self.kernel.init(params, draws),
            stepped,
        )
        found = {
            LEVEL: jnp.where(state.over | over, 0, present),
            "before": jnp.where(state.over, self.top, state.highest),
            "highest": highest,
            "ended": over,
        }
        return _Excursion(inner, highest, over), found


@dataclass(frozen=True)
class _Reaching(StepGauge):
    reach: tuple[int, ...]

    def term(self, observation: Observation) -> Any:
        reach = np.array(self.reach, np.int32)[:, None]
        return (observation["before"] < reach) & (observation["highest"] >= reach)


@dataclass(frozen=True)
class Hitting(Metric):
    """It needs a run of `Excursions`. Unless it is that run's own, it only keeps its place."""

    reach: tuple[int, ...]
    measured: bool = False

    @property
    def gauges(self) -> tuple[Any, ...]:
        return (_Reaching(self.reach), total("ended")) if self.measured else (total(),)

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return {"reach": self.reach}

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        if self.measured:
            return pooled_ratio(*(sums[gauge] for gauge in self.gauges))
        unknown = np.full((len(self.reach), *sums[total()].shape), np.nan)
        return unknown[..., 0], unknown


def hitting_metric(reach: tuple[int, ...]) -> Hitting:
    about = "chance that, from one customer, the total reaches each number before it is zero"
    return Hitting(reach, about=about, bounds=(0, 1), reduce=False)
