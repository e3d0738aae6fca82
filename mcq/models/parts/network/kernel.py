"""A small network, one event a step. `calendar` has the recursion for large ones.

The nodes are the stations and then the sources. A source is a server that is always busy, and
whose completions are the arrivals from outside. The state is a count a node; unless all laws are
exponential, the work left in each service; and only for the laws of delays, a record a customer.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.engine.random import log
from mcq.models.parts.network.jobs import Event, first_jobs, follow
from mcq.models.parts.network.routing import next_station
from mcq.models.parts.rows import fold, least, look_up, numbered, rows_of, smallest, weighted_choice
from mcq.models.parts.ties import rounding


@dataclass(frozen=True)
class NetworkKernel:
    stations: int
    sources: int
    places: tuple[int, ...] | None  # services that each station can hold; None: counts suffice
    speeds: int = 0  # the length of each node's list of speeds, if any station has one
    jobs: int = 0  # customers that can be followed one by one
    gaps: bool = False  # whether to observe the times between departures
    reference: int = -1  # the station at which cycles end, in a closed network
    bounded: bool = False  # whether any station has a capacity
    ties: bool = False  # whether events can coincide
    two_starts: bool = False  # whether half of the replications start congested
    driven: bool = False  # whether the sources draw from the input `arrival`, which has a process

    uses_at_start = ("arrival",)

    def init(self, params: Params, draws: Draws) -> Any:
        counts = params["initial"]
        if self.two_starts:
            counts = jnp.where(starts_congested(draws), params["congested"], counts)
        state: dict[str, Any] = {"counts": counts}
        if self.places:
            work = self._work(params["means"], draws, True)
            first = state["first"] = jnp.where(counts > 0, work, np.inf)
            state["ordered"] = [
                _shifted(rows_of(first, members)[None], 0, width - 1, np.inf)
                for width, members in self._groups
            ]
            if self._groups:
                state["unstarted"] = fold(jnp.maximum, jnp.minimum(counts, params["servers"])) - 1
            if self.jobs:
                state["jobs"] = first_jobs(self.jobs, self.stations, counts, work)
        if self.gaps:
            state["quiet"] = jnp.zeros_like(params["means"][: self.stations])
        return state

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        size, counts = self.stations, state["counts"]
        node = numbered(len(counts))
        busy = jnp.minimum(counts, params["servers"])
        speed = None
        if self.speeds:
            index = node * self.speeds + jnp.clip(counts - 1, 0, self.speeds - 1)
            speed = stage(look_up)(params["speeds"], index)
        race = self._earliest if self.places else self._memoryless
        origin, time, seen = race(params, state, draws, speed)
        route = stage(lambda *given: next_station(given[0], len(counts), *given[1:]))
        target = route(params["routes"], origin, draws["choice"])

        # Of the customers present at time zero, each station starts one a step, in no time.
        moved: Any = True
        fired, joined = node == origin, (node == target) & (node < size)
        if "unstarted" in state:
            moved = state["unstarted"] <= 0
            fired, joined, time = fired & moved, joined & moved, jnp.where(moved, time, 0)
        passed = moved & (target == size if self.sources else origin == self.reference)
        if self.bounded:
            refused = joined & (counts - fired.astype(np.int32) >= params["capacity"])
            lost = stage(lambda refused: fold(jnp.logical_or, refused))(refused)
            seen.update(came=joined[:size], lost=refused[:size], any_lost=lost, left=passed)
            passed, target = passed | (lost & (origin < size)), jnp.where(lost, size, target)
            joined &= ~refused
        elif self.sources:
            seen.update(came=joined[:size], lost=np.zeros((size, 1), bool) & joined[:size])
            seen.update(any_lost=jnp.zeros_like(passed), left=passed)
        change = joined.astype(np.int32) - (fired & (node < size)).astype(np.int32)
        after: dict[str, Any] = {"counts": counts + change}

        if self.places:
            needed = jnp.minimum(after["counts"], params["servers"])
            starts = needed > busy - fired.astype(np.int32)
            if "unstarted" in state:
                starts = jnp.where(moved, starts, busy > state["unstarted"])
                after["unstarted"] = jnp.maximum(state["unstarted"] - 1, 0)
            means = params["means"]
            work = self._work(means, draws, fired)
            worked = time[None] if speed is None else time * speed
            new = jnp.where(starts, work, np.inf)
            after.update(self._clocks(params, state, worked, fired, new))
            seen["control"] = jnp.where(starts, work - means, 0)
            if self.driven:
                seen["used:arrival"] = starts[size:]
            if self.sources and self._groups:
                seen["overflow"] = needed[:size] > np.array(self.places, np.int32)[:, None]
            if self.jobs:
                event = Event(origin, target, moved, time, starts, work, after["counts"] - needed)
                after["jobs"], stay = follow(state["jobs"], event, size, self.reference, speed)
                seen["overflow"] = stay.no_room | seen.get("overflow", False)
                seen["own_wait"] = jnp.where(fired[:size], stay.wait, 0)
                seen["own_response"] = jnp.where(fired[:size], stay.response, 0)
                seen["own_passage"] = jnp.where(passed, stay.passage, 0)
        if self.gaps:
            quiet = state["quiet"] + time
            after["quiet"] = jnp.where(fired[:size], 0, quiet)
            seen["gap"] = jnp.where(fired[:size], quiet, 0)

        seen.update(
            time=time,
            origin=origin,
            target=target,
            done=fired[:size],
            passed=passed,
            entered=moved & (origin >= size),
            number=counts[:size].astype(time.dtype),
            busy=busy[:size].astype(time.dtype),
            waiting=(counts - busy)[:size].astype(time.dtype),
            present=fold(jnp.add, counts[:size]).astype(time.dtype),
        )
        if self.sources or "unstarted" in state:
            seen["count"] = moved & (origin < size)
        return after, seen

    def _work(self, means: Array, draws: Draws, fired: Any) -> Array:
        """The service that each node would start now."""
        if self.driven:
            return jnp.concatenate([draws["duration"][: self.stations], draws["arrival"]])
        if draws["duration"].ndim > 1:
            return draws["duration"]
        unit = fold(jnp.minimum, means)
        return means * jnp.where(fired, draws["duration"] / unit, second_exponential(draws))

    def _memoryless(
        self, params: Params, state: Any, draws: Draws, speed: Array | None
    ) -> tuple[Array, Array, dict[str, Any]]:
        """The next node to fire and the time until then, from the rates alone."""

        def rates(counts: Array, servers: Array, each: Array) -> Array:
            return jnp.minimum(counts, servers).astype(each.dtype) * each

        precision = params["rates"].dtype
        each = params["rates"] if speed is None else params["rates"] * speed.astype(precision)
        given = state["counts"], params["servers"], each
        choose = stage(lambda word, *rest: weighted_choice(rates(*rest), _uniform(word, precision)))
        origin, total = choose(draws["choice"], *given)
        time = stage(lambda hold, total: hold * (1 / total))(draws["duration"], total)
        fired = (numbered(len(each)) == origin).astype(precision)
        return origin, time, {"control": fired - rates(*given) / total}

    def _earliest(
        self, params: Params, state: Any, draws: Draws, speed: Array | None
    ) -> tuple[Array, Array, dict[str, Any]]:
        """The same from the clocks. Events at one instant come in their `tie_order`."""
        left = state["first"] if speed is None else stage(jnp.divide)(state["first"], speed)
        if self.ties:
            time, last = stage(smallest)(left), len(left) - 1
            turns = tie_order(numbered(len(left)), self.stations, self.bounded)

            def first_turn(left: Array, limit: Array) -> Array:
                return fold(jnp.minimum, jnp.where(left <= limit, turns, last))

            turn = stage(first_turn)(left, time + tie_slack(params))
            origin = tie_order(turn, self.stations, self.bounded)
        else:
            origin, time = least(left)
        return origin, time if speed is None else jnp.where(time > 0, time, 0), {}

    def _clocks(
        self, params: Params, state: Any, worked: Array, fired: Array, new: Array
    ) -> dict[str, Any]:
        """Age the services, drop the one that ended, and insert the `new` ones in order."""
        slack = tie_slack(params) if self.ties else None
        first = _aged(state["first"], worked, slack)
        first = jnp.where(fired | (new < first), new, first)
        ordered = []
        for (_, members), left in zip(self._groups, state["ordered"], strict=True):
            ended, fresh = stage(lambda *a, m=members: [rows_of(x, m) for x in a])(fired, new)
            spent = worked if len(worked) == 1 else rows_of(worked, members)
            left = stage(_reinsert)(left, spent, ended, fresh, slack)
            ordered.append(left)
            places = [members.index(i) if i in members else 0 for i in range(len(first))]
            inside = np.isin(np.arange(len(first)), members)[:, None]
            first = jnp.where(inside, rows_of(left[0], places) if any(places) else left[0], first)
        return {"first": first, "ordered": ordered}

    @property
    def _groups(self) -> list[tuple[int, list[int]]]:
        """The stations with several places, by their number of places."""
        places = self.places or ()
        return [
            (width, [i for i, own in enumerate(places) if own == width])
            for width in sorted(set(places) - {1})
        ]


def starts_congested(draws: Draws) -> Array:
    """In which lanes, if the network has two regimes."""
    return draws["choice"] & 1 == 1


def second_exponential(draws: Draws) -> Array:
    """Of mean 1. A network of exponential laws draws just two a step, and this is the other."""
    return -log(_uniform(draws["choice"]))


def tie_slack(params: Params) -> Array:
    """Events closer than this coincide."""
    return params["shortest"] * rounding(params["shortest"])


def tie_order(node: Any, stations: int, bounded: bool) -> Any:
    """A node's turn among simultaneous events, and the node that has a turn.

    With capacities the last station goes first, so that down a line each makes room for the next.
    """
    return jnp.where(node < stations, stations - 1 - node, node) if bounded else node


def _uniform(word: Array, dtype: Any = np.float32) -> Array:
    """In (0, 1], from the half of a 64-bit word that routing leaves unused."""
    return ((word >> 32).astype(np.uint32) | 1).astype(dtype) * np.array(2.0**-32, dtype)


def _shifted(values: Array, before: int, after: int, fill: float) -> Array:
    return lax.pad(values, np.array(fill, values.dtype), [(before, after, 0), (0, 0, 0), (0, 0, 0)])


def _aged(left: Array, spent: Array, slack: Array | None) -> Array:
    """Work that is finished but for rounding becomes exactly zero, so residues never add up."""
    left = left - spent
    return left if slack is None else jnp.where(jnp.abs(left) <= slack, 0, left)


def _reinsert(left: Array, spent: Array, ended: Array, new: Array, slack: Array | None) -> Array:
    low = jnp.where(ended, _shifted(left[1:], 1, 0, -np.inf), _shifted(left, 1, -1, -np.inf))
    high = jnp.where(ended, _shifted(left, -1, 1, np.inf), left)
    low, high = _aged(low, spent, slack), _aged(high, spent, slack)
    value = jnp.where(new > low, new, low)
    return jnp.where(value < high, value, high)
