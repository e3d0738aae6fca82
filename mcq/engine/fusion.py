"""Control over how XLA's CPU backend cuts a program into loops.

Left alone, that backend dispatches each operation of a loop body separately, and merges long
chains of arithmetic into loops too long for the processor to overlap. A call that carries the
attribute `xla_cpu_small_call` is compiled as one native function and is never merged with its
neighbours. The attribute is a hint: where it is off, results are the same.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar, cast

import jax
import numpy as np

from mcq.errors import warn

F = TypeVar("F", bound=Callable[..., Any])

_ENABLED = ContextVar("fusion", default=False)
# The backend cannot compile these inside a native function.
_NEEDS_RUNTIME = ("scatter", "sort", "top_k", "callback", "ffi", "fft", "dot_general", "debug")
_trial_lock = threading.Lock()


@contextmanager
def fusing(enabled: bool) -> Iterator[None]:
    """Trace a program with or without staging. Where JAX no longer allows it, always without."""
    with _trial_lock:
        enabled = enabled and _can_stage()
    token = _ENABLED.set(enabled)
    try:
        yield
    finally:
        _ENABLED.reset(token)


@cache
def _can_stage() -> bool:
    """Staging rests on `jax.extend` and `jax.experimental`, which any release may change."""
    try:
        jax.jit(lambda x: _staged(jax.jit(abs), x)).lower(np.float32(0))
    except Exception as error:
        warn(
            f"JAX {jax.__version__} lacks a feature that mcq uses for speed ({error}). Results "
            "are the same, but runs are slower; upgrade mcq, or install an earlier JAX."
        )
        return False
    return True


def staging() -> bool:
    """Whether the program being traced has the shape for a CPU, in which `stage` takes effect."""
    return _ENABLED.get()


def stage(function: F) -> F:
    """Compute `function` once, in loops of its own, instead of inside each user of its result.

    This changes speed only. In a kernel, use it for a costly value that several parts of the
    state depend on.
    """

    def staged(*args: Any) -> Any:
        return _staged(function, *args) if _ENABLED.get() else function(*args)

    return cast(F, staged)


def stage_on_avx2(function: F) -> F:
    """`stage`, for processors whose widest vectors are AVX2's.

    They need more instructions for the same arithmetic, so their loops must be cut more finely.
    """
    return stage(function) if staging_for_avx2() else function


def staging_for_avx2() -> bool:
    return staging() and _widest_is_avx2()


@cache
def _widest_is_avx2() -> bool:
    vectors = np.show_config(mode="dicts").get("SIMD Extensions", {})
    usable = {*vectors.get("baseline", ()), *vectors.get("found", ())}
    # NumPy's names for them changed with its version 2.4.
    return bool(usable & {"AVX2", "X86_V3"}) and not usable & {"AVX512_SKX", "X86_V4"}


def _staged(function: Callable[..., Any], *args: Any) -> Any:
    # A fresh function each time, because JAX caches traces by identity and shape alone.
    call = jax.jit(lambda *inner: function(*inner))
    if _needs_runtime(call.trace(*args).jaxpr.jaxpr):
        return call(*args)
    # XLA aborts the process if its optimiser leaves an argument of such a call unread. An
    # outer call reads them all, by passing them on.
    return _mark(jax.jit(lambda *outer: _mark(call(*outer)))(*args))


def _mark(results: Any) -> Any:
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _needs_runtime(jaxpr: Any) -> bool:
    from jax.extend.core import jaxprs_in_params

    return any(
        any(part in equation.primitive.name for part in _NEEDS_RUNTIME)
        or any(map(_needs_runtime, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
