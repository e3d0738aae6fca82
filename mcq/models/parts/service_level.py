"""The shares of arrivals that give up, and that are answered in time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcq.schema.settings import Settings
from mcq.stats.gauges import Exceeding, total
from mcq.stats.metric import Metric, Ratio, Sums, pooled_ratio


@dataclass(frozen=True)
class ServiceLevel(Metric):
    """Of those who `arrived`, the share who are `admitted` to service with a `wait` within each threshold."""

    thresholds: tuple[float, ...]

    @property
    def gauges(self) -> tuple[Any, ...]:
        return Exceeding("wait", self.thresholds), total("admitted"), total("arrived")

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return {"threshold": self.thresholds}

    @property
    def monitor(self) -> Ratio:
        return Ratio("wait", "admitted")

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        late, served, arrived = (sums[gauge] for gauge in self.gauges)
        return pooled_ratio(served[..., None, :, :] - late, arrived[..., None, :, :])


def service_metrics(
    settings: Settings, impatient: bool, dims: tuple[str, ...] = ()
) -> dict[str, Metric]:
    """From the observations `arrived`, `admitted`, `abandoned` and `wait`."""
    share: dict[str, Any] = {"dims": dims, "bounds": (0, 1)}
    return {
        "abandonment": Ratio(
            "abandoned", "arrived", about="share of arrivals who give up", rare=impatient, **share
        ),
        "service_level": ServiceLevel(
            settings.thresholds,
            about="share of arrivals whose service starts within each threshold",
            rare=True,
            **share,
        ),
    }
