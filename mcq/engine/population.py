"""Weighted lanes, which are copied where a level is high and dropped where it is low.

Each group of lanes stands for the whole law of a kernel's state. Its lanes are ranked by level, and
the weights fall geometrically with the rank, so that there are as many lanes between the tail
probabilities 1e-3 and 1e-4 as between 1e-13 and 1e-14. After a few steps the ranking has changed.
The weight is then cut into the same shares again, and each share is given to a copy of one lane
within it, chosen in proportion to weight. That is unbiased whatever the level is, keeps the total
weight at exactly 1, and needs no thresholds. It is a form of Huber and Kim's weighted ensemble
("Weighted-ensemble Brownian dynamics simulations for protein association reactions").

Streams belong to places and not to lanes' ancestors, so a copy gets fresh numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcq.engine.compiler import TALLY
from mcq.engine.driver import Program, Shape, sources
from mcq.engine.inputs import Table, draw_block
from mcq.engine.numbers import Numbers
from mcq.engine.protocol import Observation, PointNumbers, State, StepGauge
from mcq.engine.random import GAMMA, mix

LEVEL = "level"  # the observation that ranks the lanes: the state's level after the step
# Between two rankings, the mean square change in the logarithm of a lane's rank should be about
# this. More often wastes time on sorting, and less often lets the high lanes fall away.
_MOVEMENT = 0.6
_WATCHED_DEPTHS = (2, 9)  # where that change is measured
_LONGEST_INTERVAL = 256


@dataclass(frozen=True)
class Tallied:
    """The weighted histogram of a whole-numbered observation, with a last bin for the rest."""

    name: str
    weight: str | None
    levels: int


@dataclass(frozen=True)
class Ensemble:
    """All that is static. Observations with `rows` rows are reduced to the one that a run asks for."""

    program: Program  # without gauges
    gauges: tuple[StepGauge | Tallied, ...]
    rows: int
    groups: int
    size: int  # lanes in a group


class Gathered(NamedTuple):
    """For each gauge, with the groups as the last axis."""

    sums: list[np.ndarray]
    squares: list[np.ndarray]  # of single lanes' contributions, which shows how uneven they are


class _Aim(NamedTuple):
    row: Array
    mixture: Array  # what each row of the level counts for


def shares(size: int, depth: float) -> np.ndarray:
    """The weight of each rank, from the highest level, whose own is about exp(-`depth`)."""
    return (
        np.diff(np.exp(-depth * np.linspace(1, 0, size)), prepend=0)
        if depth
        else np.full(size, 1 / size)
    )


class Population:
    """Some independent groups. `keys` has one for each, and is all that their randomness comes from."""

    def __init__(
        self, ensemble: Ensemble, numbers: Numbers, keys: np.ndarray, row: int, mixture: np.ndarray
    ) -> None:
        self._ensemble = ensemble
        leaves, tree = jax.tree.flatten(numbers.tree)
        values = jax.tree.leaves(numbers.for_lanes(np.zeros(1, np.intp)))
        places = np.arange(1, ensemble.size + 1, dtype=np.uint64) * GAMMA
        self._chance = np.random.default_rng(keys)
        with jax.enable_x64(True):
            forms = tuple(
                (a.shape, a.dtype, isinstance(leaf, Table))
                for a, leaf in zip(values, leaves, strict=True)
            )
            start, self._advance = _compiled(ensemble, tree, forms, len(mixture))
            aim = _Aim(jnp.asarray(row, np.int32), jnp.asarray(mixture, np.float32))
            self._given = jax.device_put((values, mix(keys[:, None] + places).ravel(), aim))
            self._state = start(*self._given[:2])
        self._levels = np.zeros((ensemble.groups, ensemble.size), np.float32)
        self._weights, self._steps = shares(ensemble.size, 0), 0
        self._interval = 1.0  # steps between two rankings

    @property
    def top(self) -> float:
        """The highest level, on average over the groups."""
        return float(self._levels.max(1).mean())

    @property
    def interval(self) -> int:
        return max(round(self._interval), 1)

    def run(self, steps: int, depth: float, tune: bool, check: Callable[[], None]) -> Gathered:
        """With a `depth` of 0, this is plain simulation. `tune` lets the interval change."""
        weights, end, found = shares(self._ensemble.size, depth), self._steps + steps, None
        with jax.enable_x64(True):
            while self._steps < end:
                check()
                parents = self._parents(weights, depth, tune)
                count = min(self.interval if depth else _LONGEST_INTERVAL, end - self._steps)
                span = np.array([self._steps, self._steps + count])
                self._state, levels, own = self._advance(
                    *self._given, self._state, parents, weights, span
                )
                self._levels, self._weights = (
                    np.asarray(levels).reshape(self._levels.shape),
                    weights,
                )
                own = jax.tree.map(np.asarray, own)
                found = own if found is None else jax.tree.map(np.add, found, own)
                self._steps += count
        assert found is not None
        return found

    def _parents(self, weights: np.ndarray, depth: float, tune: bool) -> np.ndarray:
        """For each place, the lane that it is to be a copy of."""
        groups, size = self._levels.shape
        if not depth or not self._steps:
            return np.arange(groups * size, dtype=np.int32)
        # Ties keep their order, which disturbs the weights least. The rank rides in the low bits,
        # since sorting numbers is many times as quick as sorting by them.
        bits = (self._levels.max() - self._levels).view(np.uint32).astype(np.uint64)
        order = (
            np.sort(bits << np.uint64(32) | np.arange(size, dtype=np.uint64)).astype(np.uint32)
        ).astype(np.intp)
        above = self._weights.take(order).cumsum(1)
        ends = weights.cumsum()
        parents = np.empty((groups, size), np.int32)
        for group, chance in enumerate(self._chance.random(groups)):
            ranks = above[group, :-1].searchsorted(ends - chance * weights)
            parents[group] = order[group].take(ranks) + group * size
        if tune:
            watched = (-np.log(above) > _WATCHED_DEPTHS[0]) & (-np.log(above) < _WATCHED_DEPTHS[1])
            moved = np.log(above / self._weights.cumsum().take(order))[watched]
            movement = max((moved * moved).sum() / max(len(moved), 1), 1e-3) / self.interval
            wanted = min(_MOVEMENT / movement, 2 * self._interval, _LONGEST_INTERVAL)
            self._interval += (wanted - self._interval) / 8
        return parents.ravel()


@lru_cache(maxsize=64)
def _compiled(ensemble: Ensemble, tree: Any, forms: tuple[Any, ...], mixed: int) -> tuple[Any, Any]:
    lanes = ensemble.groups * ensemble.size

    def numbers_of(values: list[Array]) -> PointNumbers:
        leaves = (
            value if whole else jnp.broadcast_to(value, (*value.shape[:-1], lanes))
            for value, (_, _, whole) in zip(values, forms, strict=True)
        )
        return jax.tree.unflatten(tree, leaves)

    def start(values: list[Array], keys: Array) -> State:
        return ensemble.program.start(Shape(lanes, fuse=False), numbers_of(values), keys).state

    def advance(values: list[Array], *rest: Any) -> Any:
        return _advance(ensemble, numbers_of(values), *rest)

    like = jax.ShapeDtypeStruct
    given = [like(shape, dtype) for shape, dtype, _ in forms], like((lanes,), np.uint64)
    aim = _Aim(like((), np.int32), like((mixed,), np.float32))  # type: ignore[arg-type]
    rest = like((lanes,), np.int32), like((ensemble.size,), np.float64), like((2,), np.int64)
    with TALLY.counting():
        first = jax.jit(start).lower(*given).compile()
        return first, jax.jit(advance).lower(
            *given, aim, jax.eval_shape(start, *given), *rest
        ).compile()


def _advance(
    ensemble: Ensemble,
    numbers: PointNumbers,
    keys: Array,
    aim: _Aim,
    state: State,
    parents: Array,
    weights: Array,
    span: Array,
) -> tuple[State, Array, Gathered]:
    """Copy the lanes' `parents`, and take the steps in `span`."""
    program, lanes = ensemble.program, len(keys)
    group = np.arange(lanes, dtype=np.int32) // ensemble.size
    weights = jnp.tile(weights, ensemble.groups)

    def observe(index: Array, state: State) -> tuple[State, Any, Observation]:
        block = draw_block(program.layout, numbers.inputs, sources(keys, index, 1))
        state, seen = program.step(numbers, state, jax.tree.map(lambda rows: rows[0], block))
        level = jnp.atleast_2d(seen[LEVEL]).astype(np.float32)
        own = {
            name: value[aim.row] if jnp.ndim(value) == 2 and len(value) == ensemble.rows else value
            for name, value in seen.items()
        }
        return state, sum(share * row for share, row in zip(aim.mixture, level, strict=True)), own

    def add(seen: Observation, gauge: StepGauge | Tallied, total: Array) -> Array:
        if not isinstance(gauge, Tallied):
            return total + gauge.term(seen)
        bins = jnp.clip(seen[gauge.name].astype(np.int32), 0, gauge.levels)
        return total.at[bins, group].add(weights * seen.get(gauge.weight or "", 1))

    def zero(seen: Observation, gauge: StepGauge | Tallied) -> Array:
        if isinstance(gauge, Tallied):
            return jnp.zeros((gauge.levels + 1, ensemble.groups))
        return jnp.zeros((*jnp.shape(gauge.term(seen))[:-1], lanes))

    def step(index: Array, carried: Any) -> Any:
        state, level, seen = observe(index, carried[0])
        return state, level, list(map(partial(add, seen), ensemble.gauges, carried[2]))

    state = jax.tree.map(lambda leaf: leaf.at[..., parents].get(mode="promise_in_bounds"), state)
    like = observe(span[0], state)[2]
    first = state, jnp.zeros(lanes, np.float32), [zero(like, gauge) for gauge in ensemble.gauges]
    state, level, totals = lax.fori_loop(span[0], span[1], step, first)
    found = Gathered([], [])
    for gauge, total in zip(ensemble.gauges, totals, strict=True):
        if isinstance(gauge, Tallied):
            each = total[..., None]
        else:
            each = (total * weights).reshape(*total.shape[:-1], ensemble.groups, ensemble.size)
        found.sums.append(each.sum(-1))
        found.squares.append((each * each).sum(-1))
    return state, level, found
