"""The far tails of laws: exponential twists of light ones, and the integrated tails of heavy ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from mcq.distributions.base import Distribution
from mcq.distributions.composite import Hyperexponential, Mixture, Sum
from mcq.distributions.discrete import Discrete
from mcq.distributions.empirical import Empirical
from mcq.distributions.heavy import LogNormal, Pareto, Weibull
from mcq.distributions.light import Deterministic, Erlang, Exponential, Gamma, Uniform
from mcq.distributions.peaked import Normal, Triangular
from mcq.distributions.phase_type import PhaseType
from mcq.distributions.sampling import sample

Variates = Callable[[np.random.Generator, int], np.ndarray]


def is_heavy(law: Distribution) -> bool:
    """Whether E[exp(θX)] is infinite for every θ > 0, or may be, for all that is known."""
    parts = getattr(law, "components", ()) or [
        getattr(law, name) for name in ("stream",) if hasattr(law, name)
    ]
    if law.dist == "scipy":
        # A light tail's quantiles grow at most like the logarithm of the odds.
        near, middle, far = law.frozen.isf([1e-6, 1e-10, 1e-14])  # type: ignore[attr-defined]
        return not far - middle <= 1.02 * (middle - near) + 1
    stretched = isinstance(law, Weibull) and law.shape < 1
    return (
        law.tail_index < math.inf
        or stretched
        or isinstance(law, LogNormal)
        or any(map(is_heavy, parts))
    )


def growth(law: Distribution, theta: float) -> float | None:
    """E[exp(θX)] for θ >= 0, which may be infinite; None if the law cannot be twisted upwards."""
    if isinstance(law, Mixture | Sum):
        parts = [growth(part, theta) for part in law.components]
        known = [part for part in parts if part is not None]
        if len(known) < len(parts):
            return None
        if isinstance(law, Sum):
            return math.prod(known)
        return sum(p * part for p, part in zip(law.probabilities, known, strict=True) if p)
    if isinstance(law, Gamma | Erlang):
        limit = law.shape / law.mean
    elif (phases := law.phases()) is not None:
        limit = -np.linalg.eigvals(phases.generator).real.max()
    elif isinstance(law, Deterministic | Uniform | Triangular | Normal) or _atoms(law) is not None:
        limit = math.inf
    else:
        return None
    with np.errstate(all="ignore"):
        if (atoms := _atoms(law)) is not None:
            return float(atoms[1] @ np.exp(theta * atoms[0]))
        found = float(np.real(law.laplace(-theta))) if theta < limit else math.inf
    return found if found > 0 else math.inf


def _atoms(law: Distribution) -> tuple[np.ndarray, np.ndarray] | None:
    if isinstance(law, Discrete):
        values = np.array(law.values)
        return values, np.array(law.probabilities or np.ones(len(values)) / len(values))
    if isinstance(law, Empirical):
        return law.values * (law.mean / law.values.mean()), np.full(
            len(law.values), 1 / len(law.values)
        )
    return None


def twisted(law: Distribution, theta: float) -> Variates:
    """Variates of the law whose density is exp(θx) times this one's, but for a constant.

    Any law has a twist with θ < 0. One with θ > 0 needs a finite `growth`.
    """
    if isinstance(law, Deterministic):
        return lambda generator, count: np.full(count, law.mean)
    if isinstance(law, Gamma | Erlang) or law.memoryless:
        shape = 1 / law.squared_cv
        return lambda generator, count: (
            generator.standard_gamma(shape, count) / (shape / law.mean - theta)
        )
    if isinstance(law, Sum):
        parts = [twisted(part, theta) for part in law.components]
        return lambda generator, count: np.sum([part(generator, count) for part in parts], axis=0)
    if isinstance(law, Hyperexponential):
        branches = [Exponential(rate=rate) for rate in law.rates]
        return twisted(Mixture(components=branches, probabilities=law.probabilities), theta)
    if isinstance(law, Mixture):
        return _mixed(law, theta)
    if (atoms := _atoms(law)) is not None:
        values, bounds = (
            atoms[0],
            special.softmax(theta * atoms[0] + np.log(atoms[1] + 1e-300)).cumsum(),
        )
        return lambda generator, count: values[bounds[:-1].searchsorted(generator.random(count))]
    if isinstance(law, Normal) and theta > 0:
        given = law.model_dump()
        return _thinned(Normal(mean=given["mean"] + theta * given["sd"] ** 2, sd=given["sd"]), 0, 0)
    if (phases := law.phases()) is not None:
        shifted = phases.generator + theta * np.eye(len(phases.initial))
        worth = np.linalg.solve(-shifted, phases.exits)  # E[exp(θX)] from each phase
        initial = phases.initial * worth / (phases.initial @ worth)
        return _thinned(
            PhaseType(initial=initial, generator=shifted * worth / worth[:, None]), 0, 0
        )
    return _thinned(law, theta, getattr(law, "high" if theta > 0 else "low", 0))


def _transform(law: Distribution, theta: float) -> float:
    return (growth(law, theta) or 0.0) if theta > 0 else float(np.real(law.laplace(-theta)))


def _mixed(law: Mixture, theta: float) -> Variates:
    branches = [(p, part) for p, part in zip(law.probabilities, law.components, strict=True) if p]
    weights = np.array([p * _transform(part, theta) for p, part in branches])
    parts = [twisted(part, theta) for _, part in branches]

    def variates(generator: np.random.Generator, count: int) -> np.ndarray:
        chosen = (weights.cumsum()[:-1] / weights.sum()).searchsorted(generator.random(count))
        found = np.empty(count)
        for i, part in enumerate(parts):
            found[chosen == i] = part(generator, int((chosen == i).sum()))
        return found

    return variates


def _thinned(law: Distribution, theta: float, peak: float) -> Variates:
    """The law's own variates, each kept with the chance exp(θ(x - `peak`))."""

    def variates(generator: np.random.Generator, count: int) -> np.ndarray:
        kept, share = np.empty(0), 0.8
        while len(kept) < count:
            size = min(int((count - len(kept)) / share) + 64, 1 << 22)
            found = sample(law, size, int(generator.integers(1 << 62)))
            found = found[generator.random(size) <= np.exp(theta * (found - peak))]
            kept, share = np.append(kept, found), max(0.8 * len(found) / size, 1e-4)
        return kept[:count]

    return variates


class Remaining(NamedTuple):
    """What is left of a time that is under way at a random moment."""

    tail: Callable[[np.ndarray], np.ndarray]  # P(remaining > x)
    density: Callable[[np.ndarray], np.ndarray]
    variates: Variates


def remaining(law: Distribution) -> Remaining | None:
    """For the heavy laws that have it in closed form: a uniform share of a length-biased variate."""
    if law.mean == math.inf:
        return None
    if isinstance(law, Pareto):
        shape, scale = law.shape, law.scale
        return Remaining(
            lambda x: np.where(
                x < scale, 1 - x / law.mean, (scale / np.maximum(x, scale)) ** (shape - 1) / shape
            ),
            lambda x: (scale / np.maximum(x, scale)) ** shape / law.mean,
            lambda rng, n: (
                rng.random(n) * scale * np.exp(rng.standard_exponential(n) / (shape - 1))
            ),
        )
    if isinstance(law, LogNormal):

        def tail(x: np.ndarray) -> np.ndarray:
            score = (law.mu - np.log(np.maximum(x, 1e-300))) / law.sigma
            return special.ndtr(score + law.sigma) - x / law.mean * special.ndtr(score)

        return Remaining(
            tail,
            lambda x: special.ndtr((law.mu - np.log(np.maximum(x, 1e-300))) / law.sigma) / law.mean,
            lambda rng, n: rng.random(n) * rng.lognormal(law.mu + law.sigma**2, law.sigma, n),
        )
    if isinstance(law, Weibull):
        power = 1 / law.shape
        return Remaining(
            lambda x: special.gammaincc(power, (x / law.scale) ** law.shape),
            lambda x: np.exp(-((x / law.scale) ** law.shape)) / law.mean,
            lambda rng, n: rng.random(n) * law.scale * rng.standard_gamma(1 + power, n) ** power,
        )
    return None


def lundberg_root(arrival: Distribution, service: Distribution) -> float | None:
    """The θ > 0 with E[exp(θ(service - gap))] = 1, if there is one and the service can be twisted."""
    from scipy.optimize import brentq  # slow to import

    if service.mean >= arrival.mean or growth(service, 0) is None:
        return None

    def excess(theta: float) -> float:
        product = (growth(service, theta) or 0) * max(
            float(np.real(arrival.laplace(theta))), 1e-300
        )
        return min(math.log(product), 50) / theta

    low = high = (arrival.mean - service.mean) / min(
        arrival.variance + service.variance + 1e-300, 1e6 * arrival.mean**2
    )
    low = high = min(low, 1 / service.mean)
    for _ in range(60):
        if excess(low) >= 0:
            low /= 2
        elif excess(high) <= 0:
            high *= 2
            if high * arrival.mean > 600:  # hardly any service outlasts a gap
                return None
        else:
            return float(brentq(excess, low, high, xtol=1e-300, rtol=1e-14))
    return None
