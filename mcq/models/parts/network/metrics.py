"""The metrics that open and closed networks share."""

from collections.abc import Mapping

import numpy as np

from mcq.engine.protocol import Params
from mcq.metrics import Formula, Metric, Ratio, delay_metrics, departure_metrics, number_metrics
from mcq.models.parts.by_row import BlockTotal, Rows, RowTotal, row_delay_laws, row_pmf, row_ratio
from mcq.schema.settings import Settings

BY_STATION = ("station",)


def network_metrics(
    settings: Settings, passage: str, about: str, more: Mapping[str, Metric]
) -> dict[str, Metric]:
    """`passage` names the time through the network, or round it, and `about` describes it.

    Means of delays are customer-time over completions, which needs no customer followed, unless
    each must count at the time of its arrival.
    """
    found: dict[str, Metric] = {}
    for name, own, state, per, dims, text in (
        ("wait", "own_wait", "waiting", "done", BY_STATION, "wait for service, per visit"),
        ("response", "own_response", "number", "done", BY_STATION, "time of a visit"),
        (passage, "own_passage", "present", "passed", (), about),
    ):
        family = delay_metrics(settings, own, per, dims, text)
        found.update({key.replace(own, name): metric for key, metric in family.items()})
        if not settings.timed:
            found[name] = Ratio((state, "time"), per, about=f"mean {text}", dims=dims)
    return found | {
        **more,
        **number_metrics(settings, "number", dims=BY_STATION),
        "utilization": Formula(
            _per_server,
            (("busy", "time"), "time"),
            Ratio(("busy", "time"), "time"),
            about="busy share per server",
            dims=BY_STATION,
            reduce=False,
        ),
        "throughput": Ratio(
            "done", "time", about="completions per unit time", dims=BY_STATION, reduce=False
        ),
        **departure_metrics(settings, "gap", "done", BY_STATION),
    }


def for_many_stations(metrics: Mapping[str, Metric], stations: int) -> dict[str, Metric]:
    """The same metrics from what `CalendarKernel` observes of the two stations in an event."""
    changed, finished, came = (
        Rows(at, stations) for at in ("changed_at", "finished_at", "came_to")
    )
    watch, time, done = Ratio(("crowding", "time"), "time"), BlockTotal("time"), RowTotal(finished)

    def area(level: str) -> RowTotal:
        return RowTotal(changed, ("held", level))

    ratios = {
        "wait": (area("level_waiting"), done),
        "response": (area("level"), done),
        "number": (area("level"), time),
        "throughput": (done, time),
        "loss": (RowTotal(came, ("any_lost",)), RowTotal(came)),
    }
    busy = metrics["utilization"]
    return {
        **metrics,
        **{n: row_ratio(metrics[n], *sums, watch) for n, sums in ratios.items() if n in metrics},
        **row_delay_laws(metrics, "wait", "visit_wait", finished, watch),
        **row_delay_laws(metrics, "response", "visit_response", finished, watch),
        "number_pmf": row_pmf(metrics["number_pmf"], "level", "held", changed, watch),
        "utilization": Formula(
            _per_server,
            (area("level_busy"), time),
            watch,
            about=busy.about,
            dims=busy.dims,
            reduce=False,
        ),
    }


def _per_server(params: Params, busy: np.ndarray, time: np.ndarray) -> np.ndarray:
    return busy / time * params["share"]
