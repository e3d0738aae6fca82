"""Follows a small Markov chain, jump by jump, until it makes a marked move."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.distributions._atoms import look_up, padded
from mcq.engine.inputs import Table
from mcq.engine.random import GAMMA, log, mix
from mcq.errors import InputError

MAX_JUMPS = 1000  # for one value, on average


class Jumps(NamedTuple):
    """Tables for a chain of n phases, where n is a power of two. Time is in any one unit."""

    stays: Any  # the mean time in each phase
    bounds: Any  # by phase, for each of n plain and n marked moves; see `choose`


def jumps(plain: np.ndarray, marked: np.ndarray) -> Jumps:
    """From the rates of the two kinds of move. The diagonal of `plain` must be zero."""
    stays = padded(1 / (plain.sum(1) + marked.sum(1)))
    spare = (0, len(stays) - len(plain))
    rates = np.hstack([np.pad(plain, spare), np.pad(marked, spare)])
    return Jumps(Table(stays), Table(bounds_of(rates * stays[:, None]).ravel()))


def check_jumps(plain: np.ndarray, marked: np.ndarray, initial: np.ndarray, field: str) -> None:
    leaving = plain.sum(1) + marked.sum(1)
    count = initial @ np.linalg.solve(np.diag(leaving) - plain, leaving)
    if count > MAX_JUMPS:
        raise InputError(
            f"makes about {count:.2g} changes of phase for each value, over the limit of "
            f"{MAX_JUMPS}; join the phases that switch so quickly.",
            field,
        )


def bounds_of(chances: np.ndarray) -> np.ndarray:
    """2**63 times the chance of each outcome or a later one, along the last axis."""
    later = np.cumsum(chances[..., ::-1], -1)[..., ::-1]
    return (later / np.maximum(later[..., :1], 1e-300) * 2.0**63).astype(np.uint64)


def choose(bounds: Array, start: Any, count: int, word: Array) -> Array:
    """One of the `count` outcomes whose bounds begin at `start`, by bisection on a random word."""
    outcome, stride = jnp.zeros(word.shape, np.int32), count
    while stride := stride // 2:
        further = outcome + stride
        outcome = jnp.where(
            word >> np.uint64(1) < look_up(bounds, start + further), further, outcome
        )
    return outcome


def until_marked(tables: Jumps, phase: Array, word: Array) -> tuple[Array, Array]:
    """The time until the next marked move, and the phase it leads to. `word` seeds the path."""
    size = len(tables.stays)

    def jump(path: Any) -> Any:
        going, phase, time, seed = path
        stay, move = mix(seed + GAMMA), mix(seed + GAMMA + GAMMA)
        exponential = -log(((stay >> np.uint64(32)).astype(np.uint32) | 1).astype(np.float32), 32)
        outcome = choose(tables.bounds, phase * (2 * size), 2 * size, move)
        return (
            going & (outcome < size),
            jnp.where(going, outcome & (size - 1), phase),
            jnp.where(going, time + exponential * look_up(tables.stays, phase), time),
            seed + GAMMA + GAMMA,
        )

    start = jnp.ones(phase.shape, bool), phase, jnp.zeros(phase.shape, tables.stays.dtype), word
    _, phase, time, _ = lax.while_loop(lambda path: path[0].any(), jump, start)
    return time, phase
