"""Sample paths of departure times."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcq.errors import InputError, RunError, warn
from mcq.models.base import Model
from mcq.records._shared import built, limited
from mcq.records.trace import trace
from mcq.schema.settings import Settings
from mcq.solver.solve import MOST_ROOM
from mcq.stats.departures import Autocorrelation

_METRIC = "departure_autocorrelation"
_MOST_VALUES = 1 << 23  # steps times rows times replications, in the search for departures


def departure_times(
    model: Model | Mapping[str, Any],
    departures: int = 200,
    *,
    replications: int = 5,
    seed: int = 0,
) -> xr.Dataset:
    """The `time` of each of the first departures, and the `gap` since the one before.

    The dims are (replication, departure), with the model's stations between them if it has
    several. The paths start from the model's first state, with no warm-up, and are those that a
    run with this seed starts with.
    """
    departures, replications = limited(departures, "departures", replications)
    system = built(model)
    metric = system.metrics(Settings()).get(_METRIC)
    if not isinstance(metric, Autocorrelation):
        raise InputError(
            f"{system.kind} has no departure metrics; choose a model that has.", "model"
        )
    steps, room = int(2 * departures / min(system.pace(), 1)) + 64, 1
    while True:
        seen = trace(
            system, steps, replications=replications, seed=seed, metrics=[_METRIC], room=room
        )
        if "overflow" in seen and seen["overflow"].any():
            if room >= MOST_ROOM:
                raise RunError("a buffer overflowed at its largest size; ask for fewer departures.")
            room *= 4
            continue
        gaps, departed = _by_row(seen[metric.gauge.gap].values, seen[metric.gauge.departed].values)
        # A station with several servers first reports their falling free at time zero.
        departed = departed & (gaps.cumsum(-1) > 0)
        fewest = int(departed.sum(-1).min())
        if fewest >= departures or 4 * gaps.size > _MOST_VALUES:
            break
        steps *= 4
    if fewest < departures:
        warn(f"a path has only {fewest:,} departures in {steps:,} steps; the rest are NaN.")
    order = np.argsort(~departed, axis=-1, kind="stable")[..., :departures]
    kept = np.take_along_axis(np.where(departed, gaps, np.nan), order, -1)
    dims = ("replication", *metric.dims, "departure")
    coords = {dim: np.arange(size) for dim, size in zip(dims, kept.shape, strict=True)}
    return xr.Dataset(
        {
            "time": (dims, kept.cumsum(-1), {"long_name": "time of the departure"}),
            "gap": (dims, kept, {"long_name": "time since the departure before, or since 0"}),
        },
        {**coords, "departure": coords["departure"] + 1},
        seen.attrs,
    )


def _by_row(gaps: np.ndarray, departed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both shaped (replication, ..., step). One flag may stand for all rows."""
    departed = departed.reshape(*departed.shape, *[1] * (gaps.ndim - departed.ndim))
    return np.moveaxis(gaps, 1, -1), np.moveaxis(np.broadcast_to(departed > 0, gaps.shape), 1, -1)
