"""The time scales of a polling system: how soon it forgets its start, and its idle server's place."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mcq.distributions import Distribution
from mcq.distributions.process import dispersion_of
from mcq.models.polling.system import PollingSystem

FORGOTTEN = 1e-6  # the influence that skipping empty laps may have on a mean
_HARMONICS = 32
_LONGEST_PHASE = 1 << 15  # laps; arrivals that far apart meet any phase equally often
_MOMENTS = (3, 4, 6, 8, 12, 16, 20)


def memory_in_laps(switchovers: Sequence[Distribution]) -> float:
    """The empty laps after which an idle server's place no longer depends on where it set out.

    Its phase must have spread round the ring, and the longest switchovers must have had time to
    occur. Laps beyond these may be skipped.
    """
    return _memory(tuple(switchovers))


@lru_cache(maxsize=256)
def _memory(laws: tuple[Distribution, ...]) -> float:
    lap = sum(law.mean for law in laws)
    varying = [law for law in laws if law.variance > 0]
    reach = max(map(_reach, set(varying))) / lap
    return reach if reach > _LONGEST_PHASE else max(_phase_laps(varying, lap), reach, 1)


def _phase_laps(laws: Sequence[Distribution], lap: float) -> float:
    """Each lap damps a wave round the ring by the modulus of its characteristic function."""
    if all(law.smooth for law in laws):
        waves = np.linspace(1, 4, 13)
    else:  # atoms give peaks, as narrow as the lap's law is wide
        spread = min(math.sqrt(sum(law.variance for law in laws)) / lap, 2)
        waves = np.linspace(1, _HARMONICS, _HARMONICS * math.ceil(64 * spread + 1))
    moduli = {law: abs(law.laplace(2j * np.pi * waves / lap)) for law in set(laws)}
    damping = -math.log(max(np.prod([moduli[law] for law in laws], axis=0).max(), 1e-300))
    return -math.log(FORGOTTEN) / max(damping, -math.log(FORGOTTEN) / _LONGEST_PHASE)


def _reach(law: Distribution) -> float:
    """A time beyond which lies a negligible part of the second moment, by Markov's inequality."""
    bounds = [math.inf]
    for k in _MOMENTS:
        try:
            moment = law.moment(k)
        except OverflowError:
            break
        if not 1e-300 < moment < math.inf:
            break
        bounds.append((moment / law.moment(2) / FORGOTTEN) ** (1 / (k - 2)))
    return min(bounds)


def relaxation_time(model: PollingSystem) -> float:
    """From the diffusion limit of the work, where a limited queue's work includes its laps."""
    queues, lap, load = model.queues, model.lap, model.load
    if model.clockwork:
        return sum(queue.arrival.mean for queue in queues)
    lap_variance = sum(_variance(queue.switchover) for queue in queues)
    noise = sum(
        q.rate * (_variance(q.service) + q.service.mean**2 * _scv(q.arrival)) for q in queues
    )
    long = max(_long_time(law) for q in queues for law in (q.service, q.switchover))
    times = []
    for q in queues:
        share = 1 / q.most_per_visit
        extra = lap * share * (2 * q.service.mean + lap * share) * _scv(q.arrival)
        extra += share * (lap_variance + lap**2 * (q.p or 0))
        slack = max(1 - load - q.rate * lap * share, 1e-9)
        own = 2 * (noise + q.rate * extra) / slack**2 + long / slack
        # A rare queue needs a few arrivals too, the more so if they remember the start.
        arrivals = 0.25 if q.arrival.memoryless else 1 + _scv(q.arrival)
        times.append(own + arrivals * q.arrival.mean)
    return max(times) + lap / max(1 - load, 1e-9) ** 2


def _scv(law: Distribution) -> float:
    return min(dispersion_of(law), 100)


def _variance(law: Distribution) -> float:
    return _scv(law) * law.mean**2


def _long_time(law: Distribution) -> float:
    return law.mean * (1 + 2 * _scv(law))
