"""Single servers in series that block each other: a max-plus recursion."""

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.rows import numbered
from mcq.models.parts.ties import beyond, tie_slack
from mcq.models.parts.waiting_room import WaitingRoom
from mcq.models.tandem.kernel import from_upstream
from mcq.models.tandem.pools import as_lanes, by_station

_SEPARATE_ROWS = 8  # up to so many stations, each is quicker as an array of its own


@dataclass(frozen=True)
class BlockingChainKernel:
    """A step takes one customer through the whole line.

    It leaves a station once it is served and the customer who is a `capacity` ahead of it has left
    the next. The state is when each station last gave a departure, and the departures before
    those, counted from the latest arrival at the line. Each station's `time` is its own.
    """

    room: WaitingRoom  # of the largest station
    saturated: bool
    loses: bool  # whether the first station can be full
    ties: bool  # whether two events can coincide

    def init(self, params: Params, draws: Draws) -> Any:
        zero = jnp.zeros_like(draws["service"])
        room = by_station(self.room.start(params["waiting"].ravel(), zero.ravel()), len(zero))
        return tuple(zero) if len(zero) <= _SEPARATE_ROWS else zero, room

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        (rows, room), service, waiting = state, draws["service"], params["waiting"]
        slack = tie_slack(params) if self.ties else 0
        elapsed = rows[0] if self.saturated else draws["arrival"]
        left, room, zero = jnp.asarray(rows), as_lanes(room), jnp.zeros_like(elapsed)
        opens = self.room.opens(room, waiting.ravel(), left.ravel()).reshape(left.shape)

        def ahead(opens: Array, unbounded: Array) -> Array:
            return opens - elapsed - unbounded

        def later(time: Array, other: Array) -> Array:
            return jnp.where(other > (time + slack if self.ties else time), other, time)

        def visit(come: Array, own: Any) -> tuple[Array, Any]:
            """`own`: the station's last departure, the service, and when the next has room."""
            done = later(come, own[0] - elapsed) + own[1]
            return (done if own[2] is None else later(done, own[2]),) * 2

        next_opens = lax.pad(
            ahead(opens, params["unbounded"]),
            np.array(-np.inf, zero.dtype),
            [(-1, 1, 0), (0, 0, 0)],
        )
        if isinstance(rows, tuple):
            limits = map(
                ahead, opens[1:] if self.room.places else rows[1:], params["unbounded"][1:]
            )
            times = [zero]
            for own in zip_longest(rows, service, limits):
                times.append(visit(times[-1], own)[0])
            sojourn, leaves = times[-1], tuple(times[1:])
        else:
            sojourn, leaves = lax.scan(visit, zero, (rows, service, next_opens))
        ready, leave = left - elapsed, jnp.asarray(leaves)
        admitted = opens[0] - elapsed <= slack if self.loses else jnp.ones(zero.shape, bool)
        everywhere, first = jnp.broadcast_to(admitted, left.shape), numbered(len(left)) == 0
        passing = (everywhere.ravel(), jnp.broadcast_to(elapsed, left.shape).ravel())
        room = self.room.after(room, waiting.ravel(), left.ravel(), *passing)

        def if_admitted(values: Array) -> Array:
            return jnp.where(admitted, values, 0) if self.loses else values

        come = from_upstream(zero, leave)
        wait, gap = beyond(ready - come, slack), if_admitted(leave - ready)
        done = wait + service
        blocked = beyond(next_opens - come - done, slack)
        seen = {
            **dict.fromkeys(("started", "departed"), everywhere if self.loses else 1),
            "entered": 1,
            "passed": admitted if self.loses else 1,
            "refused": ~admitted,
            "arrived": everywhere | first,
            "lost": ~admitted & first,
            "elapsed": elapsed,
            "time": from_upstream(elapsed, gap),
            "gap": gap,
            "wait": if_admitted(wait),
            "service": if_admitted(service),
            "done": if_admitted(done),
            "blocked": if_admitted(blocked),
            "response": if_admitted(done + blocked),
            "sojourn": if_admitted(sojourn),
        }
        if self.loses:
            leaves = jax.tree.map(
                lambda new, old: jnp.where(admitted, new, old - elapsed), leaves, rows
            )
        return (leaves, by_station(room, len(left))), seen
