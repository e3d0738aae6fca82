"""The ways to send a customer to one of several servers, each with its own queue.

Service is first come, first served, so a customer's wait is known as soon as it has a server.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Params
from mcq.engine.tables import read, write
from mcq.engine.tables.clock import Clock
from mcq.models.parts.fifo import Fifo
from mcq.models.parts.rows import least, look_up, numbered, together
from mcq.models.parts.ties import beyond, tie_slack


class Sent(NamedTuple):
    state: Any
    wait: Array
    server: Any = 0
    overflow: Any = None  # None: it cannot happen
    arrived: Any = 1  # false where a step did something else, and is offered the same gap again


class Dispatcher(Protocol):
    """Hashable, and only structure, like a kernel."""

    defers: ClassVar[bool]  # whether `Sent.arrived` can be false

    def start(self, params: Params, zero: Array) -> Any: ...

    def send(self, params: Params, state: Any, gap: Array, draws: Draws) -> Sent:
        """Let `gap` pass, and send a customer whose work is `draws["service"]`."""


def below(count: Array, bits: Array) -> Array:
    """A whole number from 0 to `count` - 1, from 32 random bits."""
    return ((bits.astype(np.uint64) * count.astype(np.uint64)) >> 32).astype(np.int32)


def without_replacement(servers: Array, bits: Array) -> Array:
    """A different server for each row of `bits`, in random order. The rows are a Lehmer code."""
    row = numbered(len(bits))
    chosen = below(servers - row, bits)
    for earlier in reversed(range(len(bits) - 1)):
        chosen = stage(lambda c, i=earlier: c + ((row > i) & (c >= c[i])))(chosen)
    return chosen


@dataclass(frozen=True)
class Pooled:
    """The least work of all servers: the same as one queue for them all."""

    station: Fifo
    defers: ClassVar[bool] = False

    def start(self, params: Params, zero: Array) -> Any:
        return self.station.start(params, zero)

    def send(self, params: Params, state: Any, gap: Array, draws: Draws) -> Sent:
        served = self.station.serve(params, state, gap, draws["service"])
        return Sent(served.state, served.wait)


@dataclass(frozen=True)
class ByWork:
    """The least work among the servers that the input `choice` draws, or else each in turn."""

    places: int  # at least the servers
    defers: ClassVar[bool] = False

    def start(self, params: Params, zero: Array) -> tuple[Array, Clock, Array]:
        free = jnp.zeros((self.places, *zero.shape), zero.dtype)
        return free, Clock.at_zero(zero), zero.astype(np.int32)

    def send(self, params: Params, state: Any, gap: Array, draws: Draws) -> Sent:
        free, clock, turn = state
        clock, free = clock.advance(gap, free, jnp.subtract)
        seen = turn[None]
        if "choice" in draws:
            seen = without_replacement(params["count"], draws["choice"])
        best, soonest = least(read(free, seen))
        server, wait = look_up(seen, best), beyond(soonest - clock.now, tie_slack(params))
        free = write(free, server, clock.now + wait + draws["service"])
        return Sent((free, clock, jnp.where(turn + 1 < params["count"], turn + 1, 0)), wait, server)


class Departures(NamedTuple):
    """Each server's latest departure times, past or to come, in a ring of a power of two."""

    times: Array
    clock: Clock
    sent: Array  # by server: where its next time goes

    @classmethod
    def none(cls, places: int, depth: int, zero: Array) -> Self:
        times = jnp.zeros((places * depth, *zero.shape), zero.dtype)
        return cls(times, Clock.at_zero(zero), jnp.zeros((places, *zero.shape), np.int32))

    @property
    def depth(self) -> int:
        return len(self.times) // len(self.sent)

    def after(self, elapsed: Array) -> "Departures":
        clock, times = self.clock.advance(elapsed, self.times, jnp.subtract)
        return Departures(times, clock, self.sent)

    def latest(self, server: Array, sent: Array, back: Any = 1) -> Array:
        """The `back`-th latest of a server's, counted from now. `sent` is that server's own."""
        return read(self.times, self._entry(server, sent - back)) - self.clock.now

    def add(self, server: Array, sent: Array, time: Array, where: Any = True) -> "Departures":
        """Where nothing is added, a time that is no longer needed is overwritten."""
        times = write(self.times, self._entry(server, sent), self.clock.now + time)
        return Departures(
            times, self.clock, write(self.sent, server, (sent + where) & (self.depth - 1))
        )

    def _entry(self, server: Array, place: Array) -> Array:
        return server * self.depth + (place & (self.depth - 1))


@dataclass(frozen=True)
class ShortestOfSome:
    """The fewest present among the servers that the input `choice` draws.

    A server's departure times are in order, so bisection finds how many are still to come.
    """

    places: int
    depth: int  # one more than the customers that a server can hold
    defers: ClassVar[bool] = False

    def start(self, params: Params, zero: Array) -> Departures:
        return Departures.none(self.places, self.depth, zero)

    def send(self, params: Params, state: Departures, gap: Array, draws: Draws) -> Sent:
        state, slack = state.after(gap), tie_slack(params)
        seen = without_replacement(params["count"], draws["choice"])
        sent, present = read(state.sent, seen), jnp.zeros_like(seen)
        for level in reversed(range(self.depth.bit_length() - 1)):
            more = present + (1 << level)
            present = jnp.where(state.latest(seen, sent, more) > slack, more, present)
        best, fewest = least(present)
        server, sent = together(look_up(seen, best), look_up(sent, best))
        wait = beyond(state.latest(server, sent), slack)
        state = state.add(server, sent, wait + draws["service"])
        return Sent(state, wait, server, fewest >= self.depth - 1)
