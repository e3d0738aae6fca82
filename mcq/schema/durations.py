"""The `durations` of something that repeats: one for each entry, or one for all."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from mcq.errors import InputError
from mcq.schema.spec import Positive

Durations = Annotated[
    tuple[Positive, ...],
    Field(min_length=1),
    BeforeValidator(lambda given: given if isinstance(given, tuple) else (given,)),
]


def one_each(durations: Sequence[float], entries: Sequence[Any], of: str) -> np.ndarray:
    if len(durations) not in (1, len(entries)):
        raise InputError(
            f"has {len(durations)} entries for {len(entries)} {of}; give one each, or one number.",
            "durations",
        )
    return np.broadcast_to(np.array(durations, float), len(entries))
