"""What the formulas read from a station. `Queue` and `Rendezvous` fit, unknown to this layer."""

from typing import TYPE_CHECKING, Protocol, runtime_checkable

if TYPE_CHECKING:  # the formulas load without JAX
    from mcq.distributions import Distribution


class Station(Protocol):
    @property
    def service(self) -> "Distribution": ...
    @property
    def servers(self) -> float: ...
    @property
    def capacity(self) -> int | None: ...


@runtime_checkable
class RendezvousStation(Station, Protocol):
    @property
    def phase1(self) -> "Distribution": ...
    @property
    def phase2(self) -> "Distribution": ...
    @property
    def phase2_probability(self) -> float: ...
    @property
    def vacation(self) -> "Distribution | None": ...
