"""A station as part of another model: a `queue` or a `rendezvous`, without arrivals of its own."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, SerializeAsAny

from mcq.distributions import Distribution
from mcq.distributions.base import not_a_process
from mcq.errors import InputError, brief, unknown
from mcq.models.parts.shifts import Shifts
from mcq.models.queue.model import Queue, QueueStation
from mcq.models.rendezvous.model import Rendezvous
from mcq.schema.expressions import word
from mcq.schema.spec import canonical, lower_keys

_KINDS: dict[str, type[Queue | Rendezvous]] = {"queue": Queue, "rendezvous": Rendezvous}
_OWN_ARRIVAL = "is not allowed at a station, which gets its customers from the model; remove it."


def _parse(value: Any) -> Queue | Rendezvous:
    """Without a `kind`, a table that has a rendezvous's keys is one."""
    if isinstance(value, Queue | Rendezvous):
        if value.arrival is not None:
            raise InputError(_OWN_ARRIVAL, "arrival")
        return value
    if not isinstance(value, Mapping):
        raise InputError(
            f"{brief(value)} is not a station; write a table with `service`, or with `phase1` "
            "and `phase2`."
        )
    table = lower_keys(value)
    if table.pop("arrival", None) is not None:
        raise InputError(_OWN_ARRIVAL, "arrival")
    phased = "service" not in table and table.keys() & Rendezvous.model_fields.keys()
    kind = word(table.pop("kind", "rendezvous" if phased else "queue"))
    if canonical(kind) not in _KINDS:
        raise InputError(unknown("kind of station", kind, _KINDS), "kind")
    return _KINDS[canonical(kind)](**table)


def _without_trace(station: Queue | Rendezvous) -> Queue | Rendezvous:
    try:
        not_a_process(station.service)
    except InputError as error:
        raise error.within("service") from None
    return station


def _plain(station: Queue | Rendezvous) -> Queue | Rendezvous:
    if isinstance(station, Queue):
        features = {
            "servers": isinstance(station.servers, Shifts) and "shifts",
            "patience": station.patience is not None and "a patience",
            "discipline": station.discipline != "fifo" and repr(station.discipline),
        }
        for field, feature in features.items():
            if feature:
                raise InputError(
                    f"a station within another model cannot have {feature}; remove it, or run the "
                    'station by itself as kind = "queue".',
                    field,
                )
    return station


Station = Annotated[
    SerializeAsAny[QueueStation | Rendezvous],
    BeforeValidator(_parse),
    AfterValidator(_without_trace),
    AfterValidator(_plain),
]


def vacation_of(station: Queue | Rendezvous) -> Distribution | None:
    return station.vacation if isinstance(station, Rendezvous) else None


def relaxation_from_empty(station: Queue | Rendezvous) -> float:
    """As `Model.relaxation`, for a station that has been given arrivals but no warm start."""
    return (
        station.system.relaxation(cold=True) if isinstance(station, Queue) else station.relaxation()
    )
