"""The outside data that models hold."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from mcq.schema.spec import Spec


def data_attrs(models: Iterable[Spec]) -> dict[str, str]:
    """A result's attribute `data`: what each part of `models` with a `provenance()` says, once."""
    records = dict.fromkeys(json.dumps(record) for model in models for record in _records(model))
    return {"data": f"[{', '.join(records)}]"} if records else {}


def _records(part: Any) -> Iterator[Any]:
    if isinstance(part, Spec):
        if hasattr(type(part), "provenance"):
            yield part.provenance()  # type: ignore[attr-defined]
        part = vars(part)
    if isinstance(part, dict | tuple | list):
        for inner in part.values() if isinstance(part, dict) else part:
            if not isinstance(inner, float):
                yield from _records(inner)
