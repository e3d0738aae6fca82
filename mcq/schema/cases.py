"""Named scenarios, whose values go together instead of multiplying."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcq.errors import InputError, brief

CASE = "case"  # the axis of the cases' names
Cases = dict[str, dict[str, Any]]  # by name: the values of its keys


def parse_cases(given: Any) -> Cases:
    """[[cases]], or a list of dicts. A case without a `name` is named by its values."""
    if not isinstance(given, list | tuple) or not given:
        raise InputError(
            f"{brief(given)} is not a list of tables; write [[cases]] above each case.", "cases"
        )
    cases: Cases = {}
    for i, table in enumerate(given):
        try:
            name, values = _case(table, i)
            first = next(iter(cases.values()), values)
            if values.keys() != first.keys():
                raise InputError(
                    f"has the keys {brief(list(values))} and the first case has "
                    f"{brief(list(first))}; give all cases the same keys."
                )
            if name in cases:
                raise InputError(f"{brief(name)} names two cases; rename or remove one.", "name")
        except InputError as error:
            raise error.within(f"cases[{i}]") from None
        cases[name] = {key: values[key] for key in first}
    return cases


def _case(table: Any, place: int) -> tuple[str, dict[str, Any]]:
    if not isinstance(table, Mapping):
        raise InputError(f"{brief(table)} is not a table; map each name to its value.")
    values = {key: _value(value) for key, value in table.items() if key != "name"}
    if not values:
        raise InputError("has no values; add some, such as servers = 3.")
    for key, value in values.items():
        if not isinstance(key, str) or not key.isidentifier() or key == CASE:
            raise InputError(
                f"{brief(key)} cannot be a key; use letters, digits and underscores, and call the "
                "case by `name`."
            )
        if isinstance(value, float) and math.isnan(value):
            raise InputError("nan is not a number; replace it.", key)
    simple = all(isinstance(value, int | float | str) for value in values.values())
    unnamed = " ".join(f"{k}={v}" for k, v in sorted(values.items())) if simple else str(place)
    name = table.get("name", unnamed)
    if type(name) not in (str, int, float) or not str(name).strip() or "\0" in str(name):
        raise InputError(f"{brief(name)} is not a name; give some words in quotes.", "name")
    return str(name), values


def _value(given: Any) -> Any:
    if isinstance(given, np.ndarray | np.generic):
        given = given.tolist()
    return math.inf if isinstance(given, str) and given.lower() == "inf" else given


def case_columns(cases: Cases) -> dict[str, np.ndarray]:
    """Each key's values over the cases, for the keys that hold only numbers or only words."""
    columns = {
        key: [case[key] for case in cases.values()] for key in next(iter(cases.values()), ())
    }
    return {
        key: np.array(values)
        for key, values in columns.items()
        if all(type(value) is str for value in values)
        or all(type(v) is float or (type(v) is int and abs(v) < 2**63) for v in values)
    }
