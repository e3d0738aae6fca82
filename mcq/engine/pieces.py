"""Parallel in time: one replication of a single server, cut into pieces that run side by side.

Over any piece, Lindley's recursion maps the work w to max(w + a, b), where a is the service less
the time of the piece and b is where it ends from empty. Such maps compose, so one pass over all
pieces and a scan give each its true start, and a second pass gives the serial sums. See Greenberg,
Lubachevsky and Mitrani, "Algorithms for unboundedly parallel simulations".

In all but the heaviest traffic a short run-up from empty already finds each true start, since two
queues with the same draws agree once both have been idle. Then the first pass is the only one.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from mcq.engine.driver import Advanced, Program
from mcq.engine.lanes import Leg, Report, Runner, regrouped
from mcq.engine.protocol import Carry, Observation, StepGauge

PASSES = 2  # at most
_FEWEST_BLOCKS = 8  # in a piece
_RUN_UP_SHARE = 16  # a run-up is this many times shorter than its piece,
_SHORTEST_RUN_UP = 16  # and not worth trying with fewer blocks than this


@dataclass(frozen=True)
class _WorkChange(StepGauge):
    def term(self, observation: Observation) -> Any:
        return observation["service"] - observation["time"]


def can_cut(program: Program) -> bool:
    """Only a kernel's own class can opt in, so no wrapper or subclass does by accident."""
    opted_in = "follows_lindley" in vars(type(program.kernel))
    return (
        opted_in
        and program.kernel.follows_lindley  # type: ignore[attr-defined]
        and all(gauge.blocks_remembered is not None for gauge in program.block_gauges)
    )


def most_pieces(program: Program, blocks: int) -> int:
    """Into how many pieces a leg of so many blocks can be cut."""
    if not can_cut(program):
        return 1
    return max(blocks // max(_FEWEST_BLOCKS, _RUN_UP_SHARE * _blocks_remembered(program)), 1)


def for_pieces(program: Program) -> Program:
    """The program that pieces run: it has one more step gauge."""
    return replace(program, step_gauges=(*program.step_gauges, _WorkChange()))


def run_in_pieces(runner: Runner, leg: Leg, count: int, report: Report) -> Advanced:
    """What `runner.run(leg, report)` gives, to rounding, from `count` times as many lanes.

    The leg's window must hold all its steps, but for some in its last block.
    """
    leg = leg._replace(lanes=replace(leg.lanes, program=for_pieces(leg.lanes.program)))
    found = runner.run(leg, report) if count == 1 else _Pieces(runner, leg, count).run(report)
    return found._replace(sums=found.sums[:-1])


def _blocks_remembered(program: Program) -> int:
    return max((gauge.blocks_remembered or 0 for gauge in program.block_gauges), default=0)


class _Pieces:
    """Its arrays end in (points, pieces, replications)."""

    def __init__(self, runner: Runner, leg: Leg, count: int) -> None:
        self._runner, self._leg, self._count = runner, leg, count
        first, blocks = int(leg.bounds[0]), int(leg.bounds[-1] - leg.bounds[0])
        self._cuts = np.array([first + i * blocks // count for i in range(count + 1)])
        self._is_first = (np.arange(count) == 0)[:, None]

    def run(self, report: Report) -> Advanced:
        starts, ends = self._cuts[:-1], self._cuts[1:]
        carry = self._first_carry()
        # What gauges and the rest of the state remember is rebuilt by starting a little early.
        lead = max(
            _blocks_remembered(self._leg.lanes.program), len(jax.tree.leaves(carry.state)) > 1
        )
        run_up = int(ends[0] - starts[0]) // _RUN_UP_SHARE
        if not lead and run_up >= _SHORTEST_RUN_UP:
            carry = self._pass(carry, self._earlier(run_up), starts).carry
        early = self._earlier(lead)
        found = self._pass(carry, early, np.append(early[1:], ends[-1]), report)
        assumed, reached = _work(carry), _work(found.carry)
        if lead or (reached[:, :-1] != assumed[:, 1:]).any():
            carry = _with_work(carry, _true_starts(assumed, found.sums[-1].sum(0), reached))
            if lead:
                carry = self._pass(carry, early, starts).carry
            found = self._pass(carry, starts, ends)
        sums, totals = jax.tree.map(lambda leaf: leaf.sum(-2), found[1:])
        return Advanced(jax.tree.map(lambda leaf: leaf[..., -1, :], found.carry), sums, totals)

    def _earlier(self, blocks: int) -> np.ndarray:
        """So many blocks before each piece but the first, whose true start is known."""
        return np.maximum(self._cuts[:-1] - blocks, self._cuts[0])

    def _first_carry(self) -> Carry:
        """The lanes' own carry for the first piece, and the same with no work for the others."""
        leg, carry = self._leg, self._leg.lanes.carry
        if carry is None:
            carry = self._runner.run(leg._replace(bounds=0 * leg.bounds), _unreported).carry
        carry = jax.tree.map(lambda leaf: leaf[..., None, :].repeat(self._count, -2), carry)
        return _with_work(carry, np.where(self._is_first, _work(carry), 0))

    def _pass(
        self, carry: Carry, starts: np.ndarray, ends: np.ndarray, report: Report | None = None
    ) -> Advanced:
        """Run each piece from the block in `starts` to that in `ends`."""
        leg = self._leg
        points, replications = leg.lanes.keys.shape
        carry = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-2], -1), carry)
        lanes = replace(leg.lanes, keys=np.tile(leg.lanes.keys, self._count), carry=carry)
        bounds = leg.bounds[:, None].clip(starts, ends).repeat(replications, -1)
        bounds = np.broadcast_to(bounds[:, None], (len(bounds), *lanes.keys.shape))
        found = self._runner.run(leg._replace(lanes=lanes, bounds=bounds), report or _unreported)
        return regrouped(found, (points, self._count, replications))


def _true_starts(assumed: np.ndarray, change: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """Each piece's work at its start, by a scan of the maps w -> max(w + change, reached).

    A piece `reached` its work from one `assumed`, which is true for the first and too low or true
    for the others. Doubling, unlike a cumulative sum, subtracts no large numbers.
    """
    change, reached, span = change.copy(), reached.astype(np.float64), 1
    while span < reached.shape[1]:
        reached[:, span:] = np.maximum(reached[:, :-span] + change[:, span:], reached[:, span:])
        change[:, span:] = change[:, :-span] + change[:, span:]
        span *= 2
    return np.concatenate([assumed[:, :1], reached[:, :-1].astype(assumed.dtype)], axis=1)


def _work(carry: Carry) -> np.ndarray:
    return jax.tree.leaves(carry.state)[0]


def _with_work(carry: Carry, work: np.ndarray) -> Carry:
    (_, *others), tree = jax.tree.flatten(carry.state)
    return carry._replace(state=jax.tree.unflatten(tree, [work, *others]))


def _unreported(lane_steps: float) -> None:
    """Of the passes over a leg, only one counts as progress."""
