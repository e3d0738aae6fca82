"""The forward equations of an exponential queue with shifts, patience or both.

A state is the number who wait and the number of busy servers. The second is needed because a
server finishes its customer before it goes.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcq.analytic import abandonment, forward
from mcq.arrivals import Sinusoidal
from mcq.arrivals.periodic import Periodic
from mcq.distributions import Distribution
from mcq.metrics import DEFAULT_LEVELS
from mcq.models.base import Theory, exact
from mcq.models.parts.chain_limits import fitted
from mcq.models.parts.shifts import Shifts
from mcq.models.queue.theory_timed import FORWARD, piece_ends
from mcq.schema.settings import Settings

_MOST_STATES, _MOST_PIECES = 12_000, 2000
_NEGLIGIBLE = 1e-10  # the share of time at which the queue is as long as the chain allows


class CallCentre(NamedTuple):
    arrival: Distribution
    service: Distribution
    servers: int | Shifts
    capacity: int | None
    patience: Distribution | None

    @property
    def counts(self) -> tuple[int, ...]:
        return self.servers.counts if isinstance(self.servers, Shifts) else (self.servers,)

    @property
    def patience_rate(self) -> float:
        return 1 / self.patience.mean if self.patience else 0.0

    def on_duty(self, times: np.ndarray) -> np.ndarray:
        if not isinstance(shifts := self.servers, Shifts):
            return np.full(len(times), self.servers)
        return np.take(shifts.counts, shifts.lengths.cumsum().searchsorted(times % shifts.period))


class _States:
    """In the order of those who wait, so that the chain is banded."""

    def __init__(self, centre: CallCentre, most_waiting: int) -> None:
        least, most = min(centre.counts), max(centre.counts)
        self._width, self._least, self._most_waiting = most - least + 1, least, most_waiting
        if least + (most_waiting + 1) * self._width > _MOST_STATES:
            raise forward.TooCostly
        self.waiting, above = np.divmod(np.arange((most_waiting + 1) * self._width), self._width)
        self.waiting = np.append(np.zeros(least, int), self.waiting)
        self.busy = np.append(np.arange(least), least + above)
        self.number = self.waiting + self.busy
        self.full = self.number >= (centre.capacity or math.inf)

    def index(self, waiting: np.ndarray | int, busy: np.ndarray | int) -> np.ndarray:
        return np.minimum(waiting, self._most_waiting) * self._width + busy

    def moves(self, waiting: np.ndarray, busy: np.ndarray, rates: np.ndarray) -> sparse.csr_array:
        """The matrix that takes each state to the given one."""
        count = len(self.busy)
        targets = np.where(rates > 0, self.index(waiting, busy), np.arange(count))
        return sparse.csr_array((rates, (np.arange(count), targets)), shape=(count, count))

    def generator(
        self, waiting: np.ndarray, busy: np.ndarray, rates: np.ndarray
    ) -> sparse.csr_array:
        return sparse.csr_array(self.moves(waiting, busy, rates) - sparse.diags_array(rates))


def in_time(centre: CallCentre, settings: Settings) -> Iterator[Theory]:
    """Over the run's parts, or at its `times`. A periodic steady state as a whole is one part."""
    arrival, service, servers, _, patience = centre
    poisson = arrival.memoryless or isinstance(arrival, Periodic)
    if not (poisson and service.memoryless and (patience is None or patience.memoryless)):
        return
    if settings.times is not None:
        edges = np.array([0, *settings.times])
    else:
        period = max(getattr(own, "period", None) or 0 for own in (arrival, servers))
        edges = np.linspace(0, settings.horizon or period, (settings.by_time or 1) + 1)
    if not edges[-1]:
        return
    try:
        ends = piece_ends(arrival, np.union1d(edges, _changes(servers, edges[-1])))
        states, first, course = _course(centre, ends, settings)
    except forward.TooCostly:
        return
    if settings.times is not None:
        laws = np.vstack([first, course.laws.clip(0)])
        laws = laws[np.append(0, ends).searchsorted(edges[1:] * (1 - 1e-12))]
        pmf = np.array([np.bincount(states.number, law) for law in laws])
        yield exact("number", laws @ states.number, FORWARD)
        yield exact("number_pmf", fitted(pmf, settings.levels or DEFAULT_LEVELS), FORWARD)
        return
    with np.errstate(all="ignore"):  # a part may have no arrivals, or nobody on duty
        values = dict(_by_part(centre, states, course, ends, edges, settings))
    yield from (exact(n, v if settings.by_time else v[0], FORWARD) for n, v in values.items())


def _changes(servers: int | Shifts, end: float) -> np.ndarray:
    """The times before `end` at which a shift ends."""
    if not isinstance(servers, Shifts):
        return np.zeros(0)
    periods = math.ceil(end / servers.period)
    if periods * len(servers.counts) > _MOST_PIECES:
        raise forward.TooCostly
    times = np.add.outer(servers.period * np.arange(periods), servers.lengths.cumsum()).ravel()
    return times[times < end]


def _on_duty(centre: CallCentre, ends: np.ndarray) -> np.ndarray:
    return centre.on_duty(ends - np.diff(ends, prepend=0) / 2)


def _course(
    centre: CallCentre, ends: np.ndarray, settings: Settings
) -> tuple[_States, np.ndarray, forward.Course]:
    """Also the first law. The queue is cut off at a length that grows until it is hardly reached."""
    initial, on_duty = (settings.initial or (0,))[0], _on_duty(centre, ends)
    room = (centre.capacity or math.inf) - min(centre.counts)
    longest = 2 * initial + 48
    while True:
        states = _States(centre, int(min(longest, room)))
        busy = min(initial, on_duty[0])
        first = np.eye(1, len(states.busy), int(states.index(initial - busy, busy)))[0]
        starts = np.append(0, ends[:-1])
        pieces = [_piece(centre, states, *own) for own in zip(starts, ends, on_duty, strict=True)]
        course = (forward.follow if settings.transient else forward.periodic)(pieces, first)
        if (
            longest >= room
            or course.held[:, states.waiting == longest].sum() < _NEGLIGIBLE * ends[-1]
        ):
            return states, first, course
        longest *= 3


def _piece(
    centre: CallCentre, states: _States, start: float, end: float, on_duty: int
) -> forward.Piece:
    waiting, busy, arrival = states.waiting, states.busy, centre.arrival
    calls_next, is_free = (waiting > 0) & (busy <= on_duty), (waiting == 0) & (busy < on_duty)
    ending = states.generator(waiting - calls_next, busy - ~calls_next, busy / centre.service.mean)
    giving_up = states.generator(waiting - 1, busy, waiting * centre.patience_rate)
    arriving = states.generator(waiting + ~is_free, busy + is_free, 1.0 * ~states.full)
    called = np.minimum(waiting, np.maximum(on_duty - busy, 0))
    entry = states.moves(waiting - called, busy + called, np.ones(len(busy)))
    return forward.Piece(
        end, ending + giving_up, arriving, _rate(arrival, (start + end) / 2), entry
    )


def _rate(arrival: Distribution, middle: float) -> Callable[[float], float]:
    if isinstance(arrival, Sinusoidal):
        return lambda time: float(arrival.rate_at(np.array(time)))
    rate = (
        float(arrival.rate_at(np.array(middle)))
        if isinstance(arrival, Periodic)
        else 1 / arrival.mean
    )
    return lambda time: rate


def _by_part(
    centre: CallCentre,
    states: _States,
    course: forward.Course,
    ends: np.ndarray,
    edges: np.ndarray,
    settings: Settings,
) -> Iterator[tuple[str, np.ndarray]]:
    def in_parts(by_piece: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_piece, ends.searchsorted(edges[:-1] + 1e-12 * edges[-1])).clip(0)

    on_duty, widths, held = _on_duty(centre, ends), np.diff(edges), in_parts(course.held)
    duty = in_parts(on_duty * np.diff(ends, prepend=0))
    yield "number", held @ states.number / widths
    yield "utilization", held @ states.busy / np.where(duty > 0, duty, np.nan)
    yield "throughput", held @ states.busy / centre.service.mean / widths
    if any(settings.initial or ()):  # they would count among the arrivals
        return
    seen = in_parts(course.seen)
    arrivals = seen.sum(1)
    yield "loss", seen @ states.full / arrivals
    if not isinstance(centre.servers, Shifts):
        rates = 1 / centre.service.mean, centre.servers, centre.patience_rate
        fates = [
            abandonment.fate(law / law.sum(), *rates, bounded=bool(states.full[-1])) for law in seen
        ]
        yield "abandonment", np.array([fate.abandonment for fate in fates])
        yield "wait", np.array([fate.wait for fate in fates])
        yield "response", np.array([fate.wait + centre.service.mean for fate in fates])
        for name in ("wait_tail", "service_level"):
            yield (
                name,
                np.array([list(map(getattr(fate, name), settings.thresholds)) for fate in fates]),
            )
        return
    # How long a wait lasts depends on the shifts to come. Only whether there is one is known.
    finds_server = (states.waiting == 0) & (states.busy < on_duty[:, None])
    at_once = in_parts((course.seen * finds_server).sum(1))
    only_zero = np.where(np.array(settings.thresholds) == 0, 1, np.nan)
    yield "service_level", np.outer(at_once / arrivals, only_zero)
    if centre.patience is None:
        yield "wait_tail", np.outer(1 - at_once / (seen @ ~states.full), only_zero)
    if len(widths) == 1 and not settings.transient:  # Little's law, over a whole period
        waited = held @ states.waiting
        yield "abandonment", waited * centre.patience_rate / arrivals
        if centre.patience is None:
            yield "wait", waited / (seen @ ~states.full)
            yield "response", waited / (seen @ ~states.full) + centre.service.mean
        yield (
            "number_pmf",
            fitted(np.bincount(states.number, held[0]), settings.levels or DEFAULT_LEVELS)[None]
            / widths,
        )
