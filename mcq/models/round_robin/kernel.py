"""Round robin as a first-come, first-served queue of passes.

When a job joins the tail, the passes ahead of it are all known. Lindley's recursion therefore
gives at once the time at which its own pass ends, and whether it then leaves or joins again. A
step schedules one pass: of the next arrival or of the next job to rejoin, whichever is earlier.

Each step writes its job to a ring, at a row that is the same in all lanes, so nothing is
scattered. A job that leaves makes a hole there. With each row goes a word of bits, which says
which of the 64 rows up to it are not holes, and so leads from one job to the next. Where all 64
are holes, a step is spent on the last of them, as on a job with no work.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage
from mcq.engine.processes import USED
from mcq.engine.protocol import Draws, Observation, Params
from mcq.models.parts.fifo import hold_back

WORD = 64
_U64 = np.uint64


class _State(NamedTuple):
    """Times count from the end of the last pass scheduled."""

    arrival: Array  # of the next new job
    joined: Array  # when the job of that pass joined
    departed: Array  # the last departure
    clock: Array  # the work scheduled since the ring last wrapped
    lap: Array  # the work scheduled in the ring's previous turn
    row: Array  # the ring's next row
    oldest: Array  # how many steps before the last the next job to rejoin was written; -1 for none
    recent: Array  # bit k is set unless a hole was written k steps before the last
    ring: dict[str, Array]  # each (places, lanes)
    initial: Any


@dataclass(frozen=True)
class RoundRobinKernel:
    """A pass a step. `places`, a power of two, bounds the number of jobs present."""

    places: int
    ages: bool = False  # whether jobs carry their time in the system
    sizes: bool = False  # whether they carry their size
    preloaded: bool = False

    @property
    def uses_at_start(self) -> tuple[str, ...]:
        return () if self.preloaded else ("arrival",)

    def init(self, params: Params, draws: Draws) -> _State:
        arrival = draws["arrival"]
        initial: Any = ()
        if self.preloaded:
            initial, arrival = hold_back(params["initial"], arrival)
        zero = jnp.zeros_like(arrival)
        fields = ["end", "left"] + ["age"] * self.ages + ["size"] * self.sizes
        ring = {name: jnp.zeros((self.places, *zero.shape), zero.dtype) for name in fields}
        if self.places > WORD:
            ring["recent"] = jnp.zeros((self.places, *zero.shape), _U64)
        row, recent = jnp.zeros(zero.shape, np.int32), jnp.zeros(zero.shape, _U64)
        return _State(arrival, zero, zero, zero, zero, row, row - 1, recent, ring, initial)

    def step(self, params: Params, state: _State, draws: Draws) -> tuple[_State, Observation]:
        row, oldest, quantum = state.row[0], state.oldest, draws["quantum"]
        place = (row - 1 - oldest) & (self.places - 1)
        head = stage(_read)(state.ring, place)
        rejoins = head["end"] - state.clock - jnp.where(place >= row, state.lap, 0)

        # Times that differ by rounding alone are ties. At a tie an arrival goes first, and a job
        # whose work runs out with its quantum leaves.
        slack = np.finfo(quantum.dtype).eps ** 0.6
        new = (oldest < 0) | (state.arrival <= rejoins + slack * params["pass"])
        joins = jnp.where(new, state.arrival, rejoins)
        work = jnp.where(new, draws["service"], head["left"])
        done = work <= quantum * (1 + slack)
        served = jnp.where(done, work, quantum)
        wait = jnp.where(joins < -slack * params["pass"], -joins, 0)
        stay = wait + served
        real = new | (work > 0) if self.places > WORD else True
        leaves = done & real
        advance = jnp.where(joins > 0, joins, 0) + served

        interarrival, initial = draws["arrival"], state.initial
        drawn = new & (initial == 0) if self.preloaded else new
        if self.preloaded:
            fewer, interarrival = hold_back(initial, interarrival)
            initial = jnp.where(new, fewer, initial)
        clock = state.clock + served
        recent = state.recent << _U64(1) | (~done).astype(_U64)
        job = {"end": clock, "left": work - served, "recent": recent}
        following = _next_job(oldest, recent, head.get("recent", recent))
        seen = {
            "time": joins - state.joined,
            "stay": jnp.where(real, stay, 0),
            "passed": real,
            "served": served,
            "arrived": new,
            USED + "arrival": drawn,
            USED + "service": new,
            "wait": jnp.where(new, wait, 0),
            "count": leaves,
            "gap": jnp.where(leaves, advance - state.departed, 0),
            "overflow": new & (oldest == self.places - 1),
        }
        if self.ages:
            job["age"] = jnp.where(new, 0, head["age"]) + stay
            seen["response"] = jnp.where(leaves, job["age"], 0)
        if self.sizes:
            job["size"] = jnp.where(new, work, head["size"])
            seen["size"] = jnp.where(leaves, job["size"], 0)
        wraps = row == self.places - 1
        after = _State(
            arrival=state.arrival + jnp.where(new, interarrival, 0) - advance,
            joined=-stay,
            departed=jnp.where(leaves, 0, state.departed - advance),
            clock=jnp.where(wraps, 0, clock),
            lap=jnp.where(wraps, clock, state.lap),
            row=(state.row + 1) & (self.places - 1),
            oldest=jnp.where(new & (oldest >= 0), (oldest + 1) & (self.places - 1), following),
            recent=recent,
            ring={
                name: lax.dynamic_update_index_in_dim(rows, job[name], row, 0)
                for name, rows in state.ring.items()
            },
            initial=initial,
        )
        return after, seen


def _next_job(oldest: Array, recent: Array, word: Array) -> Array:
    """What `oldest` is after a step that takes that job. `word` covers the 64 rows that follow it."""
    rows = jnp.where(oldest > 0, oldest, 0) + 1
    beyond = rows > WORD
    spare = jnp.where(beyond, 0, WORD - rows).astype(_U64)
    bits = jnp.where(beyond, word, recent) << spare
    holes = lax.clz(bits).astype(np.int32)
    return jnp.where(bits != 0, rows - 1 - holes, jnp.where(beyond, rows - WORD, -1))


def _read(ring: dict[str, Array], place: Array) -> dict[str, Array]:
    """Each lane's job at `place`, with the word of bits from 64 rows later."""

    def column(rows: Array, row: Array) -> Array:
        flat = (row & (len(rows) - 1)) * len(row) + lax.iota(np.int32, len(row))
        return rows.ravel().at[flat.astype(np.uint32)].get(mode="promise_in_bounds")

    return {name: column(rows, place + WORD * (name == "recent")) for name, rows in ring.items()}
