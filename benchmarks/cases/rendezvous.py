"""M/M+M/1 at load 0.9, alone and three in series."""

import numpy as np

from benchmarks.cases.queue import LOAD, jit
from benchmarks.harness import Case

ARRIVAL = f'arrival = {{ dist = "exponential", rate = {LOAD} }}\n'
PHASES = "".join(f'phase{i} = {{ dist = "exponential", mean = 0.5 }}\n' for i in (1, 2))


@jit
def alone(generator: np.random.Generator, customers: int) -> float:
    work = total = 0.0
    for _ in range(customers):
        wait = max(work - generator.standard_exponential() * (1 / LOAD), 0.0)
        response = wait + 0.5 * generator.standard_exponential()
        total += response
        work = response + 0.5 * generator.standard_exponential()
    return total / customers


@jit
def in_series(generator: np.random.Generator, customers: int) -> float:
    """The mean time through all three. Nobody overtakes, so each customer goes straight through."""
    now = a = b = c = total = 0.0
    for _ in range(customers):
        now += generator.standard_exponential() * (1 / LOAD)
        leave = max(now, a) + 0.5 * generator.standard_exponential()
        a = leave + 0.5 * generator.standard_exponential()
        leave = max(leave, b) + 0.5 * generator.standard_exponential()
        b = leave + 0.5 * generator.standard_exponential()
        leave = max(leave, c) + 0.5 * generator.standard_exponential()
        c = leave + 0.5 * generator.standard_exponential()
        total += leave - now
    return total / customers


CASES = [
    Case("rendezvous", f'kind = "rendezvous"\n{ARRIVAL}{PHASES}', "response", alone, 2**31, 3),
    Case(
        "three rendezvous in series",
        f'kind = "tandem"\n{ARRIVAL}' + f"[[model.stations]]\n{PHASES}" * 3,
        "network_response",
        in_series,
        3 * 2**28,
        3,
    ),
]
