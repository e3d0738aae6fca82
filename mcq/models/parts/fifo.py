"""One step of a first-come, first-served station. Times are relative to the latest arrival."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.protocol import Params
from mcq.models.parts.calendar import Calendar
from mcq.models.parts.ties import beyond, tie_slack
from mcq.models.parts.waiting_room import WaitingRoom


class Served(NamedTuple):
    state: Any
    admitted: Any
    wait: Array  # zero if refused
    gap: Array  # between the departure that this arrival settles and the one before it
    idle: Any = None  # the idle time that the arrival ends; only from Lindley's recursion


def fifo_params(servers: float, capacity: int | None, tie_scale: float) -> dict[str, float]:
    """The numbers that `Fifo` reads."""
    waiting = 0 if capacity is None else int(capacity - servers)
    return {"servers": float(servers), "waiting": waiting, "tie_scale": tie_scale}


@dataclass(frozen=True)
class Fifo:
    """Kiefer and Wolfowitz's recursion, on the times at which the servers fall free.

    The earliest of those is the next departure, since no later customer can start before it. A
    departure that coincides with an arrival, but for rounding, goes first.
    """

    servers: Calendar
    room: WaitingRoom | None = None  # None if it is unbounded

    @classmethod
    def sized(cls, servers: float, capacity: int | None = None) -> Self:
        room = None if capacity is None else WaitingRoom.holding(int(capacity - servers))
        return cls(Calendar.holding(servers), room)

    @property
    def cost(self) -> float:
        """As `Model.step_cost`."""
        return self.servers.cost + (self.room.cost if self.room else 0)

    def start(self, params: Params, zero: Array, busy_until: Array | None = None) -> Any:
        """`busy_until` has a row for each place of a heap; without it, the station is empty."""
        free = self.servers.start(params["servers"], zero if busy_until is None else busy_until)
        return free, self.room.start(params["waiting"], zero) if self.room else ()

    def serve(self, params: Params, state: Any, interarrival: Array, service: Array) -> Served:
        (free, room), slack = state, tie_slack(params)
        first = self.servers.first(free)
        before = first - interarrival
        wait = beyond(before, slack)
        if self == Fifo(Calendar(1)):  # Lindley's recursion
            idle = beyond(-before, 0)
            return Served(((wait + service,), room), 1, wait, idle + service, idle)
        admitted: Any = 1
        departure = wait + service
        if self.room:
            opens = self.room.opens(room, params["waiting"], first)
            admitted = stage(jnp.less_equal)(opens - interarrival, slack)
            room = self.room.after(room, params["waiting"], first, admitted, interarrival)
            wait, departure = jnp.where(admitted, wait, 0), jnp.where(admitted, departure, before)
        free = self.servers.replace_first(free, interarrival, departure)
        gap = beyond(self.servers.first(free) - before, slack)
        return Served(
            (free, room), admitted, wait, jnp.where(admitted, gap, 0) if self.room else gap
        )


def hold_back(pending: Array, interarrival: Array) -> tuple[Array, Array]:
    """Start with customers present, by letting the first `pending` arrive at time zero."""
    return jnp.maximum(pending - 1, 0), jnp.where(pending > 0, 0, interarrival)
