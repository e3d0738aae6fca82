"""Inputs with memory. A generator makes each value from the last, and `Driven` feeds any kernel.

A kernel reads a process like any other input. If some step does not use the value, the kernel
observes `used:NAME` as false there, and is offered the same value again. If `init` uses a value,
the kernel names that input in its attribute `uses_at_start`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.inputs import Input
from mcq.engine.protocol import Draws, Kernel, Observation, Params, State
from mcq.engine.random import GAMMA, digest, mix

USED = "used:"
START_WORD = "start_word"  # an input of random bits that only `init` reads
START_TIME = "start_time"  # what `init` finds among its draws if the model is periodic
START_TIMES = "start_times"  # the parameter that it is drawn from; see `from_quantiles`
QUANTILES = np.linspace(0, 1, 257)  # the probabilities at which a law to start from is tabulated


class Start(NamedTuple):
    """What a process starts from, in each lane."""

    time: Array  # within the model's period
    own: Array  # a random word for this process alone
    shared: Array  # a random word that all the model's processes get


class Generator(Protocol):
    """The recursion of a process. Like a kernel, it is hashable and holds only structure."""

    def init(self, params: Params, start: Start) -> State: ...

    def step(self, params: Params, state: State, draws: Draws) -> tuple[State, Array]:
        """The next state and the next value."""


class Wiring(NamedTuple):
    """A generator, with the random inputs and the numbers that it reads."""

    generator: Generator
    inputs: Mapping[str, Input]
    params: Mapping[str, Any]


@dataclass(frozen=True)
class Feed:
    """A process in the place of an input, or of one `row` of it."""

    input: str
    row: int | None
    generator: Generator

    @property
    def prefix(self) -> str:
        """What its own inputs and parameters are known by among the model's."""
        return f"{self.input}." if self.row is None else f"{self.input}.{self.row}."


class _Stream(NamedTuple):
    state: State
    value: Array  # the last one offered
    used: Array


class _DrivenState(NamedTuple):
    inner: State
    streams: tuple[_Stream, ...]


@dataclass(frozen=True)
class Driven:
    """`kernel`, with processes for some inputs and, if it is periodic, a random time to start at."""

    kernel: Kernel
    feeds: tuple[Feed, ...]

    def init(self, params: Params, draws: Draws) -> _DrivenState:
        draws, lanes = dict(draws), next(iter(draws.values())).shape[-1]
        word = draws.get(START_WORD, jnp.zeros(lanes, np.uint64))
        time = jnp.zeros(word.shape, np.float64)
        if START_TIMES in params:
            quantiles = params[START_TIMES]
            draws[START_TIME] = from_quantiles(quantiles, uniforms(word, 1)[0])
            time = draws[START_TIME].astype(np.float64)
        streams, taken = [], getattr(self.kernel, "uses_at_start", ())
        for feed in self.feeds:
            start = Start(time, mix(word ^ np.uint64(digest(feed.prefix))), word)
            state = feed.generator.init(within(params, feed.prefix), start)
            state, value = _next(feed, params, state, draws)
            streams.append(_Stream(state, value, jnp.full(word.shape, feed.input in taken)))
        return _DrivenState(self.kernel.init(params, self._fed(draws, streams)), tuple(streams))

    def step(
        self, params: Params, state: _DrivenState, draws: Draws
    ) -> tuple[_DrivenState, Observation]:
        streams = []
        for feed, old in zip(self.feeds, state.streams, strict=True):
            new = _Stream(*_next(feed, params, old.state, draws), old.used)
            streams.append(
                jax.tree.map(lambda a, b, used=old.used: jnp.where(used, a, b), new, old)
            )
        fed = self._fed(draws, streams)
        inner, seen = self.kernel.step(params, state.inner, fed)
        for i, feed in enumerate(self.feeds):
            used = jnp.asarray(seen.get(USED + feed.input, True), bool)
            used = used[feed.row] if used.ndim > 1 else used
            streams[i] = streams[i]._replace(used=jnp.broadcast_to(used, streams[i].used.shape))
        offered = {f"draw_{feed.input}": fed[feed.input] for feed in self.feeds}
        return _DrivenState(inner, tuple(streams)), {**seen, **offered}

    def _fed(self, draws: Draws, streams: list[_Stream]) -> Draws:
        fed = dict(draws)
        for feed, stream in zip(self.feeds, streams, strict=True):
            if feed.row is None:
                fed[feed.input] = stream.value
            else:
                own = np.arange(len(fed[feed.input]))[:, None] == feed.row
                fed[feed.input] = jnp.where(own, stream.value, fed[feed.input])
        return fed


def _next(feed: Feed, params: Params, state: State, draws: Draws) -> tuple[State, Array]:
    own = within(params, feed.prefix), state, within(draws, feed.prefix)
    state, value = feed.generator.step(*own)
    return state, value.astype(draws[feed.input].dtype)


def within(named: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """The entries whose names begin with `prefix`, without it."""
    return {name[len(prefix) :]: value for name, value in named.items() if name.startswith(prefix)}


def prefixed(named: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    return {prefix + name: value for name, value in named.items()}


def uniforms(word: Array, rows: int) -> Array:
    """Independent float64 variates in [0, 1), shaped (rows, lanes), from one random word a lane."""
    words = mix(word + (np.arange(1, rows + 1, dtype=np.uint64) * GAMMA)[:, None])
    return (words >> np.uint64(11)).astype(np.float64) * 2.0**-53


def from_quantiles(quantiles: Array, uniform: Array) -> Array:
    """A variate of the law with these `QUANTILES`, (quantiles, lanes), and even in between."""
    place = jnp.atleast_2d(uniform) * (len(quantiles) - 1)
    below = place.astype(np.int32)
    low, high = (jnp.take_along_axis(quantiles, below + i, 0, mode="clip") for i in (0, 1))
    return (low + (high - low) * (place - below)).astype(quantiles.dtype).reshape(uniform.shape)
