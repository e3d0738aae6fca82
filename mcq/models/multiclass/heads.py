"""Priorities in the steady state, without a stored queue.

A class is described by its head: the first of its customers who is not yet dealt with, and who may
still be to come. The one after it is drawn when it is done. Times count from the latest decision.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.calendar import Calendar
from mcq.models.parts.rows import numbered, smallest, summed, together
from mcq.models.parts.ties import beyond, tie_slack

_GONE, _NOT_YET = -1, 1 << 20  # ranks, of a head who has given up and of one still to come


class Heads(NamedTuple):
    """A row a class."""

    arrival: Array
    spacing: Array  # from the arrival before it
    patience: Any


class Outcome(NamedTuple):
    """What a step did with the head that it chose."""

    served: Any  # to the end
    abandoned: Any
    wait: Array
    stay: Array
    work: Array  # done for it in this step
    gap: Array  # between the departure that the step settles and the one before it


def _first_heads(params: Params, draws: Draws) -> Heads:
    """A class that starves starts with a backlog, as it would have in the long run."""
    return Heads(draws["arrival"] - params["backlog"], draws["arrival"], _patience(params, draws))


def _patience(params: Params, draws: Draws) -> Any:
    return jnp.where(params["patient"], np.inf, draws["patience"]) if "patience" in draws else ()


def _choose(params: Params, heads: Heads, free: Array, impatient: bool) -> tuple[Array, Array, Any]:
    """The time of the next decision, a mask of its class, and whether that head has given up."""
    slack = tie_slack(params)

    def choose(heads: Heads, free: Array) -> tuple[Array, Array, Array]:
        time = jnp.maximum(jnp.maximum(free, 0), smallest(heads.arrival))
        ranks = jnp.where(heads.arrival <= time + slack, params["rank"], _NOT_YET)
        if impatient:
            ranks = jnp.where(heads.arrival + heads.patience < time - slack, _GONE, ranks)
        best, rank, arrival = jnp.zeros(time.shape, np.int32), ranks[0], heads.arrival[0]
        for i in range(1, len(ranks)):
            better = (ranks[i] < rank) | ((ranks[i] == rank) & (heads.arrival[i] < arrival - slack))
            best, rank = jnp.where(better, i, best), jnp.where(better, ranks[i], rank)
            arrival = jnp.where(better, heads.arrival[i], arrival)
        return time, best, rank

    time, best, rank = stage(choose)(heads, free)
    return time, numbered(len(heads.arrival)) == best, (rank == _GONE) if impatient else False


def _own(rows: Array, chosen: Array) -> Array:
    return summed(jnp.where(chosen, rows, 0))


def _report(
    params: Params, heads: Heads, draws: Draws, time: Array, chosen: Array, age: Array, did: Outcome
) -> tuple[Heads, Observation]:
    """Replace the head if it is done, and observe it, unless its class starves."""
    done = chosen & (did.served | did.abandoned)
    counted = done & params["steady"]
    admitted, departed = counted & did.served, params["all_steady"] & did.served
    seen = {
        "time": time,
        "own_time": jnp.where(params["steady"], time, 0),
        "used:arrival": done,
        "arrived": counted,
        "admitted": admitted,
        "abandoned": counted & did.abandoned,
        "lost": jnp.zeros_like(counted),
        "wait": jnp.where(admitted, did.wait, 0),
        "response": jnp.where(admitted, did.stay, 0),
        "stay": jnp.where(counted, did.stay, 0),
        "spacing": jnp.where(counted, heads.spacing, 0),
        "service": jnp.where(chosen & params["steady"], did.work, 0),
        "departed": departed,
        "gap": jnp.where(departed, did.gap, 0),
    }
    after = Heads(
        jnp.where(done, draws["arrival"] - age, heads.arrival - time),
        jnp.where(done, draws["arrival"], heads.spacing),
        jnp.where(done, _patience(params, draws), heads.patience) if "patience" in draws else (),
    )
    return after, seen


@dataclass(frozen=True)
class WithoutPreemption:
    """A step starts a service, or drops a head whose patience ran out before a server fell free."""

    servers: Calendar
    uses_at_start = ("arrival",)

    def init(self, params: Params, draws: Draws) -> tuple[Heads, Any]:
        free = self.servers.start(params["servers"], jnp.zeros_like(draws["arrival"][0]))
        return _first_heads(params, draws), free

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        (heads, free), slack, impatient = state, tie_slack(params), "patience" in draws
        first = self.servers.first(free)
        time, chosen, gone = _choose(params, heads, first, impatient)
        age, service = together(
            beyond(time - _own(heads.arrival, chosen), slack), _own(draws["service"], chosen)
        )
        stay, end = age + service, service
        if impatient:
            stay = jnp.where(gone, _own(heads.patience, chosen), stay)
            service, end = jnp.where(gone, 0, service), jnp.where(gone, first - time, service)
        free = self.servers.replace_first(free, time, end)
        gap = beyond(self.servers.first(free) - (first - time), slack)
        did = Outcome(~gone if impatient else True, gone, age, stay, service, gap)
        heads, seen = _report(params, heads, draws, time, chosen, age, did)
        return (heads, free), seen


class _Interrupted(NamedTuple):
    heads: Heads
    left: Array  # by class: the work that its head still needs; negative until that has started
    waited: Array  # by class: until then
    free: Array  # when the server next decides
    departed: Array  # the latest departure


@dataclass(frozen=True)
class OnePreemptiveServer:
    """A step serves one head until it is done, or a head of a higher class comes."""

    uses_at_start = ("arrival",)

    def init(self, params: Params, draws: Draws) -> _Interrupted:
        zero = jnp.zeros_like(draws["arrival"])
        return _Interrupted(_first_heads(params, draws), zero - 1, zero, zero[0], zero[0])

    def step(self, params: Params, state: _Interrupted, draws: Draws) -> tuple[Any, Observation]:
        heads, slack, impatient = state.heads, tie_slack(params), "patience" in draws
        time, chosen, gone = _choose(params, heads, state.free, impatient)
        higher = params["rank"] < _own(params["rank"], chosen)
        age, left, interruption = together(
            beyond(time - _own(heads.arrival, chosen), slack),
            _own(jnp.where(state.left < 0, draws["service"], state.left), chosen),
            smallest(jnp.where(higher, heads.arrival, np.inf)) - time,
        )
        waited = jnp.where(chosen & (state.left < 0), age, state.waited)
        served = left <= interruption + slack
        work, stay = jnp.where(served, left, interruption), age + left
        if impatient:  # nobody gives up once its service has begun
            served, work = served & ~gone, jnp.where(gone, 0, work)
            stay = jnp.where(gone, _own(heads.patience, chosen), stay)
            heads = heads._replace(patience=jnp.where(chosen, np.inf, heads.patience))
        departed = state.departed - time
        did = Outcome(served, gone, _own(waited, chosen), stay, work, work - departed)
        heads, seen = _report(params, heads, draws, time, chosen, age, did)
        left = jnp.where(chosen, jnp.where(served | gone, -1, left - work), state.left)
        after = _Interrupted(heads, left, waited, work, jnp.where(served, work, departed))
        return after, {**seen, "count": served | gone}
