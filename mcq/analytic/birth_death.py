"""Birth-death chains, or state-dependent queues, in continuous or discrete time.

`births[n]` leads from n to n + 1 and `deaths[n]` from n + 1 to n. With `unbounded`, the last of
each holds for all later states. See Dattatreya, "Performance of Queuing and Computer Networks".
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from mcq.analytic.chains import transient_law
from mcq.errors import InputError

__all__ = [
    "Equilibrium",
    "dispersion_limit",
    "equilibrium",
    "matrix",
    "relaxation_time",
    "transient",
]

_MOST_STATES = 1 << 20
_NEGLIGIBLE = 1e-10


class Equilibrium(NamedTuple):
    law: np.ndarray  # of the states that the lists name
    ratio: float  # of each later state's probability to the one before; 0 if there are none
    number: float
    throughput: float  # deaths per unit time
    departure_scv: float

    def pmf(self, levels: int) -> np.ndarray:
        later = self.law[-1] * self.ratio ** np.arange(1, max(levels - len(self.law), 0) + 1)
        return np.append(self.law, later)[:levels]


def _log_weights(births: ArrayLike, deaths: ArrayLike) -> np.ndarray:
    """Balance across each boundary, in logarithms so that long chains cannot overflow."""
    with np.errstate(divide="ignore"):
        return np.append(0, np.cumsum(np.log(births) - np.log(deaths)))


def equilibrium(
    births: ArrayLike, deaths: ArrayLike, *, unbounded: bool = False, discrete: bool = False
) -> Equilibrium:
    """The stationary law and the figures that follow from it."""
    up, down = np.asarray(births, float), np.asarray(deaths, float)
    if (
        up.ndim != 1
        or up.shape != down.shape
        or not up.size
        or not (np.minimum(up, down) > 0).all()
    ):
        raise InputError("must be as long as `deaths`, with all entries of both above 0.", "births")
    ratio = up[-1] / down[-1] if unbounded else 0.0
    if ratio >= 1:
        raise ArithmeticError("the last birth is not below the last death: the chain is unstable")
    weights = _log_weights(up, down)
    weights = np.exp(weights - weights.max())
    beyond = ratio / (1 - ratio)
    law = weights / (weights.sum() + weights[-1] * beyond)
    rest = law[-1] * beyond
    number = law @ np.arange(len(law)) + rest * (len(up) + 1 / (1 - ratio))
    throughput = law[1:] @ down + rest * down[-1]
    # The mean time to the next death gives the second moment of the time between deaths.
    until = [1 / down[-1]]
    for birth, death in zip(up[::-1].tolist(), [*down[-2::-1].tolist(), 0], strict=True):
        until.append((1 + birth * until[-1]) / (birth + death))
    residual = law @ until[::-1] + rest / down[-1]
    return Equilibrium(
        law, ratio, number, throughput, max((2 * residual - discrete) * throughput - 1, 0)
    )


def dispersion_limit(
    births: ArrayLike, deaths: ArrayLike, *, unbounded: bool = False, discrete: bool = False
) -> float:
    """The variance of the number of deaths in a long window, over its mean.

    See Nazarathy and Weiss, "The asymptotic variance rate of the output process of finite capacity
    birth-death queues".
    """
    found = equilibrium(births, deaths, unbounded=unbounded, discrete=discrete)
    up, law, ratio, rate = np.asarray(births, float), found.law, found.ratio, found.throughput
    after = law[:-1] * up / rate  # the law of the state just after a death
    # By how much more likely than usual that state is to be at most n. Each side is summed from
    # its own end, so that the tails do not cancel.
    excess, last = after - law[:-1], law[-1] / (1 - ratio) * (unbounded * up[-1] / rate - 1)
    from_above = -np.append(excess[:0:-1].cumsum()[::-1], 0) - last
    lower = np.where(law[:-1].cumsum() < 0.5, excess.cumsum(), from_above)
    total = (lower * (lower - after) / np.maximum(after, 1e-300)).sum()
    if unbounded:
        both = (rate - up[-1]) * (rate - up[-1] / ratio) / (up[-1] * rate)
        total += law[-1] * ratio**2 / (1 - ratio) ** 3 * both
    return float(1 + 2 * total - discrete * rate)


def matrix(births: ArrayLike, deaths: ArrayLike, *, discrete: bool = False) -> sparse.csr_array:
    """The finite chain's rates or, in discrete time, its transition probabilities."""
    stay = 1 - np.append(births, 0) - np.append(0, deaths)
    stay = np.where(discrete & (stay > 1e-15), stay, 0)
    return sparse.diags_array([deaths, stay, births], offsets=[-1, 0, 1], format="csr", dtype=float)


def transient(
    births: ArrayLike,
    deaths: ArrayLike,
    start: int,
    times: ArrayLike,
    *,
    unbounded: bool = False,
    discrete: bool = False,
) -> np.ndarray:
    """The laws at `times`, shaped (times, states); if `unbounded`, out to where they vanish."""
    up, down = np.asarray(births, float), np.asarray(deaths, float)
    if unbounded:
        rise, fall = (rates[-1] * np.max(times) for rates in (up, down))
        reach = max(rise - fall, 0) + 9 * math.sqrt(rise + fall)
        if 0 < rise < fall:
            reach = min(reach, (30 + math.log1p(rise)) / math.log(fall / rise))
        more = int(max(start - len(up), 0) + reach * (rise > 0) + 30)
        if more > _MOST_STATES:
            raise ArithmeticError(f"a transient law on {more:.1e} states is out of reach")
        up, down = (np.pad(rates, (0, more), "edge") for rates in (up, down))
    return transient_law(matrix(up, down, discrete=discrete), start, times, discrete=discrete)


def relaxation_time(births: ArrayLike, deaths: ArrayLike, *, unbounded: bool = False) -> float:
    """Roughly how long a stable chain takes to forget that it started in state 0.

    This is the inverse of the spectral gap, without the top states that are all but never seen,
    plus half the mean time to reach the median.
    """
    from scipy.linalg import eigvalsh_tridiagonal  # slow to import

    up, down = np.asarray(births, float), np.asarray(deaths, float)
    tail = (math.sqrt(down[-1]) - math.sqrt(up[-1])) ** 2 if unbounded else math.inf
    logs = _log_weights(up, down)
    logs -= special.logsumexp(logs)
    below = np.logaddexp.accumulate(logs)
    median = int((below < math.log(0.5)).sum())
    travel = np.exp(np.minimum(below - logs, 200)[:median]) @ (1 / up[:median])
    seen = max(int((np.exp(logs)[::-1].cumsum() > _NEGLIGIBLE).sum()) - 1, 1)
    up, down = up[:seen], down[:seen]
    # The dual chain's eigenvalues are those of the chain, without the zero.
    scale = (up + down).max()
    beside = np.sqrt(up[1:] / scale * down[:-1] / scale)
    gap = eigvalsh_tridiagonal((up + down) / scale, beside, select="i", select_range=(0, 0))[0]
    return float(1 / max(min(gap * scale, tail), 1e-16 * scale) + travel / 2)
