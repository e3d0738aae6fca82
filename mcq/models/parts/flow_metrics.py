"""Throughput, loss and utilization, as stations define them alike."""

import numpy as np

from mcq.engine.protocol import Params
from mcq.metrics import Formula, Metric, Ratio

Dims = tuple[str, ...]


def throughput(departed: str, dims: Dims = ()) -> Metric:
    return Ratio(departed, "time", about="departures per unit time", dims=dims, reduce=False)


def loss(bounded: bool, per: str | None = None, dims: Dims = ()) -> Metric:
    about = "share of arrivals refused"
    return Ratio("lost", per, about=about, dims=dims, bounds=(0, 1), rare=bounded)


def utilization(dims: Dims = (), busy: str | tuple[str, ...] = "service") -> Metric:
    """From the observed time that servers are `busy`, and the parameter `servers`."""
    watch, about = Ratio(busy, "time"), "busy share per server"
    return Formula(per_server, (busy, "time"), watch, about=about, dims=dims, reduce=False)


def per_server(params: Params, work: np.ndarray, time: np.ndarray) -> np.ndarray:
    return work / time / params["servers"]
