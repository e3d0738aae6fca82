"""Any law as a fine table of values, for formulas that need more than moments and a transform."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from mcq.distributions._atoms import Atoms
from mcq.distributions.base import Distribution
from mcq.distributions.composite import Hyperexponential, Mixture, Sum
from mcq.distributions.discrete import Bernoulli, Binomial, Discrete, Geometric, Poisson
from mcq.distributions.empirical import Empirical
from mcq.distributions.heavy import LogNormal, Pareto, Weibull
from mcq.distributions.light import Deterministic, Erlang, Exponential, Gamma, Uniform
from mcq.distributions.peaked import Normal, Triangular
from mcq.distributions.scipy_law import SciPyLaw

FINE, ROUGH = 1 << 16, 1 << 9  # cells; an expectation is then off by about 1e-7, and by 1e-3
_NEGLIGIBLE = 1e-18  # the probability that may lie beyond the cells, on either side
_ERROR_OF_MIDDLES = 1e-6
_OCTAVES = 45  # on either side of a typical value
_MOST_COUNTS = 10**6
_MOST_PHASES, _EXPONENTIALS = 32, 2048  # of a matrix; between them a spline is as good

Sides = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # P(X <= x) and P(X > x)


def has_atoms(law: Distribution) -> bool:
    """Whether it may take some value with a probability above zero."""
    if isinstance(law, Sum):
        return all(map(has_atoms, law.components))
    if isinstance(law, Mixture):
        return any(map(has_atoms, law.components))
    return not law.smooth and _sides(law) is None


def tabulate(law: Distribution, cells: int = FINE, edges: Sequence[float] = ()) -> Atoms | None:
    """The law itself if it is discrete, or else with each cell's probability at its middle.

    The cells grow geometrically, and none straddles one of `edges`. None if the law's
    distribution function is not known.
    """
    if (sides := _sides(law)) is not None:
        typical = law.scale if isinstance(law, Pareto) else law.mean
        if typical == math.inf:
            return None
        table = _in_cells(sides, typical, cells, edges)
        # Heavy traffic would magnify the error that the middles make in the mean.
        if abs((factor := law.mean / table.moment(1)) - 1) < _ERROR_OF_MIDDLES:
            return Atoms(table.values * factor, table.probabilities)
        return table
    match law:
        case Deterministic():
            return Atoms([law.mean])
        case Discrete():
            return Atoms(law.values, law.probabilities)
        case Empirical():
            own = law._data.atoms
            return Atoms(own.values * law._factor, own.probabilities)
        case Bernoulli() | Binomial() | Geometric() | Poisson():
            return _counts(law)
        case SciPyLaw():
            return law._tabulated.atoms
        case Mixture():
            parts = [tabulate(component, cells, edges) for component in law.components]
            known = [(p, part) for p, part in zip(law.probabilities, parts, strict=True) if part]
            if len(known) == len(parts):
                values = np.concatenate([part.values for _, part in known])
                return Atoms(values, np.concatenate([p * part.probabilities for p, part in known]))
        case Sum():
            *shifts, varying = sorted(law.components, key=lambda component: component.variance)
            shift = sum(component.mean for component in shifts)
            part = tabulate(varying, cells, [edge - shift for edge in edges])
            if part and not any(component.variance for component in shifts):
                return Atoms(part.values + shift, part.probabilities)
    return None


def order_at_zero(law: Distribution) -> float:
    """The k for which P(0 < X < x) falls as x**k near zero; E[X**-j] is infinite from j = k on."""
    small = np.array([1e-7, 1e-6]) * min(law.mean, 1e60)
    if isinstance(law, Mixture):
        return min(map(order_at_zero, law.components))
    if isinstance(law, Sum):
        return sum(order_at_zero(component) for component in law.components if component.mean)
    if (sides := _sides(law)) is not None:
        less, more = sides(small)[0]
    elif law.smooth:
        less, more = law.laplace(1 / small).real
    else:
        return math.inf
    return round(math.log10(more / less), 3) if less > 0 else math.inf


def _sides(law: Distribution) -> Sides | None:
    def of_hazard(hazard: Callable[[np.ndarray], np.ndarray]) -> Sides:
        return lambda x: (-np.expm1(-hazard(x)), np.exp(-hazard(x)))

    match law:
        case Exponential():
            return of_hazard(lambda x: x / law.mean)
        case Weibull():
            return of_hazard(lambda x: (x / law.scale) ** law.shape)
        case Pareto():
            return of_hazard(lambda x: law.shape * np.log(x / law.scale).clip(0))
        case Erlang() | Gamma():
            shape, rate = law.shape, law.shape / law.mean
            return lambda x: (special.gammainc(shape, rate * x), special.gammaincc(shape, rate * x))
        case LogNormal():
            sigma = math.sqrt(math.log1p(law.squared_cv))

            def both(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                z = np.log(x / law.mean) / sigma + sigma / 2
                return special.ndtr(z), special.ndtr(-z)

            return both
        case Uniform() if law.low < law.high:
            width = law.high - law.low
            return lambda x: (
                ((x - law.low) / width).clip(0, 1),
                ((law.high - x) / width).clip(0, 1),
            )
        case Hyperexponential():
            chances, rates = np.array(law.probabilities), np.array(law.rates)[:, None]
            return lambda x: (chances @ -np.expm1(-rates * x), chances @ np.exp(-rates * x))
        case Normal():
            centre, spread = law._uncut
            cut, kept = special.ndtr(-centre / spread), special.ndtr(centre / spread)
            return lambda x: (
                (special.ndtr((x - centre) / spread) - cut) / kept,
                special.ndtr((centre - x) / spread) / kept,
            )
        case Triangular():
            return partial(_triangular_sides, law)
        case SciPyLaw() if not hasattr(law.frozen, "pmf"):
            return lambda x: (law.frozen.cdf(x), law.frozen.sf(x))
    phases = None if isinstance(law, Mixture) else law.phases()
    if phases is not None and len(phases.initial) <= _MOST_PHASES:
        return partial(_phase_type_sides, phases.initial, phases.generator)
    return None


def _triangular_sides(law: Triangular, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, width = x.clip(law.low, law.high), law.high - law.low
    below = (x - law.low) ** 2 / (width * (law.mode - law.low) or 1)
    above = (law.high - x) ** 2 / (width * (law.high - law.mode) or 1)
    rising = (x < law.mode) | (law.mode == law.high)
    return np.where(rising, below, 1 - above), np.where(rising, 1 - below, above)


def _phase_type_sides(
    initial: np.ndarray, generator: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.interpolate import CubicSpline  # slow to import
    from scipy.linalg import expm

    knots = np.geomspace(x[0], x[-1], _EXPONENTIALS) if len(x) > _EXPONENTIALS else x
    absorbing = np.pad(np.column_stack([generator, -generator.sum(1)]), [(0, 1), (0, 0)])
    laws = np.append(initial, 0) @ expm(knots[:, None, None] * absorbing)
    sides = np.column_stack([laws[:, -1], laws[:, :-1].sum(1)])
    below, above = (sides if knots is x else CubicSpline(np.log(knots), sides)(np.log(x))).T
    return below, above


def _in_cells(sides: Sides, typical: float, cells: int, edges: Sequence[float]) -> Atoms:
    low, high = typical / 2.0**_OCTAVES, typical * 2.0**_OCTAVES
    with np.errstate(over="ignore", under="ignore"):
        for _ in range(3):  # close in on where the probability lies
            x = np.geomspace(low, high, 128)
            below, above = sides(x)
            low = x[max(int((below < _NEGLIGIBLE).sum()) - 1, 0)]
            high = x[min(int((above > _NEGLIGIBLE).sum()), len(x) - 1)]
        x = np.union1d(np.geomspace(low, high, cells), [e for e in edges if low < e < high])
        below, above = sides(x)
    chances = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above)).clip(0)
    values = np.concatenate([x[:1], (x[:-1] + x[1:]) / 2, x[-1:]])
    return Atoms(values, np.concatenate([below[:1], chances, above[-1:]]))


def _counts(law: Bernoulli | Binomial | Geometric | Poisson) -> Atoms | None:
    mean, reach = law.mean / law.scale, 45 * (math.sqrt(law.variance) / law.scale + 1)
    if reach > _MOST_COUNTS:
        return None
    n = np.arange(max(math.floor(mean - reach), 0), math.ceil(mean + reach))
    if isinstance(law, Poisson):
        logs = special.xlogy(n, mean) - special.gammaln(n + 1)
    elif isinstance(law, Geometric):
        n = n[n >= law.start]
        logs = special.xlog1py(n - law.start, -law.p)
    else:
        n = n[n <= law.trials]
        logs = special.xlogy(n, law.p) + special.xlog1py(law.trials - n, -law.p)
        logs -= special.gammaln(n + 1) + special.gammaln(law.trials - n + 1)
    return Atoms(n * law.scale, special.softmax(logs))
