"""The recursion of a first-come, first-served queue whose servers work in shifts."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.engine.tables import Pool
from mcq.models.parts.busy_periods import follow, no_period
from mcq.models.parts.calendar import Calendar
from mcq.models.parts.shifts import Shift
from mcq.models.parts.ties import beyond, tie_slack
from mcq.models.queue.patience import has_room, outcome, with_customer


class _State(NamedTuple):
    """Times count from the latest arrival."""

    services: Pool  # when they end; those that have ended stay until their server is needed
    shift: Shift  # the one that holds `earliest`, once the kernel has caught up
    earliest: Array  # no service can start before it
    held: Array  # whether the latest arrival has yet to learn its wait
    departed: Array  # the latest departure reported
    rostered: Array  # up to here, the time on duty has been reported
    present: Any  # see `has_room`
    pending: Any  # of the customers who are there at time zero
    period: Any


@dataclass(frozen=True)
class ShiftsKernel:
    """Looks ahead for the first time at which the latest arrival finds a server on duty and free.

    Most steps find it at once. The others go on to the next shift, or let a server go whose shift
    is over and whose customer has left. `slots` exceeds the most servers on duty.
    """

    slots: int
    room: Calendar | None
    preloaded: bool = False
    periods: bool = False

    def init(self, params: Params, draws: Draws) -> _State:
        zero = jnp.zeros_like(draws["arrival"])
        return _State(
            services=Pool.empty(self.slots, zero),
            shift=Shift.first(params, draws),
            earliest=zero,
            held=jnp.zeros(zero.shape, bool),
            departed=zero,
            rostered=zero,
            present=self.room.start(params["capacity"], zero) if self.room else (),
            pending=params["initial"] if self.preloaded else (),
            period=no_period(zero) if self.periods else (),
        )

    def step(self, params: Params, state: _State, draws: Draws) -> tuple[_State, Observation]:
        slack, pending, takes_gap = tie_slack(params), state.pending, ~state.held
        if self.preloaded:
            takes_gap, pending = takes_gap & (pending == 0), jnp.maximum(pending - takes_gap, 0)
        time = jnp.where(takes_gap, draws["arrival"], 0)
        services, shift = state.services.after(time), state.shift.after(time)
        earliest, ends = beyond(state.earliest - time, slack), services.first()

        surplus = services.size - shift.on_duty  # negative if a server is known to be free
        offered = stage(jnp.where)((surplus >= 0) & (ends > earliest + slack), ends, earliest)
        shift_over = offered >= shift.ends - slack
        server_goes = ~shift_over & (surplus > 0)
        settled = ~shift_over & ~server_goes
        enters = settled & has_room(params, self.room, state.present, time)
        seen = outcome(params, enters, offered, draws)
        departs = server_goes | (seen["admitted"] & (surplus == 0))
        services, _ = services.exchange(seen["response"], seen["admitted"], departs)

        departed, rostered = state.departed - time, state.rostered - time
        roster_end = jnp.where(shift_over, shift.ends, jnp.maximum(rostered, 0))
        seen.update(
            {"used:arrival": takes_gap, "used:service": settled},
            time=time,
            count=settled,
            arrived=settled,
            lost=settled & ~enters,
            departed=departs,
            gap=jnp.where(departs, beyond(ends - departed, slack), 0),
            on_duty=shift.on_duty,
            duty=shift.on_duty * (roster_end - rostered),
            duty_start=rostered,
            duty_end=roster_end,
            unreported=jnp.minimum(roster_end, 0),
        )
        period = state.period
        if self.periods:
            period, more = follow(period, time, seen["stay"], seen["admitted"])
            seen.update(more)
        after = _State(
            services=services,
            shift=shift.following(params, shift_over),
            earliest=jnp.where(
                shift_over, jnp.maximum(earliest, beyond(shift.ends, slack)), offered
            ),
            held=~settled,
            departed=jnp.where(departs, ends, departed),
            rostered=roster_end,
            present=with_customer(self.room, state.present, time, enters, seen["stay"]),
            pending=pending,
            period=period,
        )
        return after, seen
