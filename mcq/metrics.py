"""The metrics that a model builds from its kernel's observations.

The families here give the shared metrics one name and one meaning in every model.
"""

from mcq.schema.settings import Settings
from mcq.stats.departures import departure_metrics
from mcq.stats.distribution import Pmf
from mcq.stats.metric import Formula, Metric, Ratio, Tail, TimeAverage, scv
from mcq.stats.quantiles import Quantiles

__all__ = [
    "Formula",
    "Metric",
    "Pmf",
    "Quantiles",
    "Ratio",
    "Tail",
    "TimeAverage",
    "delay_metrics",
    "departure_metrics",
    "number_metrics",
    "scv",
]

DEFAULT_LEVELS = 64
_DELAYS = {
    "wait": "time from arrival to the start of service",
    "response": "time from arrival to departure",
}


def delay_metrics(
    settings: Settings, name: str, per: str | None, dims: tuple[str, ...] = (), about: str = ""
) -> dict[str, Metric]:
    """The mean, quantiles and tail of the observation `name`, which is zero where `per` is."""
    about = about or _DELAYS[name]
    return {
        name: Ratio(name, per, about=f"mean {about}", dims=dims),
        f"{name}_quantile": Quantiles(
            name, per, settings.quantiles, about=f"quantiles of the {about}", dims=dims
        ),
        f"{name}_tail": Tail(
            name,
            per,
            settings.thresholds,
            about=f"probability that the {about} exceeds each threshold",
            dims=dims,
            bounds=(0, 1),
            rare=True,
        ),
    }


def number_metrics(
    settings: Settings,
    of: str,
    *,
    time: str = "time",
    stays: bool = False,
    dims: tuple[str, ...] = (),
    name: str = "number",
    about: str = "customers present",
) -> dict[str, Metric]:
    """The time average and the distribution of a count; see `TimeAverage` for the arguments."""
    state = TimeAverage(of, time, stays, about=f"time-average {about}", dims=dims)
    pmf = Pmf(
        state,
        settings.levels or DEFAULT_LEVELS,
        about=f"share of time at each level of {about}",
        dims=dims,
        bounds=(0, 1),
        rare=True,
        floor=0.1,
    )
    return {name: state, f"{name}_pmf": pmf}
