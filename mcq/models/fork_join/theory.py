"""Which theory applies to a fork-join queue."""

from collections.abc import Iterator

from mcq.analytic import fork_join
from mcq.models.base import Theory, approx, exact
from mcq.models.parts.ties import constant
from mcq.models.queue.plain import Plain
from mcq.schema.settings import Settings


def steady(
    branch: Plain, branches: int, needed: int, settings: Settings, wanted: frozenset[str]
) -> Iterator[Theory | str]:
    """`branch` is one branch by itself: a queue with one server."""
    arrival, service = branch.arrival, branch.service
    alike = branches == 1 or constant(service)  # all branches then do the same
    for found in branch.theory(settings, (wanted if alike else frozenset()) | {"response"}):
        if isinstance(found, Theory) and found.metric == "response":
            yield found._replace(metric="branch_response")
        if alike:
            yield found
    rate, speed = 1 / arrival.mean, 1 / service.mean
    yield exact("throughput", rate, "flow balance")
    yield exact("utilization", branch.offered, "flow balance")
    if alike or not (arrival.memoryless and service.memoryless):
        return
    if branches == 2:
        # The earlier and the later of two tasks add up to two ordinary responses.
        later = fork_join.two_branches(rate, speed)
        mean = later if needed == 2 else 2 / (speed - rate) - later
        response = exact("response", mean, "two exponential branches")
    elif needed == branches:
        mean = fork_join.nelson_tantawi(rate, speed, branches)
        response = approx("response", mean, "Nelson and Tantawi")
    else:
        return
    yield response
    yield response._replace(metric="number", value=rate * mean)
