"""The recursions of Markovian arrival processes. The state is the phase after the last arrival."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.distributions._atoms import padded
from mcq.distributions.jumps import Jumps, bounds_of, choose, jumps, until_marked
from mcq.distributions.light import Exponential
from mcq.distributions.matrices import Markovian, off_diagonal
from mcq.engine.inputs import Bits, Input, Table
from mcq.engine.processes import Start, Wiring, uniforms
from mcq.engine.protocol import Draws, Params


def wire(process: Markovian, first_phase: np.ndarray, scale: float) -> Wiring:
    """`first_phase` is the law that it starts from, and `scale` multiplies every gap."""
    if len(first_phase) == 2:
        return _two_phases(process, first_phase, scale)
    tables = jumps(off_diagonal(process.d0), process.d1)
    params = {**tables._asdict(), "first": Table(bounds_of(padded(first_phase))), "scale": scale}
    return Wiring(_AnyPhases(), {"path": Bits(wide=True)}, params)


@dataclass(frozen=True)
class _AnyPhases:
    """Follows every change of phase until one brings an arrival."""

    def init(self, params: Params, start: Start) -> Array:
        return choose(params["first"], 0, len(params["first"]), start.own)

    def step(self, params: Params, phase: Array, draws: Draws) -> tuple[Array, Array]:
        gap, phase = until_marked(Jumps(params["stays"], params["bounds"]), phase, draws["path"])
        return phase, gap * params["scale"]


def _two_phases(process: Markovian, first_phase: np.ndarray, scale: float) -> Wiring:
    """No loop is needed, however often the phase changes between two arrivals.

    Let -fast and -slow be the eigenvalues of d0. Then exp(d0 t) d1, the density of a gap and the
    phase after it, is d1 / fast times an exponential density of rate `fast`, plus
    (d0 + fast) d1 / (fast slow) times that of the sum of two of rates `fast` and `slow`. Neither
    matrix has a negative entry, so a gap is one of four outcomes.
    """
    d0, d1 = process
    (to_second, to_first), (first, second) = (d0[0, 1], d0[1, 0]), d1.sum(1)
    fast = (np.hypot(d0[0, 0] - d0[1, 1], 2 * np.sqrt(to_second * to_first)) - d0.trace()) / 2
    slow = (first * second + first * to_first + second * to_second) / fast
    short, long = d1 / fast, np.maximum(d0 + fast * np.eye(2), 0) @ d1 / (fast * slow)
    outcomes = np.hstack([short, long[:, ::-1]])  # the middle two end in the second phase
    inputs: dict[str, Input] = {
        "fast": Exponential(mean=scale / fast),
        "slow": Exponential(mean=scale / slow),
        "outcome": Bits(wide=True),
    }
    params = {"bounds": bounds_of(outcomes)[:, 1:], "starts_second": float(first_phase[1])}
    return Wiring(_TwoPhases(), inputs, params)


@dataclass(frozen=True)
class _TwoPhases:
    def init(self, params: Params, start: Start) -> Array:
        return uniforms(start.own, 1)[0] < params["starts_second"]

    def step(self, params: Params, second: Array, draws: Draws) -> tuple[Array, Array]:
        word, bounds = draws["outcome"] >> np.uint64(1), params["bounds"]
        past = [word < jnp.where(second, bounds[1, i], bounds[0, i]) for i in range(3)]
        return past[0] & ~past[2], draws["fast"] + jnp.where(past[1], draws["slow"], 0)
