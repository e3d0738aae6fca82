"""The recursions of a polling system: by customers for the steady state, by events in time."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.polling.route import (
    Route,
    constant_route,
    earliest,
    in_unison,
    numbered,
    pick,
    random_route,
    tolerance,
)


@dataclass(frozen=True)
class Rules:
    """What occurs anywhere in the system. Which queue has what, and its numbers, are params."""

    random_switchovers: bool
    gated: bool
    limited: bool
    bernoulli: bool
    ties: bool = False  # whether an arrival can coincide with a poll, or with another arrival

    def route(self, params: Params, head: Array, at: Array, stays: Array, draws: Draws) -> Route:
        if self.random_switchovers:
            return random_route(params, head, at, stays, draws["switchover"])
        return constant_route(params, head, at, stays)

    def allow(self, params: Params, at: Array, done: Any, within_gate: Any, draws: Draws) -> Any:
        """Whether the discipline lets a visit go on after `done` services."""
        allowed: Any = True
        if self.gated:
            allowed &= within_gate | ~pick(params["gated"], at)
        if self.limited:
            allowed &= done != pick(params["limit"], at)
        if self.bernoulli:
            allowed &= draws["coin"] < pick(params["p"], at)
        return allowed


class Visit(NamedTuple):
    """The state just after a service. Parts that a kernel does not need are empty tuples."""

    head: Array  # see _polling_route
    at: Array
    stays: Array  # whether the next service belongs to the same visit
    done: Any  # services in this visit
    age: Any  # of this visit
    spacing: Any  # between each head's arrival and the one before it
    quiet: Any  # the time since each queue's last departure


@dataclass(frozen=True)
class CustomerKernel:
    """A service a step, with the walk that leads to it. No queue is stored: a customer's arrival
    time is drawn when the one before it is served."""

    rules: Rules
    spacings: bool = False
    departures: bool = False

    uses_at_start = ("arrival",)

    def init(self, params: Params, draws: Draws) -> Visit:
        head = draws["arrival"]  # these first times are dependent, which the warm-up forgets
        return Visit(
            head,
            jnp.zeros(head.shape[1:], np.int32),
            jnp.zeros(head.shape[1:], bool),
            0 if self.rules.limited else (),
            0.0 if self.rules.gated else (),
            head if self.spacings else (),
            jnp.zeros_like(head) if self.departures else (),
        )

    def step(self, params: Params, state: Visit, draws: Draws) -> tuple[Visit, Observation]:
        rules, slack = self.rules, tolerance(params)
        if rules.ties:
            state = state._replace(head=in_unison(state.head, slack))
        at, walk, laps, found = rules.route(params, state.head, state.at, state.stays, draws)
        if rules.ties:  # a server without switchovers has stopped just short of the arrival
            walk = jnp.where(params["moves"] > 0, walk, jnp.maximum(pick(state.head, at), 0))
        walk = stage(lambda walk: walk)(walk)
        late, service, gap = stage(lambda *values: values)(
            walk - pick(state.head, at),
            jnp.where(found, pick(draws["service"], at), 0),
            pick(draws["arrival"], at),
        )
        head = state.head
        if rules.ties:  # an arrival at the poll is moved onto it, so that residues never add up
            on_time = found & (jnp.abs(late) <= slack)
            head = jnp.where((numbered(head) == at) & on_time, walk, head)
            late = jnp.where(on_time, 0, late)
        wait, time = jnp.where(late > slack, late, 0), walk + service
        served = (numbered(state.head) == at) & found

        def own(value: Array) -> Array:
            return jnp.where(served, value, 0)

        follows = gap - late - slack  # the next arrival here, from the start of this service
        done = jnp.where(state.stays, state.done, 0) + 1 if rules.limited else ()
        age = jnp.where(state.stays, state.age, 0) if rules.gated else 0
        stays = found & (follows <= service) & rules.allow(params, at, done, follows <= -age, draws)
        seen = {
            "time": time,
            "laps": laps,
            "served": served,
            "used:arrival": served,
            "own_response": wait + service,
            "wait": own(wait),
            "response": own(wait + service),
            "service": own(service),
            "spacing": own(state.spacing if self.spacings else gap),
        }
        if rules.random_switchovers:
            seen["count"] = found
        if self.departures:
            seen["gap"] = own(state.quiet + time)
        after = Visit(
            head - time + own(gap),
            at,
            stays,
            done,
            age + service if rules.gated else (),
            jnp.where(served, gap, state.spacing) if self.spacings else (),
            jnp.where(served, 0, state.quiet + time) if self.departures else (),
        )
        seen["oldest"] = jnp.maximum(-earliest(after.head)[1], 0)
        return after, seen


@dataclass(frozen=True)
class FromTimeZero:
    """`kernel` from a given start, at which the server begins a visit to queue 0.

    A first arrival needs a draw of its own: each queue gets it in a step of no length. The
    customers who are present at time zero arrive then, with gaps of zero.
    """

    kernel: CustomerKernel

    def init(self, params: Params, draws: Draws) -> tuple[Visit, Array, Any]:
        return self.kernel.init(params, draws), params["initial"], 0

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        old, initial, ready = state
        gaps, running = draws["arrival"], ready >= len(initial)
        begins = numbered(initial) == ready
        head = jnp.where(begins, jnp.where(initial > 0, 0, gaps), old.head)
        waiting = old._replace(head=head, stays=head[0] <= 0)
        fed = {**draws, "arrival": jnp.where(initial > 1, 0, gaps)}
        new, seen = self.kernel.step(params, old, fed)
        seen = {
            n: jnp.where(running, v, jnp.zeros_like(v)) for n, v in {"count": True, **seen}.items()
        }
        seen["used:arrival"] = (seen["served"] & (initial <= 1)) | (begins & (initial == 0))
        visit = jax.tree.map(partial(jnp.where, running), new, waiting)
        initial = jnp.maximum(initial - seen["served"], 0)
        return (visit, initial, jnp.minimum(ready + 1, len(initial))), seen


class Errand(NamedTuple):
    """What the server is busy with: a walk and, if it finds a customer, the service after it."""

    at: Any
    serving: Any
    gate: Any  # when this visit begins or began
    due: Any  # when the errand ends
    done: Any  # services in this visit, the errand's included
    quota: Array  # customers who arrived before the gate, so far


@dataclass(frozen=True)
class EventKernel:
    """An arrival or the end of an errand a step. It counts customers, and so also knows of those
    whom an overloaded server never reaches."""

    rules: Rules

    def init(self, params: Params, draws: Draws) -> Any:
        """A first arrival needs a draw of its own: each queue gets it in a step of no length."""
        number = params["initial"]
        start = Errand(0, jnp.zeros(number.shape[1:], bool), 0.0, 0.0, 0, number[0])
        return jnp.full_like(draws["arrival"], -np.inf), number, start

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        (arrival, before, old), slack = state, tolerance(params)
        queue, soonest = stage(earliest)(arrival)
        ends = soonest > old.due + slack
        arrives = ~ends & (soonest > -np.inf)
        time = jnp.maximum(jnp.where(ends, old.due, soonest), 0)
        renewed = (numbered(before) == queue) & ~ends
        leaves = (numbered(before) == old.at) & old.serving & ends
        arrival, number = stage(lambda *values: values)(
            jnp.where(renewed, draws["arrival"], arrival - time),
            before + (renewed & arrives).astype(np.int32) - leaves.astype(np.int32),
        )
        in_time = arrives & (queue == old.at) & (soonest <= old.gate + 2 * slack)
        old = old._replace(
            gate=old.gate - time, due=old.due - time, quota=old.quota + in_time.astype(np.int32)
        )
        new = self._next(params, jnp.where(number > 0, -np.inf, arrival), number, old, draws)
        errand = jax.tree.map(lambda new, old: jnp.where(ends, new, old), new, old)
        return (arrival, number, errand), {"time": time, "number": before, "used:arrival": renewed}

    def _next(self, params: Params, head: Array, number: Array, old: Errand, draws: Draws) -> Any:
        allowed = self.rules.allow(params, old.at, old.done, old.done < old.quota, draws)
        stays = (pick(number, old.at) > 0) & ((old.done == 0) | (old.serving & allowed))
        at, walk, _, found = self.rules.route(params, head, old.at, stays, draws)
        return Errand(
            at,
            found,
            jnp.where(stays, old.gate, walk),
            walk + jnp.where(found, pick(draws["service"], at), 0),
            jnp.where(stays, old.done, 0) + 1,
            jnp.where(stays, old.quota, pick(number, at)),
        )
