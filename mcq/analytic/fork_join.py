"""Fork-join queues with Poisson arrivals and exponential branches, all of which are needed.

Nelson and Tantawi, "Approximate analysis of fork/join synchronization in parallel queues".
"""

from mcq.analytic.queues import require_stable

__all__ = ["nelson_tantawi", "two_branches"]


def two_branches(arrival_rate: float, service_rate: float) -> float:
    """The exact mean response with two branches."""
    require_stable(load := arrival_rate / service_rate)
    return (12 - load) / 8 / (service_rate - arrival_rate)


def nelson_tantawi(arrival_rate: float, service_rate: float, branches: int) -> float:
    """An approximate mean response for two or more branches; they fitted it for up to 32."""
    growth = sum(1 / k for k in range(1, branches + 1)) / 1.5
    load = arrival_rate / service_rate
    return (growth + 4 / 11 * (1 - growth) * load) * two_branches(arrival_rate, service_rate)
