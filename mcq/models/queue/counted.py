"""Many exponential servers, of which only the number that are busy matters."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.queue.sizes import observe_size

STEPS_PER_CUSTOMER = 2


class _State(NamedTuple):
    busy: Array
    arrival: Array  # of the next customer to be served; negative if it is waiting
    since_departure: Array


@dataclass(frozen=True)
class CountedKernel:
    """A step starts the next customer's service or, if one ends sooner, ends that.

    The busy servers together finish a service after an exponential amount of work. If a start
    comes first, what is left of that amount is exponential again, and independent of all else. It
    stands for the customer's own service in `response`, but it is not when that customer leaves.
    """

    warm: bool = False
    uses_at_start: ClassVar[tuple[str, ...]] = ("arrival",)

    def init(self, params: Params, draws: Draws) -> _State:
        zero = jnp.zeros_like(draws["arrival"])
        return _State(params["busy"] if self.warm else zero, draws["arrival"], zero)

    def step(self, params: Params, state: _State, draws: Draws) -> tuple[Any, Observation]:
        busy, arrival, work = state.busy, state.arrival, draws["service"]
        ahead = jnp.where(arrival > 0, arrival, 0)
        starts = (busy < params["servers"]) & (ahead * busy <= work)
        elapsed = stage(jnp.where)(starts, ahead, work / busy)
        wait = jnp.where(starts, ahead - arrival, 0)
        service = jnp.where(starts, work - ahead * busy, 0)
        following, gap = jnp.where(starts, draws["arrival"], 0), state.since_departure + elapsed
        arrival_noise = jnp.where(starts, following * params["poisson_rate"] - 1, 0)
        departure_noise = elapsed * busy / params["mean_stay"] - jnp.where(starts, 0, 1)
        seen = {
            **dict.fromkeys(("count", "arrived", "admitted", "used:arrival"), starts),
            "lost": 0,
            "abandoned": 0,
            "time": elapsed,
            "wait": wait,
            "service": service,
            "response": wait + service,
            **observe_size(service, wait + service),
            "departed": ~starts,
            "gap": jnp.where(starts, 0, gap),
            "control": jnp.stack([arrival_noise * (params["poisson_rate"] > 0), departure_noise]),
        }
        busy = jnp.where(starts, busy + 1, busy - 1)
        return _State(busy, arrival + following - elapsed, jnp.where(starts, gap, 0)), seen
