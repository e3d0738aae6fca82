"""Five single-server stations with feedback, open and closed; see also large_networks.

With exponential laws the loops are uniformised: one random word picks a server and the customer's
next station from a table, and no time is drawn. With Erlang laws they keep a clock a station.
"""

import math
from typing import Any

import ciw
import numba
import numpy as np

from benchmarks.harness import Case, Loop

OPEN = np.array(
    [
        [0, 0.5, 0.25, 0, 0],
        [0, 0, 0.25, 0.375, 0.375],
        [0.5, 0, 0, 0, 0],
        [0.25, 0.25, 0, 0, 0],
        [0.25, 0.25, 0, 0, 0],
    ]
)
CLOSED = OPEN + np.outer(1 - OPEN.sum(1), np.eye(5)[0])
RATES = np.array([2.0, 1.5, 1.0, 0.5, 0.5])
ARRIVALS, JOBS = 1.125, 12
jit = numba.njit(nogil=True, fastmath=True)


def _moves(closed: bool) -> np.ndarray:
    """The routing among the stations and the outside, which is node 5."""
    moves = np.zeros((6, 6))
    moves[:5, :5] = CLOSED if closed else OPEN
    moves[:5, 5], moves[5, 0] = 1 - moves[:5].sum(1), 1
    return moves


def uniformised(closed: bool) -> Loop:
    """The mean response per visit to station 0. All five counts share one register, 12 bits each."""
    rates = np.append(RATES, 0 if closed else ARRIVALS)
    slots = (rates[:, None] * _moves(closed) * 16).ravel()
    assert (slots == slots.round()).all()
    origins, targets = np.divmod(np.repeat(np.arange(36), slots.astype(int)), 6)
    ones = np.array([1 << 12 * i for i in range(5)] + [0])
    served, changes = ones[origins], ones[targets] - ones[origins]
    needs = np.where(origins < 5, 4095 * served, 1 << 60)
    size, tick, even = len(origins), 1 / rates.sum(), 4095 << 24 | 4095

    @jit
    def loop(generator: np.random.Generator, completions: int) -> float:
        counts, done, area = (1 << 60) + JOBS * closed, np.zeros(5, np.int64), np.zeros(5, np.int64)
        while done.sum() < completions:
            finished = evens = odds = last = 0
            for _ in range(1024):
                word = np.int64(generator.random() * 2.0**52)
                for half in (word >> 26, word & (2**26 - 1)):
                    slot = np.uint64(half * size >> 26)
                    evens += counts & even
                    odds += counts >> 12 & even
                    last += counts >> 48 & 4095
                    real = -np.int64(counts & needs[slot] != 0)
                    counts += changes[slot] & real
                    finished += served[slot] & real
            for i in range(5):
                done[i] += finished >> 12 * i & 4095
            area[4] += last
            for i in range(4):
                area[i] += (odds if i % 2 else evens) >> 24 * (i // 2) & (2**24 - 1)
        return area[0] * tick / done[0]

    return loop


def with_clocks(closed: bool) -> Loop:
    """The same, with Erlang-2 services."""
    table = np.array([np.repeat(np.arange(6), (row * 8).astype(int)) for row in _moves(closed)])
    halves = 0.5 / RATES

    @jit
    def loop(generator: np.random.Generator, completions: int) -> float:
        counts, done = np.zeros(6, np.int64), np.zeros(6, np.int64)
        due, area = np.full(6, 1e300), np.zeros(6)
        counts[0], due[0 if closed else 5] = JOBS * closed, 0.0
        while completions:
            origin, now = 0, due[0]
            for i in range(1, 5 if closed else 6):
                origin, now = (i, due[i]) if due[i] < now else (origin, now)
            target = 0
            if origin == 5:
                due[5] = now + generator.standard_exponential() * (1 / ARRIVALS)
            else:
                target = table[origin, int(generator.random() * 8)]
                completions -= 1
                counts[origin] -= 1
                done[origin] += 1
                area[origin] += now
                due[origin] = 1e300
                if counts[origin]:
                    work = generator.standard_exponential() + generator.standard_exponential()
                    due[origin] = now + work * halves[origin]
            if target < 5:
                counts[target] += 1
                area[target] -= now
                if counts[target] == 1:
                    work = generator.standard_exponential() + generator.standard_exponential()
                    due[target] = now + work * halves[target]
        return (area[0] + counts[0] * now) / done[0]

    return loop


def with_ciw(completions: int, closed: bool, phases: int) -> float:
    source: Any = ciw.dists.Exponential(ARRIVALS)
    if closed:
        source = ciw.dists.Sequential([0.0] * JOBS + [math.inf])
    network = ciw.create_network(
        arrival_distributions=[source, None, None, None, None],
        service_distributions=[ciw.dists.Gamma(phases, 1 / rate / phases) for rate in RATES],
        number_of_servers=[1] * 5,
        routing=(CLOSED if closed else OPEN).tolist(),
    )
    simulation = ciw.Simulation(network)
    # Ciw stops at a time, so a short first stretch measures how long the completions take.
    simulation.simulate_until_max_time(completions / 50)
    simulation.simulate_until_max_time(completions**2 / 50 / len(simulation.get_all_records()))
    records = [r for r in simulation.get_all_records() if r.node == 1]
    return float(np.mean([record.exit_date - record.arrival_date for record in records]))


def case(closed: bool, phases: int) -> Case:
    law = 'dist = "exponential"' if phases == 1 else f'dist = "erlang", k = {phases}'
    stations = [f"service = {{ {law}, rate = {rate} }}" for rate in RATES]
    if not closed:
        stations[0] += f', arrival = {{ dist = "exponential", rate = {ARRIVALS} }}'
    kind = f'"closed_network"\npopulation = {JOBS}' if closed else '"open_network"'
    return Case(
        f"{'closed' if closed else 'open'} network, 5 stations{', Erlang' * (phases > 1)}",
        f"kind = {kind}\nrouting = {(CLOSED if closed else OPEN).tolist()}\n"
        f"stations = [{', '.join(f'{{ {station} }}' for station in stations)}]",
        "response",
        (uniformised if phases == 1 else with_clocks)(closed),
        2**29 // phases,
        1,
        {"Ciw": lambda completions: with_ciw(completions, closed, phases)},
    )


CASES = [case(closed, phases) for phases in (1, 2) for closed in (False, True)]
