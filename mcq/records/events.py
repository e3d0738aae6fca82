"""Every event in a few replications of a queue."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcq.errors import InputError
from mcq.io.files import check_writable
from mcq.io.tables import write_csv
from mcq.models.base import Model
from mcq.models.parts.shifts import Shifts
from mcq.models.queue.model import Queue
from mcq.records._shared import MAX_RECORDED, built, limited
from mcq.records.trace import trace
from mcq.schema.settings import Settings

_USUAL_CUSTOMERS = 50
# In the order in which they can befall one customer, with the change in the number present.
_EVENTS = {"arrival": 1, "refused": 0, "start": 0, "departure": -1, "present": 0}


def events(
    model: Model | Mapping[str, Any],
    customers: int | None = None,
    *,
    horizon: float | None = None,
    replications: int = 1,
    seed: int = 0,
    initial: int | Sequence[int] | None = None,
    csv: str | PathLike[str] | None = None,
    force: bool = False,
) -> xr.Dataset:
    """What happens in a `queue` from time zero until `horizon`, or the last of `customers` arrives.

    Each entry along the dim `record` has a `replication`, a `time`, an `event`, a `customer`
    (from 1) and the `number` present just after it. An event is "arrival", "refused", "start" (of
    service) or "departure". Whoever has not left by the end is listed last, as "present".

    Args:
        customers: 50, unless a `horizon` is given. With both, the earlier of the two ends it.
        initial: how many of the customers are there at time zero.
        csv: a file to write the record to as well. An existing one is replaced only with `force`.
    """
    end = Settings(horizon=horizon).horizon
    system = built(model)
    if not isinstance(system, Queue):
        raise InputError(f'{system.kind} keeps no record of events; use kind = "queue".', "model")
    if system.discipline != "fifo" or system.patience or isinstance(system.servers, Shifts):
        raise InputError(
            "keeps a record of events only without `patience`, shifts and `discipline`; remove "
            "them, or use mcq.trace.",
            "model",
        )
    if csv is not None:
        check_writable(Path(csv), "csv", force)
    if customers is None and end is not None:
        seen = _up_to(end, system, replications, seed, initial)
    else:
        seen = _first(
            _USUAL_CUSTOMERS if customers is None else customers,
            system,
            replications,
            seed,
            initial,
        )
    names = ("time", "admitted", "wait", "response")
    parts = [_record(end, *own) for own in zip(*(seen[name].values for name in names), strict=True)]
    columns = {
        "replication": np.repeat(np.arange(replications), [len(part["time"]) for part in parts]),
        **{name: np.concatenate([part[name] for part in parts]) for name in parts[0]},
    }
    record = xr.Dataset({name: ("record", v) for name, v in columns.items()}, attrs=seen.attrs)
    if csv is not None:
        write_csv(record.to_dataframe(), Path(csv))
    return record


def _first(customers: int, system: Queue, replications: int, seed: int, initial: Any) -> xr.Dataset:
    customers, replications = limited(customers, "customers", replications)
    seen = trace(
        system,
        customers,
        replications=replications,
        seed=seed,
        metrics=["wait"],
        initial=initial,
        from_zero=True,
    )
    if initial is not None and np.max(initial) > customers:
        raise InputError(f"{customers} is below initial ({initial}); raise it.", "customers")
    return seen


def _up_to(horizon: float, system: Queue, replications: int, seed: int, initial: Any) -> xr.Dataset:
    """Enough customers for every replication to pass the horizon. A longer record starts alike."""
    most = MAX_RECORDED // limited(1, "horizon", replications)[1]
    count = horizon / system.step_time() + np.max(
        Settings(initial=initial, horizon=horizon).initial or 0
    )
    while count < most:
        count = min(int(1.5 * count) + 64, most)
        seen = _first(count, system, replications, seed, initial)
        if (seen["time"].sum("step") > horizon).all():
            return seen
    raise InputError(
        f"{horizon:g} takes over the limit of {MAX_RECORDED:,} customers in all; shorten it.",
        "horizon",
    )


def _record(
    horizon: float | None,
    interarrival: np.ndarray,
    admitted: np.ndarray,
    wait: np.ndarray,
    response: np.ndarray,
) -> dict[str, np.ndarray]:
    arrive, admitted = interarrival.cumsum(), admitted.astype(bool)
    end, everyone = min(arrive[-1], horizon or np.inf), np.arange(1, len(arrive) + 1)
    # Times that differ only by rounding are one time, at which earlier customers go first.
    close = 1e-10 * np.median(interarrival) + 1e-14 * end
    start, leave = arrive + wait, arrive + response
    came = arrive <= end + close
    refused, admitted = came & ~admitted, came & admitted
    befalls = {
        "arrival": (admitted, arrive),
        "refused": (refused, arrive),
        "start": (admitted & (start <= end + close), start),
        "departure": (admitted & (leave <= end + close), leave),
        "present": (admitted & (leave > end + close), np.full_like(leave, end)),
    }
    time = np.concatenate([times[who] for who, times in befalls.values()])
    customer = np.concatenate([everyone[who] for who, _ in befalls.values()])
    kind = np.repeat(np.arange(len(_EVENTS)), [who.sum() for who, _ in befalls.values()])
    ordered = np.sort(time)
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > close]
    time = distinct[np.searchsorted(distinct, time, "right") - 1]
    order = np.lexsort((kind, customer, kind == len(_EVENTS) - 1, time))
    return {
        "time": time[order],
        "event": np.array(list(_EVENTS))[kind[order]],
        "customer": customer[order],
        "number": np.array(list(_EVENTS.values()))[kind[order]].cumsum(),
    }
