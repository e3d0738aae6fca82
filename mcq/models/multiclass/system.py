"""The parameters of a station with several classes, and which classes have a steady state."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from mcq.distributions import Distribution, Gamma, Law, Mixture
from mcq.distributions.base import Arrivals, LawOrZero
from mcq.distributions.process import dispersion_of
from mcq.errors import InputError
from mcq.models.base import SATURATED, Model
from mcq.models.parts.shifts import CountOrShifts, Shifts
from mcq.models.parts.ties import overloaded
from mcq.models.queue.model import MAX_PLACES, Queue
from mcq.schema.spec import Capacity, Number, Spec

MAX_CLASSES = 32
_GUESSED_LOAD = 0.98  # what a run is planned for where abandonment may or may not leave room


class CustomerClass(Spec):
    """One class of customers. They are served in order of arrival."""

    arrival: Arrivals = Field(description="law or process of the time between arrivals")
    service: Law = Field(description="law of a service time")
    patience: LawOrZero | None = Field(
        default=None, description="law of the time that a customer waits before it gives up"
    )
    priority: Number | None = Field(
        default=None, description="lower is served first; by default its place in the list, from 0"
    )


class PrioritySystem(Model):
    """The classes and the servers, and what follows from them."""

    classes: Annotated[tuple[CustomerClass, ...], Field(min_length=1, max_length=MAX_CLASSES)] = (
        Field(
            description="tables of `arrival`, `service` and, if wanted, `patience` and `priority`"
        )
    )
    servers: CountOrShifts = Field(
        default=1, description="number of servers, or shifts: { counts = [...], durations = ... }"
    )
    preemptive: bool = Field(
        default=False,
        description="whether a higher class interrupts a service, which resumes later",
    )
    capacity: Capacity = Field(
        default=None, description="room for all classes together, those in service included"
    )

    @model_validator(mode="after")
    def _fits(self) -> Self:
        most = self.most_servers
        for name, count in (("servers", most), ("capacity", self.capacity or 0)):
            if count > MAX_PLACES:
                raise InputError(f"{count:g} is over the limit of {MAX_PLACES}; lower it.", name)
        if self.capacity is not None and self.capacity < most:
            raise InputError(
                f"{self.capacity} is below servers ({most:g}). It counts those in service too; "
                "raise it, or leave it out.",
                "capacity",
            )
        if self.preemptive and self.shifts:
            raise InputError("does not combine with shifts; remove one of them.", "preemptive")
        if self.shifts and self.has_means:
            self.alike()  # refuses shifts that are far too short
        return self

    @property
    def shifts(self) -> Shifts | None:
        return self.servers if isinstance(self.servers, Shifts) else None

    @property
    def mean_servers(self) -> float:
        return self.servers.mean if isinstance(self.servers, Shifts) else self.servers

    @property
    def most_servers(self) -> float:
        return max(self.servers.counts) if isinstance(self.servers, Shifts) else self.servers

    @property
    def laws(self) -> list[Distribution]:
        return [law for c in self.classes for law in (c.arrival, c.service, c.patience) if law]

    @property
    def has_means(self) -> bool:
        return all(max(c.arrival.mean, c.service.mean) < math.inf for c in self.classes)

    @property
    def ranks(self) -> np.ndarray:
        """The priorities as 0, 1, ..., with equals alike."""
        given = [i if c.priority is None else c.priority for i, c in enumerate(self.classes)]
        return np.unique(given, return_inverse=True)[1]

    @property
    def rates(self) -> np.ndarray:
        return np.array([1 / each.arrival.mean for each in self.classes])

    @property
    def loads(self) -> np.ndarray:
        """What each class asks of a server."""
        return np.array([c.service.mean / c.arrival.mean for c in self.classes]) / self.mean_servers

    @property
    def patient(self) -> np.ndarray:
        """Which classes never give up."""
        return np.array([each.patience is None for each in self.classes])

    def load_ahead(self, surely: bool) -> np.ndarray:
        """For each class, the load that is served no later than it if its queue is long.

        Higher classes that give up count in full, or not at all if it is to be `surely` so.
        """
        ranks = self.ranks
        counted = (ranks <= ranks[:, None]) & self.patient
        if not surely:
            counted |= ranks < ranks[:, None]
        return np.where(counted, self.loads, 0).sum(1)

    def _overloaded(self, surely: bool) -> np.ndarray:
        full = np.array([overloaded(load, *self.laws) for load in self.load_ahead(surely)])
        return full & (self.capacity is None)

    @property
    def starved(self) -> np.ndarray:
        """Which classes have no steady state: in the long run they wait for ever, or all give up."""
        return self._overloaded(surely=True)

    @property
    def at_risk(self) -> np.ndarray:
        """Which classes have a steady state only if enough of a higher class give up."""
        return self._overloaded(surely=False) & self.patient & ~self.starved

    def alike(self) -> Queue:
        """A stable queue of one class that is about as slow to settle. It only sizes a run."""
        shares, load = self.rates / self.rates.sum(), self.loads.sum()
        service = Mixture(components=[c.service for c in self.classes], probabilities=shares)
        patience, steady = None, ~self.starved
        if not self.patient[steady].any() and steady.any():
            patiences = (c.patience for c in self.classes if c.patience is not None)
            patience = max(patiences, key=lambda law: law.mean)
        elif self.capacity is None and load >= SATURATED:
            needed = self.load_ahead(surely=False)[steady & self.patient].max(initial=0.5)
            load = needed if needed < SATURATED else _GUESSED_LOAD
        scv = shares @ [min(dispersion_of(each.arrival), 100) for each in self.classes]
        arrival = Gamma(mean=service.mean / load / self.mean_servers, scv=max(scv, 0.01))
        return Queue(
            arrival=arrival,
            service=service,
            servers=self.servers,
            capacity=self.capacity,
            patience=patience,
        )
