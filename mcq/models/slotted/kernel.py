"""The recursion of the discrete-time queue."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts import slots
from mcq.models.parts.slots import Trials


@dataclass(frozen=True)
class SlottedKernel:
    """A slot a step. The state is the number at the edge where the slot begins."""

    trials: Trials
    bounded: bool
    ages: int
    gaps: bool
    transient: bool

    def init(self, params: Params, draws: Draws) -> Any:
        # Only an unstable queue, and so only a transient run, could outgrow 32 bits.
        edge = params["initial"].astype(np.int64 if self.transient else np.int32)
        ages = jnp.zeros((self.ages, len(edge)), np.int64), jnp.ones(len(edge), bool)
        return edge, ages if self.ages else (), jnp.zeros_like(edge, np.int64) if self.gaps else ()

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        edge, history, since = state
        first, second = (self.trials.value(draws["trials"], i) for i in range(2))
        arrives, finishes = first < params["arrival"], second < params["service"]
        admitted = arrives & (edge < params["capacity"]) if self.bounded else arrives
        centre = edge + admitted
        busy = centre > 0
        departs = busy & finishes
        real = params["unit"].dtype
        seen = {
            "time": 1,
            "edge": edge,
            "centre": centre,
            "busy": busy,
            "waiting": centre - busy,
            "arrived": arrives,
            "lost": arrives & ~admitted,
            "departed": departs,
            "level": centre - departs,
        }
        outcomes = (arrives, params["arrival"]), (finishes, params["service"])
        seen["control"] = jnp.stack([self.trials.surplus(*each, real) for each in outcomes])
        if self.ages:
            ages, free = history
            ages, oldest = slots.grow_older(ages, centre, departs)
            seen["started"] = busy & free
            seen["wait"] = jnp.where(busy & free, oldest - 1, 0)
            seen["response"] = jnp.where(departs, oldest, 0)
            seen["oldest"] = oldest
            seen["overflow"] = centre > self.ages
            history = ages, departs | ~busy
        if self.gaps:
            since, seen["gap"] = slots.time_departures(since, departs, real)
        return (centre - departs, history, since), seen
