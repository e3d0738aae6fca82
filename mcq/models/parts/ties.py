"""When two events count as simultaneous, and when a load counts as 1."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.distributions import Distribution
from mcq.distributions.tabulated import has_atoms
from mcq.engine.protocol import Params
from mcq.models.base import SATURATED

_CONSTANT_SCV = 1e-14  # what rounding can leave of the scv of a constant


def rounding(times: Array) -> float:
    """The relative difference up to which such times are equal but for rounding."""
    return float(np.finfo(times.dtype).eps ** 0.66)


def tie_scale(service: Distribution, *others: Distribution) -> float:
    """The parameter `tie_scale`: the size of the times that can tie, or 0 if a law rules ties out."""
    return min(service.mean, 1e60) if all(map(has_atoms, (service, *others))) else 0.0


def tie_slack(params: Params) -> Array:
    """How far apart two times may be and still be one."""
    return params["tie_scale"] * rounding(params["tie_scale"])


def beyond(time: Array, slack: Array | float) -> Array:
    """`time` where it lies ahead by more than rounding, and otherwise zero."""
    return jnp.where(time > slack, time, 0)


def constant(law: Distribution) -> bool:
    return law.squared_cv < _CONSTANT_SCV


def overloaded(load: float, *laws: Distribution) -> bool:
    """Whether a queue grows without end. A load of 1 is borne only if all `laws` are constant."""
    return load * SATURATED > 1 if all(map(constant, laws)) else load >= SATURATED
