"""The recursion of a load balancer: a dispatcher, and the merging of its servers' departures."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.load_balancer.dispatch import Dispatcher
from mcq.models.parts.calendar import Calendar
from mcq.models.parts.fifo import hold_back
from mcq.models.parts.ties import beyond, tie_slack


class State(NamedTuple):
    servers: Any  # the dispatcher's own
    gap: Any  # to the next arrival, if the dispatcher may defer it
    leaving: Any  # the latest departure times, past or to come
    pending: Any  # of the customers present at time zero


@dataclass(frozen=True)
class BalancerKernel:
    """At most a customer a step. Time passes only in the steps that bring one.

    With a `merger`, each customer's departure takes the place of the earliest one in it. That gives
    the departures in order, as long as it has a place for everybody present.
    """

    dispatcher: Dispatcher
    merger: Calendar | None = None
    preloaded: bool = False

    @property
    def uses_at_start(self) -> tuple[str, ...]:
        return ("arrival",) if self.dispatcher.defers else ()

    def init(self, params: Params, draws: Draws) -> State:
        zero = jnp.zeros_like(draws["arrival"])
        return State(
            self.dispatcher.start(params, zero),
            draws["arrival"] if self.dispatcher.defers else (),
            self.merger.start(jnp.asarray(self.merger.places), zero) if self.merger else (),
            params["initial"] if self.preloaded else (),
        )

    def step(self, params: Params, state: State, draws: Draws) -> tuple[State, Observation]:
        defers = self.dispatcher.defers
        gap = state.gap if defers else draws["arrival"]
        pending, offered = hold_back(state.pending, gap) if self.preloaded else ((), gap)
        sent = self.dispatcher.send(params, state.servers, offered, draws)

        def own(value: Array) -> Array:
            return jnp.where(sent.arrived, value, 0) if defers else value

        used = sent.arrived & (state.pending == 0) if self.preloaded else sent.arrived
        time, service = own(offered), own(draws["service"])
        seen: dict[str, Any] = {
            "time": time,
            "used:arrival": used,
            "used:service": sent.arrived,
            "admitted": sent.arrived,
            "server": sent.server,
            "wait": sent.wait,
            "response": sent.wait + service,
            "service": service,
        }
        if defers:
            seen["count"] = sent.arrived
        if sent.overflow is not None:
            seen["overflow"] = sent.overflow
        leaving = state.leaving
        if self.merger:
            earliest, slack = self.merger.first(leaving) - time, tie_slack(params)
            new = jnp.where(sent.arrived, seen["response"], earliest)
            leaving = self.merger.replace_first(leaving, time, new)
            seen["gap"] = own(beyond(self.merger.first(leaving) - earliest, slack))
            seen["overflow"] = (own(earliest) > slack) | seen.get("overflow", False)
        gap = jnp.where(used, draws["arrival"], gap) if defers else ()
        return State(sent.state, gap, leaving, pending), seen
