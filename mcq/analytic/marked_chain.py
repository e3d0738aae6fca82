"""The process of the marked moves of a large banded chain, such as the departures of a queue."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mcq.analytic.inversion import invert_laplace

__all__ = ["MarkedChain"]


class MarkedChain:
    """`plain` + `marked` is the generator, and `law` its stationary law.

    A gap is the time between two marked moves.
    """

    def __init__(self, plain: sparse.csr_array, marked: sparse.csr_array, law: np.ndarray) -> None:
        self._plain, self._marked, self._law = plain, marked, law
        self._rates = marked.sum(1)
        self.rate = float(law @ self._rates)
        self._after = law @ marked / self.rate

    def gap_transform(self, s: np.ndarray) -> np.ndarray:
        """E[exp(-s gap)]."""
        return self._resolvent(self._plain, self._rates)(s)

    def autocorrelation(self, lags: int) -> np.ndarray:
        """The correlation of the gaps at the lags 1 to `lags`."""
        from scipy.sparse.linalg import splu  # slow to import

        until_marked = splu(-self._plain.tocsc(), permc_spec="NATURAL").solve
        means = until_marked(np.ones(len(self._law)))
        variance = 2 * self._after @ until_marked(means) - self.rate**-2
        excess, found = means - 1 / self.rate, np.empty(lags)
        for lag in range(lags):
            excess = until_marked(self._marked @ excess)
            found[lag] = self._law @ excess / self.rate  # the time to the next, weighted by a gap
        return found / variance

    def dispersion(self, times: ArrayLike) -> np.ndarray:
        """The variance of the count in a window of each of these lengths, over its mean."""
        excess = self._resolvent(self._plain + self._marked, self._rates - self.rate)
        return 1 + 2 * invert_laplace(lambda s: excess(s) / s**2, times) / np.asarray(times)

    def dispersion_limit(self) -> float:
        from scipy.sparse.linalg import spsolve  # slow to import

        # Poisson's equation fixes its solution up to a constant: hold the likeliest state at zero.
        free = np.arange(len(self._law)) != self._law.argmax()
        generator = (self._plain + self._marked)[free][:, free]
        deviation = spsolve(-generator.tocsc(), (self._rates - self.rate)[free])
        return float(1 + 2 * (self._after - self._law)[free] @ np.atleast_1d(deviation))

    def _resolvent(
        self, generator: sparse.csr_array, values: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The transform, from just after a marked move, of the mean of `values` at each time."""
        from scipy.linalg import solve_banded  # slow to import

        entries = generator.tocoo()
        below, above = (int((side * (entries.row - entries.col)).max()) for side in (1, -1))
        bands = np.zeros((below + above + 1, len(values)))
        bands[above + entries.row - entries.col, entries.col] = -entries.data
        diagonal = (np.arange(len(bands)) == above)[:, None]

        def at(s: complex) -> complex:
            return self._after @ solve_banded(
                (below, above), bands + s * diagonal, values, check_finite=False
            )

        return np.vectorize(at, otypes=[complex])
