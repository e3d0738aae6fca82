"""The idle-period estimator of the mean wait at one first-come, first-served server."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mcq.distributions import Distribution
from mcq.engine.protocol import Params
from mcq.metrics import Formula, Metric

IDENTITY = "idle-period identity"


def identity_params(
    arrival: Distribution, mean: float, variance: float, stay: float
) -> dict[str, float]:
    """The input moments that `with_identity` needs, for a service of this mean and variance.

    `stay` is the mean time that a customer spends at the station after its wait.
    """
    drift = arrival.mean - mean
    known = (arrival.variance + variance + drift * drift) / (2 * drift) if drift > 0 else math.nan
    return {"known_wait": known, "mean_stay": stay, "mean_interarrival": arrival.mean}


def with_identity(metrics: Mapping[str, Metric]) -> dict[str, Metric]:
    """Offer Marshall's identity for a kernel that observes the `idle` time of Lindley's recursion.

    With X = service - interarrival, E[W] = E[X²] / (2|E[X]|) - E[I²] / (2E[I]). The first term is
    known from the inputs, so only the idle times are simulated.
    """
    found = dict(metrics)
    for name, function in (("wait", _wait), ("response", _response), ("number", _number)):
        other = Formula(function, ("idle", ("idle", "idle")))
        found[name] = replace(found[name], alternative=(IDENTITY, other))
    return found


def _wait(params: Params, idle: np.ndarray, squared: np.ndarray) -> np.ndarray:
    return params["known_wait"] - squared / (2 * idle)


def _response(params: Params, idle: np.ndarray, squared: np.ndarray) -> np.ndarray:
    return _wait(params, idle, squared) + params["mean_stay"]


def _number(params: Params, idle: np.ndarray, squared: np.ndarray) -> np.ndarray:
    return _response(params, idle, squared) / params["mean_interarrival"]
