"""Follows each customer through the events of a network, for the laws of their delays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.fusion import stage
from mcq.models.parts.rows import least, look_up, numbered
from mcq.models.parts.ties import rounding


class Jobs(NamedTuple):
    """A row a customer. Free rows are at the outside, which is numbered after the stations."""

    at: Array
    turn: Array  # its place in the queue, from 1; 0 once its service has started
    left: Array  # work, infinite while it waits
    waited: Array
    stayed: Array
    age: Array  # since it entered or, in a closed network, last left the reference station


class Event(NamedTuple):
    origin: Array
    target: Array
    moved: Any
    time: Array
    starts: Array  # by node: whether a service starts,
    work: Array  # how long it is,
    waiting: Array  # and how many are left waiting


class Stay(NamedTuple):
    """Of the customer who moved. `passage` is zero unless this ends its way or its cycle."""

    wait: Array
    response: Array
    passage: Array
    no_room: Array


def first_jobs(rows: int, outside: int, counts: Array, work: Array) -> Jobs:
    """For a network that starts empty, or with all its customers at one station."""
    home, fewest = least(-counts[:outside])
    row = numbered(rows)
    there = row < -fewest
    zero = jnp.zeros(there.shape, work.dtype)
    left = jnp.where(there, jnp.where(row == 0, look_up(work, home), np.inf), 0)
    return Jobs(jnp.where(there, home, outside), jnp.where(there, row, 0), left, zero, zero, zero)


def follow(
    jobs: Jobs, event: Event, outside: int, reference: int, speed: Array | None
) -> tuple[Jobs, Stay]:
    """`reference` is the station at which cycles end, or -1 in an open network."""
    origin, target, time = jnp.minimum(event.origin, outside), event.target, event.time
    row, soonest = least(stage(jnp.where)(jobs.at == origin, jobs.left, np.inf))
    row = jnp.where(event.moved, row, -1)

    def own(values: Array) -> Array:
        return look_up(values, jnp.maximum(row, 0))

    def at_ends(values: Array) -> list[Array]:
        return [look_up(values, jnp.minimum(end, outside - 1)) for end in (origin, target)]

    lapped = origin == reference
    wait, response, age = stage(lambda: (own(jobs.waited), own(jobs.stayed), own(jobs.age)))()
    passage = jnp.where(event.moved & (lapped | (target == outside)), age + time, 0)
    # Events that coincide but for rounding must not show as a wait.
    wait = jnp.where(wait > (response + time) * rounding(time), wait, 0)
    starts, work, waiting = stage(lambda *a: [at_ends(x) for x in a])(*event[-3:])

    def advance(jobs: Jobs, row: Array, starts: Any, work: Any, waiting: Any) -> Jobs:
        mover = numbered(len(jobs.at)) == row
        at = jnp.where(mover, target, jobs.at)
        called = ((at == origin) & starts[0]) | ((at == target) & starts[1])
        turn = jnp.where(mover, waiting[1] + starts[1].astype(np.int32), jobs.turn)
        begins = called & (turn == 1)
        worked = time if speed is None else time * look_up(speed, jnp.minimum(at, outside - 1))
        left = jnp.where(mover, np.inf, jobs.left - worked)
        left = jnp.where(begins, jnp.where(at == origin, work[0], work[1]), left)
        stayed = jnp.where(mover, 0, jobs.stayed + time)
        return Jobs(
            at,
            jnp.where(called & (turn > 0), turn - 1, turn),
            jnp.where(at == outside, 0, left),
            jnp.where(begins, stayed, jobs.waited),
            stayed,
            jnp.where(
                (at == outside) | (mover & (lapped | (origin == outside))), 0, jobs.age + time
            ),
        )

    after = stage(advance)(jobs, row, starts, work, waiting)
    return after, Stay(wait, response + time, passage, soonest == np.inf)
