"""A station of a network."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from mcq.analytic import networks
from mcq.distributions import Law
from mcq.distributions.base import Arrivals
from mcq.errors import InputError
from mcq.schema.spec import Capacity, CountOrInf, Number, Spec


class Station(Spec):
    """Identical servers with one queue, first come first served."""

    service: Law = Field(description="law of a service time")
    servers: CountOrInf = Field(default=1, description="number of servers; inf is a pure delay")
    speeds: tuple[Annotated[Number, Field(ge=1e-9, le=1e9)], ...] = Field(
        default=(1.0,),
        min_length=1,
        max_length=10_000,
        description="each server's speed with 1, 2, ... present; the last holds for any more",
    )
    arrival: Arrivals | None = Field(
        default=None, description="law or process of the time between arrivals from outside"
    )
    capacity: Capacity = Field(
        default=None,
        exclude_if=lambda capacity: capacity is None,
        description="room, those in service included; whoever finds it full is lost",
    )

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.capacity is not None and self.capacity < self.servers:
            raise InputError(
                f"{self.capacity} is below servers ({self.servers:g}). It counts those in "
                "service too; raise it, or leave it out.",
                "capacity",
            )
        return self

    @property
    def node(self) -> networks.Node:
        return networks.Node(self.service.mean, self.servers, self.speeds)
