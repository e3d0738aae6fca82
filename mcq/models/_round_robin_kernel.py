"""Round robin as a first-come, first-served queue of passes.

When a job joins the tail, the passes ahead of it are all known. Lindley's recursion therefore
gives at once the time at which its own pass ends, and whether it then leaves or joins again. A
step schedules one pass: of the next arrival or of the next job to rejoin, whichever is earlier.

Each step writes its job to a ring, at a row that is the same in all lanes, so nothing is
scattered. A bit for each of the latest steps says whether that job has yet to rejoin.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.fusion import stage
from mcq.engine.protocol import Draws, Observation, Params
from mcq.models._across import largest
from mcq.models._fifo import hold_back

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
    rejoining: Array  # (words, lanes); bit k is for the job scheduled k steps before the last
    ring: dict[str, Array]  # each (places, lanes)
    initial: Any


@dataclass(frozen=True)
class RoundRobinKernel:
    """A pass a step. `places`, a power of two, bounds the number of jobs present."""

    places: int
    ages: bool = False  # whether jobs carry their time in the system
    sizes: bool = False  # whether they carry their size
    preloaded: bool = False

    def init(self, params: Params, draws: Draws) -> _State:
        arrival = draws["arrival"]
        initial: Any = ()
        if self.preloaded:
            initial, arrival = hold_back(params["initial"], arrival)
        zero = jnp.zeros_like(arrival)
        fields = ["end", "left"] + ["age"] * self.ages + ["size"] * self.sizes
        ring = {name: jnp.zeros((self.places, *zero.shape), zero.dtype) for name in fields}
        rejoining = jnp.zeros((self.places // WORD, *zero.shape), _U64)
        row = jnp.zeros(zero.shape, np.int32)
        return _State(arrival, zero, zero, zero, zero, row, rejoining, ring, initial)

    def step(self, params: Params, state: _State, draws: Draws) -> tuple[_State, Observation]:
        row, quantum = state.row[0], draws["quantum"]
        oldest = stage(_highest_bit)(state.rejoining)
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
        wait = jnp.where(joins < 0, -joins, 0)
        stay = wait + served
        advance = jnp.where(joins > 0, joins, 0) + served

        interarrival, initial = draws["arrival"], state.initial
        if self.preloaded:
            fewer, interarrival = hold_back(initial, interarrival)
            initial = jnp.where(new, fewer, initial)
        clock = state.clock + served
        job = {"end": clock, "left": work - served}
        seen = {
            "time": joins - state.joined,
            "stay": stay,
            "served": served,
            "arrived": new,
            "wait": jnp.where(new, wait, 0),
            "count": done,
            "gap": jnp.where(done, advance - state.departed, 0),
            "overflow": new & (oldest == self.places - 1),
        }
        if self.ages:
            job["age"] = jnp.where(new, 0, head["age"]) + stay
            seen["response"] = jnp.where(done, job["age"], 0)
        if self.sizes:
            job["size"] = jnp.where(new, work, head["size"])
            seen["size"] = jnp.where(done, job["size"], 0)
        wraps = row == self.places - 1
        after = _State(
            arrival=state.arrival + jnp.where(new, interarrival, 0) - advance,
            joined=-stay,
            departed=jnp.where(done, 0, state.departed - advance),
            clock=jnp.where(wraps, 0, clock),
            lap=jnp.where(wraps, clock, state.lap),
            row=(state.row + 1) & (self.places - 1),
            rejoining=_shift(state.rejoining, jnp.where(new, -1, oldest), ~done),
            ring={
                name: lax.dynamic_update_index_in_dim(rows, job[name], row, 0)
                for name, rows in state.ring.items()
            },
            initial=initial,
        )
        return after, seen


def _first_bits(words: Array) -> np.ndarray:
    return WORD * np.arange(len(words), dtype=np.int32)[:, None]


def _highest_bit(words: Array) -> Array:
    """Its position, or -1 if no bit is set."""
    own = WORD - 1 - lax.clz(words).astype(np.int32)
    return own[0] if len(words) == 1 else largest(jnp.where(own < 0, -1, own + _first_bits(words)))


def _shift(words: Array, cleared: Array, lowest: Array) -> Array:
    """Clear one bit (none for -1), move all bits up by one, and fill in the lowest."""
    # A shift by a negative number, or by the width or more, gives zero.
    words = words ^ lax.shift_left(_U64(1), (cleared - _first_bits(words)).astype(_U64))
    carried = lowest.astype(_U64)[None]
    if len(words) > 1:
        carried = jnp.concatenate([carried, words[:-1] >> _U64(WORD - 1)])
    return words << _U64(1) | carried


def _read(ring: dict[str, Array], place: Array) -> dict[str, Array]:
    lanes = len(place)
    flat = (place * lanes + lax.iota(np.int32, lanes)).astype(np.uint32)
    return {
        name: rows.ravel().at[flat].get(mode="promise_in_bounds") for name, rows in ring.items()
    }
