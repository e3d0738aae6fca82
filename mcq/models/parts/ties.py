"""When two events count as simultaneous."""

import numpy as np
from jax import Array


def rounding(times: Array) -> float:
    """The relative difference up to which such times are equal but for rounding."""
    return float(np.finfo(times.dtype).eps ** 0.66)
