"""Two-moment approximations for G/G/c. `load` is per server; each wait is a mean."""

import math

from mcq.analytic.queues import erlang_c, require_stable

__all__ = ["allen_cunneen", "departure_scv", "kingman", "kraemer_langenbach_belz"]


def kingman(load: float, mean_service: float, arrival_scv: float, service_scv: float) -> float:
    """Kingman's heavy-traffic wait for one server."""
    return allen_cunneen(load, mean_service, arrival_scv, service_scv, 1)


def kraemer_langenbach_belz(
    load: float, mean_service: float, arrival_scv: float, service_scv: float
) -> float:
    """Kingman's wait, with Krämer and Langenbach-Belz's correction for lighter loads."""
    wait = kingman(load, mean_service, arrival_scv, service_scv)
    if wait == 0:
        return wait
    if arrival_scv <= 1:
        exponent = 2 * (1 - arrival_scv) ** 2 / (3 * load * (arrival_scv + service_scv))
    else:
        exponent = (arrival_scv - 1) / (arrival_scv + 4 * service_scv)
    return wait * math.exp(-(1 - load) * exponent)


def allen_cunneen(
    load: float, mean_service: float, arrival_scv: float, service_scv: float, servers: int
) -> float:
    """The M/M/c wait, scaled by the mean of the two scvs."""
    require_stable(load)
    markovian = erlang_c(servers, load * servers) * mean_service / (servers * (1 - load))
    return markovian * (arrival_scv + service_scv) / 2


def departure_scv(load: float, arrival_scv: float, service_scv: float, servers: int = 1) -> float:
    """The scv of the times between departures, from Whitt, "The queueing network analyzer"."""
    return 1 + (1 - load**2) * (arrival_scv - 1) + load**2 * (service_scv - 1) / math.sqrt(servers)
