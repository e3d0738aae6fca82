"""The discrete-time queue of Dattatreya, "Performance of Queuing and Computer Networks".

A job arrives just after a slot begins, with probability `arrival`, and is refused if `capacity`
jobs are present. The job in service leaves just before the slot ends, with probability `service`.
The numbers at slot edges and at slot centres are two related chains.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mcq.analytic import birth_death

__all__ = ["Equilibrium", "delay_quantile", "delay_tail", "equilibrium", "transient"]

_MOST_LEVELS = 1 << 20


class Equilibrium(NamedTuple):
    """Without a capacity, the laws are cut off at the levels asked for; the means are whole."""

    number_pmf: np.ndarray  # at slot centres
    number_edge_pmf: np.ndarray
    number: float
    number_edge: float
    utilization: float
    throughput: float
    loss: float
    wait: float
    response: float
    departure_scv: float


def _edge_moves(arrival: float, service: float, capacity: int) -> tuple[np.ndarray, np.ndarray]:
    if capacity > _MOST_LEVELS:
        raise ArithmeticError(f"a law on {capacity:,} levels is over the limit of {_MOST_LEVELS:,}")
    deaths = np.append(np.full(capacity - 1, service * (1 - arrival)), service)
    return np.full(capacity, arrival * (1 - service)), deaths


def _ratio(arrival: float, service: float) -> float:
    """Of neighbouring probabilities at slot edges, in the unbounded queue."""
    if arrival >= service and service < 1:
        raise ArithmeticError("arrivals are as likely as departures: the queue is unstable")
    return arrival * (1 - service) / (service * (1 - arrival)) if service < 1 else 0.0


def _at_centres(edge: np.ndarray, arrival: float, bounded: bool) -> np.ndarray:
    centre = edge * (1 - arrival)
    centre[..., 1:] += edge[..., :-1] * arrival
    centre[..., -1] += edge[..., -1] * arrival * bounded
    return centre


def equilibrium(
    arrival: float, service: float, capacity: int | None = None, levels: int = 64
) -> Equilibrium:
    """The stationary laws and means, from an empty start. Both probabilities must be above 0."""
    if capacity is None:
        ratio = _ratio(arrival, service)
        edge = (1 - ratio) * ratio ** np.arange(max(levels, 2))
        mean, loss, admitted = ratio / (1 - ratio), 0.0, 1.0
    else:
        births, deaths = _edge_moves(arrival, service, capacity)
        edge = np.zeros(capacity + 1)
        if service == 1:
            edge[0] = 1
        elif arrival == 1:
            edge[-2:] = service, 1 - service
        else:
            edge = birth_death.equilibrium(births, deaths, discrete=True).law
        mean, loss, admitted = float(edge @ np.arange(capacity + 1)), edge[-1], edge[:-1].sum()
    centre = _at_centres(edge, arrival, capacity is not None)
    throughput = arrival * admitted
    busy = throughput / service
    # After a departure that leaves the queue empty, the next service waits for an arrival.
    empties, idle = centre[1] / busy, (1 - arrival) / arrival
    variance = (1 - service) / service**2 + empties * idle * (1 + (2 - empties) * idle)
    response = 1 + mean / throughput
    return Equilibrium(
        centre,
        edge,
        mean + throughput,
        mean,
        busy,
        throughput,
        loss,
        max(response - 1 / service, 0),
        response,
        variance * throughput**2,
    )


def delay_tail(
    arrival: float, service: float, capacity: int | None, slots: ArrayLike, *, wait: bool = False
) -> np.ndarray:
    """The probability that an admitted job's response, or its `wait`, exceeds `slots`.

    A job that finds n others waits for n completions, and leaves with the next.
    """
    whole = np.floor(np.asarray(slots, float))
    if capacity is None:
        ratio = _ratio(arrival, service)
        return ratio**wait * (1 - service * (1 - ratio)) ** whole
    found = equilibrium(arrival, service, capacity).number_edge_pmf[:-1]
    most, trials = np.arange(capacity) - wait, whole[..., None]
    fewer = special.betaincc(np.maximum(most + 1, 1), np.maximum(trials - most, 1), service)
    return np.where(most < 0, 0, np.where(most >= trials, 1, fewer)) @ found / found.sum()


def delay_quantile(
    arrival: float, service: float, capacity: int | None, shares: ArrayLike, *, wait: bool = False
) -> np.ndarray:
    """The fewest slots that at least each of `shares` of the responses, or waits, stay within."""
    beyond = (1 - np.asarray(shares, float)) * (1 + 1e-12)
    low, high = np.full(beyond.shape, -1.0), np.ones(beyond.shape)
    while (short := delay_tail(arrival, service, capacity, high, wait=wait) > beyond).any():
        if high.max() > 1e15:
            raise ArithmeticError("a quantile of the delay is beyond 1e15 slots")
        high = np.where(short, 4 * high, high)
    for _ in range(math.ceil(math.log2(high.max() + 1))):
        middle = np.ceil((low + high) / 2)
        short = delay_tail(arrival, service, capacity, middle, wait=wait) > beyond
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return high


def transient(
    arrival: float, service: float, capacity: int | None, start: int, times: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """The laws at the centre and at the first edge of the slots that begin at `times`."""
    if capacity is not None and capacity > start + np.max(times) + 1:
        capacity = None  # out of reach
    moves = [arrival * (1 - service)], [service * (1 - arrival)]
    births, deaths = _edge_moves(arrival, service, capacity) if capacity else moves
    edge = birth_death.transient(
        births, deaths, start, times, unbounded=capacity is None, discrete=True
    )
    return _at_centres(edge, arrival, capacity is not None), edge
