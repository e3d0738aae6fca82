"""A polling system of many queues, a service a step, which looks at only a few of them.

As in `CustomerKernel`, a queue is described by its head. Here the heads lie in a table, as times
on a clock. With random switchovers the server walks a few queues a step, since each switchover has
to be drawn. With constant ones, the table is a tree of minima that leads to the next customer.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.engine.tables.access import read, unstaged_read, write_several
from mcq.engine.tables.clock import Clock
from mcq.models.parts.law_menu import Picker
from mcq.models.parts.rows import look_up, numbered, together
from mcq.models.polling.kernel import Rules
from mcq.models.polling.route import Route, tolerance

_CLOCK_ROUNDING = 2.0**-44  # relative; what a time may have gathered since the clock was set back


class Visit(NamedTuple):
    """The state just after a step; see `kernel.Visit`."""

    table: Array
    clock: Clock
    at: Array
    stays: Array
    done: Any
    age: Any
    spacing: Any
    quiet: Any


@dataclass(frozen=True)
class ManyQueuesKernel:
    rules: Rules
    queues: int
    reach: int  # the most switchovers in a step; 0 if they are constant
    arrivals: Picker
    services: Picker
    switchovers: Picker | None
    spacings: bool
    departures: bool

    @property
    def _levels(self) -> int:
        """Of the tree, in which node i holds the lesser of nodes 2i and 2i + 1."""
        return (self.queues - 1).bit_length()

    def init(self, params: Params, draws: Draws) -> Visit:
        now = jnp.zeros(draws["service"].shape[1:], np.float64)
        queues = numbered(self.queues) + now.astype(np.int32)
        table = heads = look_up(params["first_arrival"], queues).astype(np.float64)
        if not self.reach:
            spare = [(0, (1 << self._levels) - self.queues), (0, 0)]
            rows = [
                jnp.pad(heads - look_up(params["place"], queues), spare, constant_values=np.inf)
            ]
            while len(rows[0]) > 1:
                rows.insert(0, jnp.minimum(rows[0][::2], rows[0][1::2]))
            table = jnp.concatenate([rows[0], *rows])
        return Visit(
            table,
            Clock.at_zero(now),
            queues[0],
            jnp.zeros(now.shape, bool),
            0 if self.rules.limited else (),
            now if self.rules.gated else (),
            heads if self.spacings else (),
            jnp.zeros_like(heads) if self.departures else (),
        )

    def step(self, params: Params, state: Visit, draws: Draws) -> tuple[Visit, Observation]:
        rules, now = self.rules, state.clock.now
        slack = tolerance(params) + _CLOCK_ROUNDING * now if rules.ties else 0
        ahead = (
            self._walk(params, state, draws, slack)
            if self.reach
            else self._search(params, state, slack)
        )
        here = Route(state.at, jnp.zeros_like(now), jnp.zeros_like(now), True)
        at, walk, laps, found = together(
            *(jnp.where(state.stays, *both) for both in zip(here, ahead, strict=True))
        )
        place = 0 if self.reach else look_up(params["place"], at)
        entry = at if self.reach else (1 << self._levels) + at
        head = read(state.table, entry) + place
        late = now + walk - head
        on_time = found & (late <= slack)
        service = jnp.where(found, self.services.pick(params["services"], draws, "service", at), 0)
        gap = jnp.where(found, self.arrivals.pick(params["arrivals"], draws, "arrival", at), 0)
        wait, time = jnp.where(found & ~on_time, late, 0), walk + service
        # An arrival at the poll is moved onto it, so that residues never add up.
        table = self._with_head(
            state.table, entry, jnp.where(on_time, now + walk, head) + gap - place
        )
        clock, table = state.clock.advance(time, table, jnp.subtract)

        follows = gap - wait - slack  # the next arrival here, from the start of this service
        done = jnp.where(state.stays, state.done, 0) + 1 if rules.limited else ()
        age = jnp.where(state.stays, state.age, 0) if rules.gated else 0
        stays = found & (follows <= service) & rules.allow(params, at, done, follows <= -age, draws)
        served_at = jnp.where(found, at, self.queues)
        served = numbered(self.queues) == served_at
        own = {"wait": wait, "response": wait + service, "service": service}
        seen = {
            "time": time,
            "laps": laps,
            "count": found,
            "served_at": served_at,
            **{f"own_{name}": value for name, value in own.items()},
            # A row a queue, as in `CustomerKernel`. These cost only where they are read.
            "served": served,
            **{name: jnp.where(served, value, 0) for name, value in own.items()},
            "spacing": jnp.where(served, state.spacing if self.spacings else gap, 0),
        }
        if self.departures:
            seen["gap"] = jnp.where(served, state.quiet + time, 0)
        after = Visit(
            table,
            clock,
            at,
            stays,
            done,
            age + service if rules.gated else (),
            jnp.where(served, gap, state.spacing) if self.spacings else (),
            jnp.where(served, 0, state.quiet + time) if self.departures else (),
        )
        return after, seen

    def _walk(self, params: Params, state: Visit, draws: Draws, slack: Any) -> Route:
        """To the first occupied queue within reach, or else as far as that."""
        assert self.switchovers is not None
        pick, now = partial(self.switchovers.pick, params["switchovers"], draws), state.clock.now
        route = Route(
            state.at, jnp.zeros_like(now), jnp.zeros_like(now), jnp.zeros(now.shape, bool)
        )
        for hop in range(self.reach):
            left, queue = (self._after(state.at, hops) for hops in (hop, hop + 1))
            walk = route.walk + pick(f"switchover_{hop}", left)
            found = read(state.table, queue) <= now + walk + slack
            further = queue, walk, route.laps + (queue == 0), found
            route = Route(
                *(jnp.where(route.found, *both) for both in zip(route, further, strict=True))
            )
        return route

    def _after(self, queue: Array, hops: int) -> Array:
        return jnp.where(queue + hops < self.queues, queue + hops, queue + hops - self.queues)

    def _search(self, params: Params, state: Visit, slack: Any) -> Route:
        """A leaf holds the head less the walk from queue 0: the earliest start of a lap that
        finds the queue occupied."""
        table, leaves, here = state.table, 1 << self._levels, look_up(params["place"], state.at)
        lap, moves = params["lap"].astype(np.float64), params["moves"] > 0
        began = state.clock.now - here  # this lap

        def climb(table: Array, node: Array, limit: Array) -> Array:
            """The first subtree further on in this lap with a customer, or the root."""
            found = jnp.ones_like(node)
            for level in reversed(range(self._levels)):
                right = (node >> level) | 1
                occupied = (right != node >> level) & (unstaged_read(table, right) <= limit)
                found = jnp.where(occupied, right, found)
            return found

        def descend(table: Array, node: Array, limit: Array) -> Array:
            left = jnp.minimum(2 * node, 2 * leaves - 1)
            return jnp.where(node < leaves, left + (unstaged_read(table, left) > limit), node)

        node = stage(climb)(table, leaves + state.at, began + slack)
        early = table[1] - began
        laps = jnp.where(node > 1, 0, jnp.maximum(jnp.ceil((early - slack) / lap), 1))
        waited = jnp.where(moves, laps * lap, jnp.where(early > slack, early, 0))
        limit = jnp.maximum(began + waited, table[1]) + slack
        for _ in range(self._levels):
            node = stage(descend)(table, node, limit)
        queue = node - leaves
        return Route(queue, waited + (look_up(params["place"], queue) - here), laps, True)

    def _with_head(self, table: Array, entry: Array, value: Array) -> Array:
        path, values = [entry], [value]
        for _ in range(0 if self.reach else self._levels):
            values.append(jnp.minimum(values[-1], read(table, path[-1] ^ 1)))
            path.append(path[-1] >> 1)
        return write_several(table, path, together(*values))
