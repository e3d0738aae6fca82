"""A model that runs by itself with an `arrival`, and is a station of another model without."""

from pydantic import Field

from mcq.distributions import Distribution
from mcq.distributions.base import Arrivals
from mcq.errors import InputError
from mcq.models.base import Model


class Fed(Model):
    arrival: Arrivals | None = Field(
        default=None, description="law or process of the time between arrivals"
    )

    def check_complete(self) -> None:
        if self.arrival is None:
            raise InputError("is missing; add the law of the time between arrivals.", "arrival")

    @property
    def _arrival(self) -> Distribution:
        self.check_complete()
        assert self.arrival is not None
        return self.arrival
