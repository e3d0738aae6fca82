"""The checks that the records share."""

from collections.abc import Mapping
from typing import Any

from mcq.errors import InputError
from mcq.models.base import Model
from mcq.schema.counts import checked_count
from mcq.schema.grid import Grid
from mcq.schema.settings import Settings
from mcq.sweep.definition import Definition

MAX_RECORDED = 2_000_000  # customers, all replications together


def built(model: Model | Mapping[str, Any]) -> Model:
    return Definition(model, Grid({}), Settings()).model_at({})


def limited(count: Any, field: str, replications: Any) -> tuple[int, int]:
    count, replications = checked_count(count, field), checked_count(replications, "replications")
    if count * replications > MAX_RECORDED:
        raise InputError(
            f"{count:,} in each of {replications:,} replications is over the limit of "
            f"{MAX_RECORDED:,} in all; ask for fewer.",
            field,
        )
    return count, replications
