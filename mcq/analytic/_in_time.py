"""The law of a finite chain in continuous time, by Jensen's uniformisation."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse, special


def laws_at(
    rates: sparse.csr_array, law: np.ndarray, times: Sequence[float]
) -> Iterator[np.ndarray]:
    """From `law` at time zero. `rates` has an empty diagonal, and `times` ascend."""
    leaving = rates.sum(axis=1)
    fastest = leaving.max()
    jump = ((rates.T + sparse.diags_array(fastest - leaving)) / fastest).tocsr()
    for mean in np.diff([0.0, *times]) * fastest:
        counts = np.arange(int(mean + 8 * math.sqrt(mean)) + 16)
        weights = special.softmax(special.xlogy(counts, mean) - special.gammaln(counts + 1))
        term, law = law, np.zeros(len(law))
        for weight in weights:
            law += weight * term
            term = jump @ term
        yield law
