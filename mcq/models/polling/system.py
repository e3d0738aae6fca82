"""The parameters of a polling system, which its theory and its time scales read."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mcq.distributions import Deterministic, Law
from mcq.distributions.base import Arrivals, LawOrZero
from mcq.errors import InputError
from mcq.models.base import Model
from mcq.schema.spec import Count, Probability, Spec

MAX_QUEUES = 1000


class PolledQueue(Spec):
    """One queue of a polling system. Its customers are served in order of arrival."""

    arrival: Arrivals = Field(description="law or process of the time between arrivals")
    service: Law = Field(description="law of a service time")
    switchover: LawOrZero = Field(
        default_factory=lambda: Deterministic(mean=0),
        description="law of the walk from this queue to the next; zero if left out",
    )
    discipline: Literal["exhaustive", "gated", "limited", "bernoulli"] = Field(
        default="exhaustive", description="when a visit ends"
    )
    limit: Annotated[Count, Field(le=10**9)] | None = Field(
        default=None, description="most services in a visit, if limited"
    )
    p: Probability | None = Field(
        default=None, description="chance that a visit goes on after a service, if bernoulli"
    )

    @model_validator(mode="after")
    def _suits_discipline(self) -> Self:
        for name, owner in (("limit", "limited"), ("p", "bernoulli")):
            value = getattr(self, name)
            if value is None and self.discipline == owner:
                raise InputError(f"is missing; the discipline {owner!r} needs it.", name)
            if value is not None and self.discipline != owner:
                raise InputError(
                    f"{value} has no meaning for the discipline {self.discipline!r}; remove it, "
                    f"or set the discipline to {owner!r}.",
                    name,
                )
        return self

    @property
    def rate(self) -> float:
        return 1 / self.arrival.mean

    @property
    def load(self) -> float:
        return self.service.mean / self.arrival.mean

    @property
    def most_per_visit(self) -> float:
        """The mean number of services in a visit to a queue that never runs out."""
        if self.p is not None and self.p < 1:
            return 1 / (1 - self.p)
        return self.limit or math.inf


class PollingSystem(Model):
    """The queues, and the totals that follow from them."""

    queues: Annotated[tuple[PolledQueue, ...], Field(min_length=1, max_length=MAX_QUEUES)] = Field(
        description="in the order of the visits; each has arrival, service, switchover and "
        "discipline: exhaustive, gated, limited (with limit) or bernoulli (with p)"
    )

    @property
    def rate(self) -> float:
        """Arrivals per unit time, all queues together."""
        return sum(queue.rate for queue in self.queues)

    @property
    def load(self) -> float:
        return sum(queue.load for queue in self.queues)

    @property
    def clockwork(self) -> bool:
        """Whether times are constant and switching takes none, so that a load of 1 is stable."""
        constant = all(q.arrival.variance == q.service.variance == 0 for q in self.queues)
        return constant and self.lap == 0 and not any(q.arrival.is_process for q in self.queues)

    @property
    def lap(self) -> float:
        """The mean time of a cycle in which nobody is served."""
        return sum(queue.switchover.mean for queue in self.queues)
