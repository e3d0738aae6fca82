"""Loops over a few steps, in the form that suits the device.

A GPU starts launches of its own for each round of a loop, and must ask the host whether to go on
if their number is not known beforehand. So there, such loops are written out.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


class _Bound(NamedTuple):
    rounds: int | None
    unfinished: list[Array]


_WRITTEN_OUT = ContextVar("written out", default=False)
_BOUND: ContextVar[_Bound | None] = ContextVar("bound", default=None)
_UPKEEP: ContextVar[bool | None] = ContextVar("upkeep", default=None)


@contextmanager
def written_out(enabled: bool) -> Iterator[None]:
    """Trace with each `scan` written out. XLA's CPU backend would take hours over that."""
    token = _WRITTEN_OUT.set(enabled)
    try:
        yield
    finally:
        _WRITTEN_OUT.reset(token)


@contextmanager
def bounded(rounds: int | None) -> Iterator[list[Array]]:
    """Trace with so many `rounds` for each `short_loop`; with None, as many as it needs.

    The list that it yields collects, for each such loop, whether its rounds were too few.
    """
    token = _BOUND.set(bound := _Bound(rounds, []))
    try:
        yield bound.unfinished
    finally:
        _BOUND.reset(token)


@contextmanager
def with_upkeep(due: bool) -> Iterator[None]:
    """Trace a step that does, or does not do, what a kernel needs only now and then."""
    token = _UPKEEP.set(due)
    try:
        yield
    finally:
        _UPKEEP.reset(token)


def upkeep_due() -> bool | None:
    """On a GPU, the driver says when: at least once a block. None leaves it to the kernel."""
    return _UPKEEP.get()


def scan(function: Callable[[T, Any], tuple[T, Any]], start: T, rows: Any) -> tuple[T, Any]:
    """`lax.scan` over a few rows, such as a block's steps."""
    if not _WRITTEN_OUT.get():
        return lax.scan(function, start, rows)
    found = []
    for i in range(len(jax.tree.leaves(rows)[0])):
        start, result = function(start, jax.tree.map(lambda leaf, i=i: leaf[i], rows))
        found.append(result)
    return start, jax.tree.map(lambda *results: jnp.stack(results), *found)


def short_loop(wanted: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, for one that hardly ever takes more than two rounds.

    A round that is not `wanted` must change nothing. Do not call it inside another loop.
    """
    bound = _BOUND.get()
    if bound is None or bound.rounds is None:
        return lax.while_loop(wanted, body, start)
    for _ in range(bound.rounds):
        start = body(start)
    bound.unfinished.append(wanted(start))
    return start
