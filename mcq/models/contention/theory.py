"""The theory of contending queues. `access` has p(1) to p(N), and `arrival` is a chance a slot."""

from collections.abc import Iterator, Sequence
from typing import Any

from mcq.analytic import contention
from mcq.models.base import Setup, Theory, approx, exact
from mcq.models.parts.occupancy import law_theory, to_levels
from mcq.schema.settings import Settings

_CHAIN = "the chain on the number of queues at each length"
_TAGGED = "Apostolopoulos' tagged-queue iteration"
_MEASURES = frozenset((*contention.Measures._fields, "utilization"))


def unbounded(access: Sequence[float], arrival: float) -> Iterator[Theory]:
    for name, value in contention.unbounded(access, arrival).items():
        yield exact(name, value, "the balance of jobs")


def bounded(
    access: Sequence[float],
    capacity: int,
    arrival: float,
    settings: Settings,
    wanted: frozenset[str],
) -> Iterator[Theory | str]:
    if not wanted & _MEASURES:
        return
    solvers: Any = (exact, contention.exact, _CHAIN), (approx, contention.tagged_queue, _TAGGED)
    for label, solve, method in solvers:
        try:
            measures = solve(access, capacity, arrival)
        except ArithmeticError as error:
            yield f"there are no `*_{label.__name__}` values: {error}"
            continue
        values = {**measures._asdict(), "utilization": measures.throughput}
        values["number_pmf"] = to_levels(measures.number_pmf, settings)
        yield from (label(*entry, method) for entry in values.items())


def transient(
    access: Sequence[float], capacity: int, arrival: float, settings: Settings
) -> Iterator[Theory]:
    start = Setup(None, initial=settings.initial).initial_counts(len(access))
    law = contention.transient(access, capacity, arrival, start, settings.times or ())
    yield from law_theory("number", law, settings, _CHAIN)
    yield exact("active", len(access) * law[:, 1:].sum(axis=1), _CHAIN)
