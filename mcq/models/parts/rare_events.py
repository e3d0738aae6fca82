"""What stations with routing tell the estimators of rare events."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from mcq.analytic import hitting
from mcq.distributions.matrices import reachable
from mcq.models.base import RareEvents
from mcq.models.parts.events import EventByEvent, Stop, fits


def of_stations(stops: Sequence[Stop], routing: np.ndarray) -> RareEvents:
    """For first-come, first-served stations that lose whoever finds them full."""
    first = stops[0]
    single = (len(stops), first.servers, first.capacity, routing.any()) == (1, 1, None, False)
    laws = [law for stop in stops for law in (stop.arrival, stop.service) if law is not None]
    walks = single and first.arrival is not None and not any(law.is_process for law in laws)
    if not fits(stops):
        return RareEvents(splits=False)
    markovian = all(law.memoryless for law in laws)
    return RareEvents(
        stand_in=EventByEvent.model_construct(stops=tuple(stops), routing=routing),
        mixtures=_mixtures(stops, routing),
        possible={
            "loss": np.array([stop.capacity is not None for stop in stops]),
            **dict.fromkeys(
                ("wait", "wait_tail"),
                np.array([stop.servers < (stop.capacity or math.inf) for stop in stops]),
            ),
        },
        queues=len(stops),
        walk=(first.arrival, first.service) if walks and first.arrival else None,
        exact_hitting=partial(_exact_hitting, stops, routing) if markovian else None,
    )


def _mixtures(stops: Sequence[Stop], routing: np.ndarray) -> np.ndarray:
    """A station may fill because a queue upstream has built up and then drains into it.

    So a customer upstream counts too, by how unlikely it is there against here. See
    Villén-Altamirano, "Importance functions for RESTART simulation of general Jackson networks".
    """
    outside = [1 / stop.arrival.mean if stop.arrival else 0 for stop in stops]
    flows = np.linalg.solve(np.eye(len(stops)) - routing.T, outside)
    loads = flows * [stop.service.mean / stop.servers for stop in stops]
    rarity = -np.log(loads.clip(1e-9, 1 - 1e-9))
    queues = np.array([stop.servers < math.inf for stop in stops])
    found = np.minimum(rarity / rarity[:, None], 1) * reachable(routing).T * queues
    return np.maximum(found, np.eye(len(stops)))


def _exact_hitting(stops: Sequence[Stop], routing: np.ndarray, reach: Sequence[int]) -> np.ndarray:
    def joined(counts: tuple[int, ...], station: int) -> tuple[int, ...]:
        has_room = counts[station] < (stops[station].capacity or math.inf)
        return (*counts[:station], counts[station] + has_room, *counts[station + 1 :])

    def moves(counts: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], float]]:
        for i, stop in enumerate(stops):
            if stop.arrival:
                yield joined(counts, i), 1 / stop.arrival.mean
            if rate := min(counts[i], stop.servers) / stop.service.mean:
                fewer = (*counts[:i], counts[i] - 1, *counts[i + 1 :])
                yield fewer, rate * max(1 - routing[i].sum(), 0)
                yield from ((joined(fewer, j), rate * p) for j, p in enumerate(routing[i]) if p)

    return hitting.before_zero((1, *[0] * (len(stops) - 1)), moves, sum, reach)
