"""The metrics of a polling system."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mcq.engine.protocol import Params
from mcq.metrics import Formula, Metric, Ratio, delay_metrics, departure_metrics, number_metrics
from mcq.models.parts.by_row import BlockTotal, Rows, RowTotal, row_delay_laws, row_ratio
from mcq.schema.settings import Settings
from mcq.stats.timing import Span, Timing

_BY_QUEUE = ("queue",)
# A step ends with a departure.
TIMING = Timing(
    dict.fromkeys(("wait", "response"), ("-own_response",)),
    {"response": Span(("-response",), ()), "service": Span(("-service",), ()), "served": ()},
    unreported=("-oldest",),
)


def polling_metrics(settings: Settings) -> dict[str, Metric]:
    if settings.times is not None:
        return number_metrics(settings, "number", dims=_BY_QUEUE)
    flow: dict[str, Any] = {"dims": _BY_QUEUE, "reduce": False}
    span = "time" if settings.timed else "spacing"
    return {
        **delay_metrics(settings, "wait", "served", _BY_QUEUE),
        **delay_metrics(settings, "response", "served", _BY_QUEUE),
        **number_metrics(settings, "response", time=span, stays=True, dims=_BY_QUEUE),
        "utilization": Ratio("service", "time", about="share of time spent serving", **flow),
        "throughput": Ratio("served", "time", about="departures per unit time", **flow),
        "cycle_time": Formula(
            _cycle_time, ("time", "laps"), about="mean time between visits to a queue", reduce=False
        ),
        "weighted_wait": Formula(
            _weighted_wait,
            ("wait", "served"),
            Ratio("wait", "served"),
            about="the sum of mean waits that the pseudo-conservation law fixes",
        ),
        **departure_metrics(settings, "gap", "served", _BY_QUEUE),
    }


def for_many_queues(metrics: Mapping[str, Metric], queues: int) -> dict[str, Metric]:
    """The same metrics from what `ManyQueuesKernel` observes of the one queue that it serves."""
    rows, watch, time = Rows("served_at", queues), Ratio("own_wait", "count"), BlockTotal("time")
    served = RowTotal(rows)
    wait, response, service = (
        RowTotal(rows, (f"own_{n}",)) for n in ("wait", "response", "service")
    )
    ratios: dict[str, Any] = {
        "wait": (wait, served),
        "response": (response, served),
        "number": (response, time),
        "utilization": (service, time),
        "throughput": (served, time),
    }
    weighted = metrics["weighted_wait"]
    assert isinstance(weighted, Formula)
    return {
        **metrics,
        **{
            name: row_ratio(metrics[name], top, bottom, watch)
            for name, (top, bottom) in ratios.items()
        },
        **row_delay_laws(metrics, "wait", "own_wait", rows, watch),
        **row_delay_laws(metrics, "response", "own_response", rows, watch),
        "weighted_wait": replace(weighted, of=(wait, served), watch=watch),
    }


def _cycle_time(params: Params, time: np.ndarray, laps: np.ndarray) -> np.ndarray:
    return params["moves"] * time / laps


def _weighted_wait(params: Params, wait: np.ndarray, served: np.ndarray) -> np.ndarray:
    return (params["weight"] * wait / served).sum(0)
