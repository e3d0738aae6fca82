"""Joining the shortest of many queues, at a cost that grows with the logarithm of their number."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.protocol import Draws, Params
from mcq.engine.tables import Heap, read, write
from mcq.engine.tables.access import write_several
from mcq.models.load_balancer.dispatch import Departures, Sent, below
from mcq.models.parts.rows import numbered, together
from mcq.models.parts.ties import beyond, tie_slack


class State(NamedTuple):
    departures: Departures
    next_departure: Heap  # a slot a server
    present: Array  # by server
    ranking: Array  # the servers, from the emptiest to the fullest
    rank: Array  # by server: its place in that
    fewer: Array  # by count: how many servers have fewer present


@dataclass(frozen=True)
class Shortest:
    """A step takes a departure if one is due before the arrival, and otherwise that arrival.

    Either changes one server's count by one. A swap with the first or the last server of its old
    count then keeps the ranking in order.
    """

    places: int
    depth: int  # as in `ShortestOfSome`
    defers: ClassVar[bool] = True

    def start(self, params: Params, zero: Array) -> State:
        servers = numbered(self.places) + zero.astype(np.int32)
        return State(
            Departures.none(self.places, self.depth, zero),
            Heap.empty(self.places, zero),
            jnp.zeros_like(servers),
            servers,
            servers,
            jnp.where(numbered(self.depth + 1) > 0, params["count"], 0),
        )

    def send(self, params: Params, state: State, gap: Array, draws: Draws) -> Sent:
        slack, heap = tie_slack(params), state.next_departure
        arrives = heap.first() > gap + slack
        elapsed = jnp.where(arrives, gap, 0)
        shortest = read(state.fewer, read(state.present, state.ranking[0]) + 1)
        chosen = read(state.ranking, below(jnp.maximum(shortest, 1), draws["choice"][0]))
        server = jnp.where(arrives, chosen, heap.first_slot)
        before, sent = read(state.present, server), read(state.departures.sent, server)
        after = jnp.clip(before + jnp.where(arrives, 1, -1), 0, self.depth - 1)

        departures = state.departures.after(elapsed)
        wait = jnp.where(arrives, beyond(departures.latest(server, sent), slack), 0)
        departures = departures.add(server, sent, wait + draws["service"], arrives)
        soonest = jnp.where(after > 0, departures.latest(server, sent + arrives, after), np.inf)

        boundary = before + arrives
        edge = jnp.clip(read(state.fewer, boundary) - arrives, 0, self.places - 1)
        other, own, server = together(read(state.ranking, edge), read(state.rank, server), server)
        changed = State(
            departures,
            heap.after(elapsed).set(server, soonest),
            write(state.present, server, after),
            write_several(state.ranking, [own, edge], [other, server]),
            write_several(state.rank, [other, server], [own, edge]),
            write(state.fewer, boundary, edge + ~arrives),
        )
        return Sent(changed, wait, server, arrives & (before >= self.depth - 1), arrives)
