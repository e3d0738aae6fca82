"""Stations in series, as a pipeline: in one step, each takes what the one before it last gave.

What passes between stations is a token: the time since the token before it, and the customer's
age since it entered the line. A token of negative age is nobody, and takes no time. So each
station runs on a clock of its own, and stations of a sort step together as the rows of one array,
whatever their number.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.rows import rows_of
from mcq.models.parts.server import TwoPhases
from mcq.models.parts.ties import tie_slack
from mcq.models.tandem.pools import NOBODY, Pools

Seen = dict[str, Any]


@dataclass(frozen=True)
class Singles:
    """Stations with one server and unbounded room."""

    rows: tuple[int, ...]
    server: TwoPhases

    def empty(self, params: Params, zero: Array) -> Any:
        return self.server.empty(zero), zero if self.server.vacations == "general" else ()

    def step(
        self, params: Params, state: Any, time: Array, age: Array, draws: Draws
    ) -> tuple[Any, Seen]:
        (station, held), real = state, age >= 0
        if self.server.vacations == "general":
            age = held = jnp.where(real, age, held)
        first = rows_of(draws["phase1"], self.rows)
        second, away = (
            rows_of(draws[n], self.rows) if n in draws else 0 for n in ("phase2", "vacation")
        )
        slack = rows_of(tie_slack(params), self.rows)
        station, seen = self.server.serve(station, time, first, second, away, slack, real)
        done = seen["admitted"]
        seen.update(lost=jnp.zeros_like(done), age=jnp.where(done, age + seen["response"], NOBODY))
        return (station, held), seen


@dataclass(frozen=True)
class TandemKernel:
    """A customer enters in each step, unless a server has further vacations to take.

    Then the rest of the line stands still. Customers present at time zero are fed in first, those
    of the last station before the others, so that each is ahead of all who come from upstream.
    """

    groups: tuple[Singles | Pools, ...]
    endless: bool  # whether any station has infinitely many servers
    preloaded: bool

    def init(self, params: Params, draws: Draws) -> Any:
        def zeros(rows: int) -> Array:
            return jnp.zeros((rows, *draws["arrival"].shape), draws["arrival"].dtype)

        zero = zeros(len(params["servers"]))
        stations = tuple(group.empty(params, zeros(len(group.rows))) for group in self.groups)
        return stations, zero, zero + NOBODY, params["last"][-1] if self.preloaded else ()

    def step(self, params: Params, state: Any, draws: Draws) -> tuple[Any, Observation]:
        stations, gaps, ages, pending = state
        stalled = self._stalled(stations)
        entered: Any = True if stalled is None else ~stalled
        if self.preloaded:
            entered &= pending == 0
        elapsed = jnp.where(entered, draws["arrival"], 0)
        time = stage(from_upstream)(elapsed, gaps)
        age = stage(from_upstream)(jnp.where(entered, jnp.zeros_like(elapsed), NOBODY), ages)
        joined = entered  # customers new to the line
        if self.preloaded:
            joined = True if stalled is None else ~stalled
            age = jnp.where((params["first"] < pending) & (pending <= params["last"]), 0, age)
            pending = jnp.maximum(pending - (1 if stalled is None else ~stalled), 0)
        if stalled is not None:
            time, age = jnp.where(stalled, 0, time), jnp.where(stalled, NOBODY, age)
        stepped = [
            group.step(params, own, rows_of(time, group.rows), rows_of(age, group.rows), draws)
            for group, own in zip(self.groups, stations, strict=True)
        ]
        seen = self._in_order([found for _, found in stepped])
        given = seen.pop("age")
        if stalled is None:
            gaps, ages = seen["gap"], given
        else:
            gaps = jnp.where(stalled, gaps, 0) + seen["gap"]
            ages = jnp.where(stalled & (given < 0), ages, given)
            seen["count"] = entered
        if self.endless:
            seen["overflow"] = (seen["wait"] > 0) & (params["servers"] == np.inf)
        seen.update(
            time=time,
            arrived=age >= 0,
            departed=given >= 0,
            entered=1 if entered is True else entered,
            elapsed=elapsed,
            joined=joined,
            age=age,
            exit_gap=seen["gap"][-1],
            **{"used:arrival": entered},
            passed=given[-1] >= 0,
            sojourn=jnp.where(given[-1] > 0, given[-1], 0),
        )
        return (tuple(own for own, _ in stepped), gaps, ages, pending), seen

    def _stalled(self, stations: Any) -> Array | None:
        for group, state in zip(self.groups, stations, strict=True):
            if isinstance(group, Singles) and group.server.vacations == "general":
                return stage(lambda held: held.any(0))(group.server.holding(state[0]))
        return None

    def _in_order(self, parts: Sequence[Seen]) -> Seen:
        """The groups' observations, with a row for each station."""
        order = np.argsort([row for group in self.groups for row in group.rows]).tolist()

        names = ("admitted", "lost", "wait", "response", "release", "service", "gap", "age")
        if len(parts) == 1:
            return {name: parts[0][name] for name in names}
        return {
            name: rows_of(stage(jnp.concatenate)([part[name] for part in parts]), order)
            for name in names
        }


def from_upstream(first: Array, rows: Array) -> Array:
    """Move each row one station on, and put a new one first."""
    return jnp.concatenate([first[None], rows[:-1]])
