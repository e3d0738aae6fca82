"""Infinitely many servers with Poisson arrivals at any rate function.

The number present is Poisson, with the mean ∫ rate(t - u) P(service > u) du. See Eick, Massey and
Whitt, "The physics of the Mt/G/∞ queue".
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mcq.analytic.inversion import Transform, invert_laplace

if TYPE_CHECKING:
    from mcq.distributions import Distribution

__all__ = ["Rate", "from_empty", "steady"]

_TERMS_AT_A_KINK = 2000
_HARMONICS = 1 << 13
MOST_VALUES = 2e6  # of the service's transform


class Rate(NamedTuple):
    """`steps[i]` more from each of `times[i]`, plus `amplitude` sin(2πt / `period`).

    The first time is 0. The steps start anew in each `period`, which may be infinite.
    """

    times: np.ndarray
    steps: np.ndarray
    period: float
    amplitude: float = 0.0


def from_empty(
    rate: Rate, service: "Distribution", at: np.ndarray, integrals: int
) -> np.ndarray | None:
    """At each time: the mean number present (`integrals` = 1), or its integral from time zero (2).

    None if that would take too long. Each step of the rate adds a shifted copy of one function.
    """
    times, steps = _unrolled(rate, at.max())
    if len(times) * len(at) > MOST_VALUES:
        return None
    ages = np.subtract.outer(at, times)
    unit = at.max() * 1e-12
    distinct, places = np.unique(np.round(ages.clip(0) / unit) * unit, return_inverse=True)
    terms = 40 if service.smooth else _TERMS_AT_A_KINK
    waves = int(4 * at.max() / rate.period) if rate.amplitude else 0
    if len(distinct) * (terms + waves) > MOST_VALUES:
        return None

    def inverted(transform: Transform, at: np.ndarray, terms: int) -> np.ndarray:
        found = np.zeros(len(at))
        found[at > 0] = invert_laplace(transform, at[at > 0], terms)
        return found

    def present(s: np.ndarray) -> np.ndarray:
        return (1 - service.laplace(s)) / s**integrals

    found = inverted(lambda s: present(s) / s, distinct, terms)[places].reshape(ages.shape) @ steps
    if rate.amplitude:
        turn = 2 * np.pi / rate.period
        wave = inverted(lambda s: present(s) * turn / (s * s + turn * turn), at, terms + waves)
        found += rate.amplitude * wave
    return found


def _unrolled(rate: Rate, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The steps of all periods up to `end`."""
    if len(rate.times) == 1:
        return rate.times, rate.steps
    periods = min(int(end / rate.period) + 1, int(MOST_VALUES))
    steps = np.tile(rate.steps, (periods, 1))
    steps[1:, 0] -= rate.steps.sum()
    return np.add.outer(rate.period * np.arange(periods), rate.times).ravel(), steps.ravel()


def steady(rate: Rate, service: "Distribution", at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the periodic steady state: the mean number at each time and its integral from time zero.

    Each harmonic of the rate passes through the service on its own.
    """
    turns = 2j * np.pi / rate.period * np.arange(1, (_HARMONICS if len(rate.times) > 1 else 1) + 1)
    harmonics = (np.exp(-np.outer(turns, rate.times)) - 1) @ rate.steps / (turns * rate.period)
    harmonics[0] += rate.amplitude / 2j
    mean = rate.steps @ (1 - rate.times / rate.period) * service.mean
    numbers = harmonics * (1 - service.laplace(turns)) / turns
    waves = np.exp(np.outer(at, turns))
    return mean + 2 * (waves @ numbers).real, mean * at + 2 * ((waves - 1) @ (numbers / turns)).real
