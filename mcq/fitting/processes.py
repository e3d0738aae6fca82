"""Arrival processes for timestamps whose gaps depend on each other."""

from typing import Any

import numpy as np
from scipy import special

from mcq.arrivals import MMPP
from mcq.arrivals.counts import measured_dispersion
from mcq.data.reading import Days

_HOURS = 24
_FEWEST_GAPS = 200
_FEWEST_WINDOWS = 20  # of the longest length, in the data
_FALSE_PATTERNS = 1e-3
_DIGITS = 5


def _rounded(values: Any) -> Any:
    return np.vectorize(lambda value: float(f"{value:.{_DIGITS}g}"))(values).tolist()


def two_phase_mmpp(gaps: np.ndarray) -> dict[str, Any] | None:
    """The table of the `mmpp` with the data's rate, and nearest their dispersion and scv.

    None if the data are too few, or no burstier than Poisson arrivals, as every `mmpp` is. The
    index of dispersion of two phases is 1 + excess (1 - (1 - exp(-x)) / x), where x is the window
    times the sum of the switching rates. See Heffes and Lucantoni, "A Markov modulated
    characterization of packetized voice and data traffic and related statistical multiplexer
    performance".
    """
    from scipy.optimize import least_squares, minimize_scalar  # slow to import

    if len(gaps) < _FEWEST_GAPS:
        return None
    windows = np.geomspace(1, len(gaps) / _FEWEST_WINDOWS, 24)
    index = np.maximum(measured_dispersion(gaps, windows), 1e-9)
    noise = np.hypot(np.sqrt(2 * windows / len(gaps)), 0.05)  # no real source has just two phases
    if (np.log(index) < 3 * noise).all():
        return None

    def misfit(logs: np.ndarray) -> np.ndarray:
        excess, switching = np.exp(logs)
        curve = 1 + excess * (1 - special.exprel(-switching * windows))
        return np.log(curve / index) / noise

    guess = np.log([index.max(), 1 / windows[(index > (1 + index.max()) / 2).argmax()]])
    bounds = [-10, -np.log(4 * windows[-1])], [30, 5]
    excess, switching = np.exp(least_squares(misfit, guess, bounds=bounds).x)
    spread = np.sqrt(excess * switching / 2)  # the rate's standard deviation, over its mean

    def table(odds: float) -> dict[str, Any]:
        """`odds` are those of the busy phase, which the dispersion leaves open."""
        rates = np.array([1 + spread / np.sqrt(odds), max(1 - spread * np.sqrt(odds), 0)])
        leaving = switching / (1 + odds) * np.array([[0, 1], [odds, 0]])
        return {"rates": rates / gaps.mean(), "switching": leaving / gaps.mean()}

    def scv_misfit(log_odds: float) -> float:
        return abs(MMPP(**table(np.exp(log_odds))).squared_cv - gaps.var() / gaps.mean() ** 2)

    most = -2 * np.log(spread)  # the quiet phase then has no arrivals
    best = table(np.exp(minimize_scalar(scv_misfit, bounds=(min(most, 0) - 4, most)).x))
    return {"dist": "mmpp", **{name: _rounded(values) for name, values in best.items()}}


def hourly_schedule(days: Days) -> dict[str, Any] | None:
    """The table of a `schedule` from midnight, if hours of the day differ more than days do.

    Days without any arrival are taken as closed, and left out.
    """
    hours = np.floor(days.stamps * _HOURS + 1e-9).astype(np.int64)
    open_days, day = np.unique(hours // _HOURS, return_inverse=True)
    counts = np.bincount(day * _HOURS + hours % _HOURS, minlength=len(open_days) * _HOURS).astype(
        float
    )
    # The first and the last hour were seen only in part.
    counts[: hours[0] % _HOURS + 1] = counts[day[-1] * _HOURS + hours[-1] % _HOURS :] = np.nan
    counts = counts.reshape(-1, _HOURS)
    seen = np.isfinite(counts).sum(0)
    freedom = seen.sum() - _HOURS
    if seen.min() < 1 or freedom < 4:
        return None
    roots = np.sqrt(counts)  # these vary alike in busy and in quiet hours
    between = (seen * (np.nanmean(roots, 0) - np.nanmean(roots)) ** 2).sum() / (_HOURS - 1)
    within = np.nansum((roots - np.nanmean(roots, 0)) ** 2) / freedom
    if special.fdtrc(_HOURS - 1, freedom, between / max(within, 1e-12)) > _FALSE_PATTERNS:
        return None
    hour = days.day / _HOURS
    return {"dist": "schedule", "rates": _rounded(np.nanmean(counts, 0) / hour), "durations": hour}
