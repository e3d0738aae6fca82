"""Stations, event by event, to stand in for a model when its rare events are sought by splitting.

The usual kernels draw a customer's service as it arrives. Copies of a lane would then share the
services of all who wait, and no choice among copies could make those longer. Here a time is drawn
no sooner than it begins, and phase-type times are not drawn at all: only their rates race.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.arrivals import Batch
from mcq.distributions import Distribution, Exponential
from mcq.engine.inputs import Bits, Input
from mcq.engine.population import LEVEL
from mcq.engine.processes import USED, uniforms
from mcq.engine.protocol import Draws, Observation, Params
from mcq.metrics import Metric, Ratio, Tail, number_metrics
from mcq.models.base import Model, Setup
from mcq.schema.settings import Settings
from mcq.stats.hitting import PRESENT

MAX_STATIONS, MAX_CLOCKS = 16, 2048
_MOST_PHASES = 8
_UNBOUNDED = 2**30


class Stop(NamedTuple):
    """A station. `arrival` brings its customers from outside, if it has any."""

    arrival: Distribution | None
    service: Distribution
    servers: float
    capacity: int | None

    @property
    def phases(self) -> int:
        """0 if each service needs a clock."""
        found = self.service.phases()
        return len(found.initial) if found and len(found.initial) <= _MOST_PHASES else 0

    @property
    def source(self) -> tuple[Distribution | None, Distribution | None]:
        """The time between arrivals or batches, and the law of a batch's size."""
        if isinstance(self.arrival, Batch):
            return self.arrival.without_empty_batches
        return self.arrival, None


def fits(stops: Sequence[Stop]) -> bool:
    clocks = sum(stop.servers for stop in stops if not stop.phases)
    return (
        len(stops) <= MAX_STATIONS
        and clocks <= MAX_CLOCKS
        and not any(stop.service.is_process for stop in stops)
    )


class EventByEvent(Model):
    """`routing[i][j]` is the chance of going from station i to j. Whoever finds one full is lost."""

    takes_initial = True
    stops: Any
    routing: Any

    def inputs(self) -> Mapping[str, Input]:
        found: dict[str, Input] = {"hold": Exponential(mean=1), "choices": Bits(wide=True)}
        for i, stop in enumerate(Stop(*stop) for stop in self.stops):
            gap, size = stop.source
            laws = {"service": None if stop.phases else stop.service, "size": size}
            laws["arrival"] = None if gap is None or gap.memoryless else gap
            found.update({f"{name}{i}": law for name, law in laws.items() if law is not None})
        return found

    def kernel(self, setup: Setup) -> "_Events":
        forms = []
        for stop in (Stop(*stop) for stop in self.stops):
            gap, size = stop.source
            clocks = 0 if stop.phases else 1 << (int(stop.servers) - 1).bit_length()
            forms.append(
                _Form(stop.phases, clocks, gap is not None and gap.memoryless, size is not None)
            )
        return _Events(tuple(forms))

    def params(self, setup: Setup) -> Mapping[str, Any]:
        stops = [Stop(*stop) for stop in self.stops]
        found: dict[str, Any] = {
            "initial": setup.initial_counts(len(stops)),
            "servers": [int(min(stop.servers, _UNBOUNDED)) for stop in stops],
            "capacity": [stop.capacity or _UNBOUNDED for stop in stops],
            "routes": np.cumsum(self.routing, 1),
            "slack": 1e-9 * min(stop.service.mean for stop in stops),
        }
        for i, stop in enumerate(stops):
            found[f"rate{i}"] = 1 / gap.mean if (gap := stop.source[0]) else 0.0
            if stop.phases and (phases := stop.service.phases()):
                leaving = -phases.generator.diagonal()
                moves = (phases.generator + np.diag(leaving)) / leaving[:, None]
                found.update(
                    {
                        f"leaving{i}": leaving,
                        f"moves{i}": moves.cumsum(1),
                        f"starts{i}": phases.initial.cumsum(),
                    }
                )
        return found

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        found = {
            "loss": Ratio("lost", "came"),
            "number_pmf": number_metrics(settings, "number")["number_pmf"],
            "wait": Ratio(("waiting", "time"), "admitted"),
        }
        if settings.thresholds == (0,):
            found["wait_tail"] = Tail("delayed", "admitted", (0.0,))
        return found


class _Form(NamedTuple):
    phases: int
    clocks: int
    poisson: bool
    batches: bool


class _Station(NamedTuple):
    number: Array
    busy: Array  # servers in each phase or, with clocks, the time left at each server (inf if idle)
    next_arrival: Array  # inf until it is drawn, and for Poisson arrivals
    to_come: Array  # the rest of a batch, which joins in steps of no length


@dataclass(frozen=True)
class _Events:
    forms: tuple[_Form, ...]

    def init(self, params: Params, draws: Draws) -> list[_Station]:
        never, none = jnp.full_like(draws["hold"], np.inf), jnp.zeros_like(params["initial"][0])
        return [
            _Station(
                number,
                jnp.stack([none] * form.phases)
                if form.phases
                else jnp.tile(never, (form.clocks, 1)),
                never,
                none,
            )
            for form, number in zip(self.forms, params["initial"], strict=True)
        ]

    def step(
        self, params: Params, old: list[_Station], draws: Draws
    ) -> tuple[list[_Station], Observation]:
        chance = uniforms(draws["choices"], 3 + len(old))
        used = {f"{USED}arrival{i}": own.next_arrival == np.inf for i, own in enumerate(old)}
        stations = [self._begin(i, params, own, draws, chance[3 + i]) for i, own in enumerate(old)]
        time, fires, rings = self._next_event(params, stations, draws["hold"], chance[0])

        ended, target = [], jnp.full(time.shape, -1, np.int32)
        for i, form in enumerate(self.forms):
            busy = stations[i].busy
            if form.phases:
                fired = jnp.stack([fires[i, phase] for phase in range(form.phases)])
                bounds = sum(
                    jnp.where(fired[p], params[f"moves{i}"][p], 0) for p in range(form.phases)
                )
                moves = fired.any(0) & (chance[1] < bounds[-1])  # type: ignore[index]
                busy = busy - fired + (_one_of(bounds, chance[1]) & moves)
                ended.append(fired.any(0) & ~moves)
            else:
                first = np.arange(form.clocks)[:, None] == busy.argmin(0)
                busy = jnp.where(first & rings[i, "service"], np.inf, jnp.maximum(busy - time, 0))
                ended.append(rings[i, "service"])
            target = jnp.where(
                ended[i], (chance[2] >= params["routes"][i]).sum(0, np.int32), target
            )
            stations[i] = stations[i]._replace(busy=busy)

        rows = []
        for i, (form, own) in enumerate(zip(self.forms, stations, strict=True)):
            due = rings.get((i, "arrival"), False) | fires.get((i, "arrival"), False)
            follows = rings.get((i, "batch"), False)
            came, left = due | follows | (target == i), own.number - ended[i]
            admitted = came & (left < params["capacity"][i])
            size = (draws[f"size{i}"] + 0.5).astype(np.int32) if form.batches else 1
            stations[i] = own._replace(
                number=left + admitted,
                next_arrival=jnp.where(due, np.inf, jnp.maximum(own.next_arrival - time, 0)),
                to_come=jnp.where(due, size - 1, own.to_come - follows),
            )
            rows.append(
                {
                    "number": own.number,
                    "waiting": jnp.maximum(own.number - params["servers"][i], 0),
                    "came": came,
                    "lost": came & ~admitted,
                    "admitted": admitted,
                    "delayed": (admitted & (left >= params["servers"][i])).astype(time.dtype),
                    LEVEL: stations[i].number + stations[i].to_come,
                }
            )
        seen = {name: jnp.stack([row[name] for row in rows]) for name in rows[0]}
        return stations, {
            **seen,
            **used,
            "time": time,
            PRESENT: sum(own.number for own in stations),
        }

    def _begin(
        self, i: int, params: Params, own: _Station, draws: Draws, chance: Array
    ) -> _Station:
        """Start a service if one can start, and a gap if none is running."""
        wanted = jnp.minimum(own.number, params["servers"][i])
        if self.forms[i].phases:
            busy = own.busy + (_one_of(params[f"starts{i}"], chance) & (own.busy.sum(0) < wanted))
        else:
            idle = np.arange(len(own.busy))[:, None] == own.busy.argmax(0)
            busy = jnp.where(
                idle & ((own.busy < np.inf).sum(0) < wanted), draws[f"service{i}"], own.busy
            )
        gap = jnp.where(
            own.next_arrival == np.inf, draws.get(f"arrival{i}", math.inf), own.next_arrival
        )
        return own._replace(busy=busy, next_arrival=gap)

    def _next_event(
        self, params: Params, stations: list[_Station], hold: Array, chance: Array
    ) -> tuple[Array, dict[Any, Array], dict[Any, Array]]:
        """The time until it, and for each rate and each clock whether the event is its own."""
        rates: dict[Any, Array] = {}
        clocks: dict[Any, Array] = {}
        # At one instant, departures come first and the last station's before all, to make room.
        for i, (form, own) in reversed(list(enumerate(zip(self.forms, stations, strict=True)))):
            rates.update(
                {(i, p): own.busy[p] * params[f"leaving{i}"][p] for p in range(form.phases)}
            )
            if form.clocks:
                clocks[i, "service"] = own.busy.min(0)
        for i, (form, own) in enumerate(zip(self.forms, stations, strict=True)):
            if form.batches:
                clocks[i, "batch"] = jnp.where(own.to_come > 0, 0, jnp.full_like(hold, np.inf))
            if form.poisson:
                rates[i, "arrival"] = params[f"rate{i}"]
            else:
                clocks[i, "arrival"] = own.next_arrival
        total = sum(rates.values(), jnp.zeros_like(hold))
        time, winner = (
            jnp.where(total > 0, hold / total, np.inf),
            jnp.full(hold.shape, -1, np.int32),
        )
        for number, clock in enumerate(clocks.values()):
            sooner = clock < time - jnp.where(winner < 0, 0, params["slack"])
            time, winner = jnp.where(sooner, clock, time), jnp.where(sooner, number, winner)
        fires, below, mark = {}, jnp.zeros_like(hold), chance * total
        for name, rate in rates.items():
            fires[name], below = (
                (winner < 0) & (below <= mark) & (mark < below + rate),
                below + rate,
            )
        return time, fires, {name: winner == number for number, name in enumerate(clocks)}


def _one_of(bounds: Any, chance: Array) -> Array:
    """By row, whether it is the first whose cumulative chance is above `chance`, or else the last."""
    return np.arange(len(bounds))[:, None] == (chance >= bounds[:-1]).sum(0)
