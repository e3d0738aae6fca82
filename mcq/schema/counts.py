"""Checks on the counts that the functions for raw material take."""

from typing import Any

import numpy as np

from mcq.errors import InputError, brief

MAX_VALUES = 1 << 28


def checked_count(value: Any, field: str, least: int = 1) -> int:
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < least:
        raise InputError(
            f"{brief(value)} is not a whole number of at least {least}; give one.", field
        )
    return int(value)


def check_size(values: int, field: str) -> None:
    if values > MAX_VALUES:
        raise InputError(
            f"that is {values:,} values, over the limit of {MAX_VALUES:,}; ask for fewer.", field
        )
