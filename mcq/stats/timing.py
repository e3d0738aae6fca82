"""When what a step reports took place, and the clock that tells it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.processes import START_TIME
from mcq.engine.protocol import Draws, Kernel, Observation, Params, State

CLOCK = "clock:"  # before the name of an observation: its sum so far, this step's included

# Observations to add to the clock at the end of a step. A name that starts with "-" is subtracted,
# and () is the end of the step itself.
Moment = tuple[str, ...]


class Span(NamedTuple):
    """A stretch of time, in which something counts by how long it lasts, times any `weight`."""

    start: Moment
    end: Moment
    weight: tuple[str, ...] = ()  # observations to multiply


class Tally(NamedTuple):
    """Customers that the observation `counted` reports, and when they `arrived`, by which `clock`."""

    counted: str
    arrived: Moment = ()
    clock: str = "time"


@dataclass(frozen=True)
class Timing:
    """How a model's observations lie in time. With it, the model takes `horizon` and `by_time`.

    Args:
        customers: for each mean or share over customers, by the metric's name: when the customer
            that a step reports arrived. It also covers the metric's `_tail` and `_quantile`.
        flows: for each observation that a metric divides by the time: when it took place. A state
            that is held while a step lasts needs no entry.
        unreported: the earliest time that later steps can still report on.
        entering, leaving: in place of `unreported`, tallies of those who come and those who go.
            A run goes on until all who came before the horizon have gone.
        time: the observation that says how long a step took. With rows, each has its own clock.
        clocks: by metric, another such observation to go by.
    """

    customers: Mapping[str, Moment]
    flows: Mapping[str, Moment | Span]
    unreported: Moment = ()
    entering: tuple[Tally, ...] = ()
    leaving: tuple[Tally, ...] = ()
    time: str = "time"
    clocks: Mapping[str, str] = field(default_factory=dict)

    @property
    def all_clocks(self) -> tuple[str, ...]:
        tallied = (tally.clock for tally in (*self.entering, *self.leaving))
        return tuple(sorted({self.time, *self.clocks.values(), *tallied}))


def by_arrival(*shares: str, busy_until: str = "response") -> Timing:
    """For a kernel whose step ends with an arrival, and reports that customer's whole stay.

    It observes `time`, `wait`, `response`, `service` and `admitted`. `shares` names any further
    metrics over arrivals, beside `loss`.
    """
    return Timing(
        dict.fromkeys(("wait", "response", "loss", *shares), ()),
        {
            "response": Span((), ("response",)),
            "service": Span(("wait",), (busy_until,)),
            "admitted": ("response",),
        },
    )


def time_of(moment: Moment, clock: str, observation: Observation) -> Array:
    found = observation[CLOCK + clock]
    for name in moment:
        offset = observation[name.removeprefix("-")]
        found = found - offset if name.startswith("-") else found + offset
    return found


class _ClockedState(NamedTuple):
    inner: State
    clocks: dict[str, Array]


@dataclass(frozen=True)
class Clocked:
    """`kernel`, observing also the sum so far of each of `times`, always in float64."""

    kernel: Kernel
    times: tuple[str, ...]

    @property
    def uses_at_start(self) -> tuple[str, ...]:
        return getattr(self.kernel, "uses_at_start", ())

    def init(self, params: Params, draws: Draws) -> _ClockedState:
        inner, lanes = self.kernel.init(params, draws), next(iter(draws.values())).shape[-1]

        def with_lanes(leaf: Any) -> Array:
            return jnp.broadcast_to(leaf, (*jnp.shape(leaf)[:-1], lanes))

        seen = jax.eval_shape(
            lambda: self.kernel.step(params, jax.tree.map(with_lanes, inner), draws)[1]
        )
        start = draws.get(START_TIME, 0)
        clocks = {
            name: jnp.zeros((*seen[name].shape[:-1], lanes), np.float64) + start
            for name in self.times
        }
        return _ClockedState(inner, clocks)

    def step(
        self, params: Params, state: _ClockedState, draws: Draws
    ) -> tuple[_ClockedState, Observation]:
        inner, seen = self.kernel.step(params, state.inner, draws)
        clocks = {name: clock + seen[name] for name, clock in state.clocks.items()}
        return _ClockedState(inner, clocks), {**seen, **{CLOCK + n: c for n, c in clocks.items()}}
