"""An open network of stations with Markovian routing."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import model_validator

from mcq.errors import InputError
from mcq.metrics import Metric, Ratio, number_metrics
from mcq.models.base import SATURATED, Infinite, Setup, Theory
from mcq.models.parts.network import theory as network_theory
from mcq.models.parts.network.kernel import NetworkKernel
from mcq.models.parts.network.model import MAX_FOLLOWED, MAX_PLACES, Network, Station, solve_traffic
from mcq.models.parts.network.routing import check_rows, check_way_out, with_exits
from mcq.models.parts.tails import queueing_tails
from mcq.schema.settings import Settings
from mcq.schema.spec import TableLike


class OpenNetwork(Network):
    """Customers enter, are routed among stations with feedback, and leave."""

    kind: ClassVar[str] = "open_network"
    default_metrics = (
        "network_response",
        "network_number",
        "wait",
        "response",
        "number",
        "utilization",
        "throughput",
    )

    if TYPE_CHECKING:

        def __init__(
            self, *, stations: Sequence[Station | TableLike], routing: ArrayLike
        ) -> None: ...

    @model_validator(mode="after")
    def _is_open(self) -> Self:
        check_rows(self.routing, len(self.stations), closed=False)
        if not self._entries:
            raise InputError(
                "none has an `arrival`; add one where customers enter, or use closed_network.",
                "stations",
            )
        check_way_out(self.routing)
        return self

    @property
    def flows(self) -> np.ndarray:
        """The solution of the traffic equations: visits to each station per unit time."""
        return self._flows().copy()

    @property
    def _arrival_rates(self) -> tuple[float, ...]:
        return tuple(0.0 if s.arrival is None else 1 / s.arrival.mean for s in self.stations)

    def _flows(self) -> np.ndarray:
        return solve_traffic(self.routing, self._arrival_rates)

    def _offered(self) -> list[float]:
        """The servers that each station needs when it is crowded."""
        return [
            flow and min(flow * station.service.mean / station.speeds[-1], 1e18)
            for flow, station in zip(self._flows().tolist(), self.stations, strict=True)
        ]

    def _loads(self) -> list[float]:
        return [a / s.servers for a, s in zip(self._offered(), self.stations, strict=True)]

    def _most_in_service(self, setup: Setup) -> list[float]:
        initial, scv = setup.initial_counts(len(self.stations)), self._burstiness()
        return [
            min(station.servers, setup.room * (sum(initial) + a + 8 * math.sqrt(a * scv) + 8))
            for a, station in zip(self._offered(), self.stations, strict=True)
        ]

    def _most_present(self, setup: Setup) -> float:
        queues = [load / max(1 - load, 1e-6) for load in self._loads()]
        busy = sum(self._offered())
        queued = (sum(queues) + 16 * max(queues)) * (1 + self._burstiness()) / 2
        return setup.room * (busy + 6 * math.sqrt(busy) + queued + 8)

    def kernel(self, setup: Setup) -> NetworkKernel:
        """Refuses at once what is certain to overflow the largest buffers."""
        initial = setup.initial_counts(len(self.stations))
        busy = [
            min(station.servers, max(offered, first))
            for station, offered, first in zip(self.stations, self._offered(), initial, strict=True)
        ]
        if max(busy) > MAX_PLACES and self._needs_clocks(setup) and not super().instability():
            raise InputError(
                f"has about {max(busy):.0f} in service, over the limit of {MAX_PLACES}; "
                "lower that, or make every law exponential and ask for means.",
                f"stations[{busy.index(max(busy))}]",
            )
        if sum(busy) > MAX_FOLLOWED and self._follows(setup) and not self.instability():
            raise InputError(
                f"hold about {sum(busy):.0f} customers, over the limit of {MAX_FOLLOWED} for "
                "quantiles and tails; lower that, or ask for means.",
                "stations",
            )
        return super().kernel(setup)

    def params(self, setup: Setup) -> Mapping[str, Any]:
        return self._params(setup.initial_counts(len(self.stations)))

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        return self._metrics(
            settings,
            "network_response",
            "time from entering to leaving",
            **number_metrics(
                settings, "present", name="network_number", about="customers in the network"
            ),
            network_throughput=Ratio(
                "passed", "time", about="customers leaving per unit time", reduce=False
            ),
        )

    def instability(self) -> str | None:
        if reason := super().instability():
            return reason
        loads = self._loads()
        steady = all(law.variance == 0 for law in self._laws) and max(loads) <= 1
        if steady and np.isin(self.routing, (0, 1)).all():
            return None
        over = [
            f"station {i} has load {load:.6g}" for i, load in enumerate(loads) if load >= SATURATED
        ]
        remedy = "bring each load below 1, with more or faster servers or less traffic"
        return f"{', '.join(over)}; {remedy}" if over else None

    def relaxation(self) -> float:
        flows = self._flows()
        return self._settling_time(flows, with_exits(self.routing)[:, :-1], None) * flows.sum()

    def pace(self) -> float:
        completions = self._flows().sum()
        return completions / (completions + sum(self._arrival_rates)) if completions else 0.5

    def step_time(self) -> float:
        served = np.minimum(self._flows(), [node.top_rate for node in self.nodes]).sum()
        return 1 / (served + sum(self._arrival_rates) or 1.0)

    def levels(self) -> int:
        busy = min(sum(map(min, self._offered(), (s.servers for s in self.stations))), 20_000)
        return 64 * math.ceil((busy + 6 * math.sqrt(busy) + 1) / 64)

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        waits = [
            (station.servers - math.floor(offered)) * (station.service.tail_index - 1)
            for offered, station in zip(self._offered(), self.stations, strict=True)
            if offered
        ]
        plain = {name: name.removeprefix("network_") for name in wanted}
        index = min(law.tail_index for law in self._laws)
        found = queueing_tails(plain.values(), index, min(waits, default=math.inf))
        return {name: found[short] for name, short in plain.items() if short in found}

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        return network_theory.open_network(
            self.stations, self.routing, self._flows(), sum(self._arrival_rates), settings, wanted
        )
