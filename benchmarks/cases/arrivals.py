"""One exponential server with arrival processes, small and a hundred times as large."""

import tempfile
import threading
from pathlib import Path
from typing import Any

import numba
import numpy as np

from benchmarks.harness import Case, Loop
from mcq.arrivals import MMPP
from mcq.distributions.sampling import sample

jit = numba.njit(nogil=True, fastmath=True)
_SERVER = 'kind = "queue"\nservice = { dist = "exponential", mean = 1 }\n'
_FOLDER, _WRITING = tempfile.TemporaryDirectory(), threading.Lock()
_RATES, _LEAVING = (1.2, 0.4), 0.1


@jit
def mmpp(generator: np.random.Generator, customers: int) -> float:
    """The time left in a phase is carried along, so that most customers take two variates."""
    wait = total = 0.0
    gap, other = 1 / _RATES[0], 1 / _RATES[1]
    left = generator.standard_exponential() / _LEAVING
    for _ in range(customers):
        wait += generator.standard_exponential()
        time = generator.standard_exponential() * gap
        while time > left:
            wait -= left
            time = (time - left) * (other / gap)
            gap, other, left = other, gap, generator.standard_exponential() / _LEAVING
        left -= time
        wait = max(wait - time, 0.0)
        total += wait
    return total / customers


def batches(mean_size: float) -> Loop:
    """Geometric sizes, at load 0.8."""
    stretch = -1 / np.log1p(-1 / mean_size)

    @jit
    def loop(generator: np.random.Generator, customers: int) -> float:
        work = total = 0.0
        count = 0
        while count < customers:
            work = max(work - generator.standard_exponential() * (mean_size / 0.8), 0.0)
            size = 1 + int(generator.standard_exponential() * stretch)
            for _ in range(size):
                total += work
                work += generator.standard_exponential()
            count += size
        return total / count

    return loop


def schedule(rates: np.ndarray, duration: float) -> Loop:
    """A change of time, which keeps its place in the period."""
    gaps, counts = 1 / rates, rates * duration

    @jit
    def loop(generator: np.random.Generator, customers: int) -> float:
        wait = total = 0.0
        part, left = 0, counts[0]
        for _ in range(customers):
            wait += generator.standard_exponential()
            count = generator.standard_exponential()
            while count > left:
                wait, count = wait - left * gaps[part], count - left
                part = part + 1 if part + 1 < len(gaps) else 0
                left = counts[part]
            left -= count
            wait = max(wait - count * gaps[part], 0.0)
            total += wait
        return total / customers

    return loop


@jit
def _replay(gaps: np.ndarray, generator: np.random.Generator, customers: int) -> float:
    wait = total = 0.0
    row = 0
    for _ in range(customers):
        wait = max(wait + generator.standard_exponential() - gaps[row], 0.0)
        row = row + 1 if row + 1 < len(gaps) else 0
        total += wait
    return total / customers


def _case(name: str, arrival: str, loop: Loop, target: float | None = 2) -> Case:
    return Case(
        name, f"{_SERVER}arrival = {{ {arrival} }}", "wait", loop, 1 << 29, target, replications=256
    )


def _day(parts: int, target: float | None) -> Case:
    rates = (0.8 + 0.4 * np.sin(2 * np.pi * np.arange(parts) / parts)).round(4)
    table = f'dist = "schedule", rates = {rates.tolist()}, durations = {240 / parts}'
    return _case(f"schedule of {parts:,} parts", table, schedule(rates, 240 / parts), target)


def _trace(rows: int, target: float | None) -> Case:
    """The file is written when the case first runs."""
    gaps: list[Any] = []
    path = Path(_FOLDER.name, f"{rows}.csv")

    def loop(generator: np.random.Generator, customers: int) -> float:
        with _WRITING:
            if not gaps:
                gaps.append(
                    sample(MMPP(rates=_RATES, switching=np.full((2, 2), _LEAVING)), rows).round(6)
                )
                np.savetxt(path, gaps[0], "%.6f", header="gap", comments="")
        return _replay(gaps[0], generator, customers)

    return _case(f"trace of {rows:,} rows", f"dist = 'trace', file = '{path}'", loop, target)


def _batch(size: float, target: float | None) -> Case:
    table = (
        f'dist = "batch", gap = {{ dist = "exponential", mean = {size / 0.8} }}, '
        f'size = {{ dist = "geometric", p = {1 / size}, start = 1 }}'
    )
    return _case(f"batches of {size:g}", table, batches(size), target)


CASES = [
    _case(
        "mmpp",
        f'dist = "mmpp", rates = {list(_RATES)}, switching = [[0, {_LEAVING}], [{_LEAVING}, 0]]',
        mmpp,
    ),
    _batch(3, 2),
    _batch(300, None),
    _day(24, 2),
    _day(2400, None),
    _trace(10_000, 2),
    _trace(1_000_000, None),
]
