"""How long a station takes to forget its start."""

import math

from mcq.distributions import Distribution

_MANY_SERVERS = 32


def station_relaxation(
    interarrival: float,
    arrival_scv: float,
    service: Distribution,
    servers: float,
    capacity: int | None,
    warm: bool = False,
) -> float:
    """The customers it takes a station to forget its start, from its diffusion limit.

    To that come the customers who arrive during one of the long services. After a `warm` start,
    those need not build up, and only the memory of an ordinary one counts.
    """
    offered = service.mean / interarrival
    load = offered / servers
    variability = min(arrival_scv + service.squared_cv, 200)
    variability *= variability > 1e-14  # what rounding leaves of two constants
    slack = abs(1 - load)
    rate = slack**2 / (2 * variability) if variability else math.inf
    filling = 0.0
    if capacity is not None:
        room = capacity - servers + 1
        rate = rate / max(load, 1) ** 2 + math.pi**2 * variability / (2 * room**2)
        filling = capacity * load / (max(slack, 1 / room) if load > 1 else math.inf)
        slack = max(slack, 1 / room)
    long_service = service.mean * 100
    if service.tail_index > 3:
        long_service = min(service.moment(3) / service.moment(2), long_service)
    if warm:
        long_service = min(service.moment(2) / service.mean, long_service)
    if servers > _MANY_SERVERS:  # a long service then holds up one of many spare servers
        slack = min(slack * servers, 1)
    return (
        1 / max(rate, 1e-30)
        + filling
        + long_service / interarrival / min(max(slack, 1e-3 * (not variability), 1e-15), 1)
        + min(servers, offered)
    )
