"""Changes to a config's tables from outside the file: `--set KEY=VALUE`."""

import copy
import re
from collections.abc import Mapping
from typing import Any

from mcq.errors import InputError, brief
from mcq.schema.settings import Settings

TABLES = ("model", "grid", "cases", "run", "formulas", "find")
_RIVALS = {"mean": "rate", "rate": "mean"}  # a law takes one of these, so each replaces the other


def overridden(tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `tables` with each dotted key set. A list's entries are numbered from 0."""
    changed = copy.deepcopy(dict(tables))
    for key, value in overrides.items():
        path = re.sub(r"\[(\d+)\]", r".\1", str(key).strip()).split(".")
        try:
            if not all(path):
                raise InputError("is not a key; write one like run.seed or model.service.scv.")
            _set(changed, _from_the_top(path, changed), value)
        except InputError as error:
            raise InputError(error.problem, f"--set {brief(key).strip(chr(39))}") from None
    return changed


def _from_the_top(path: list[str], tables: Mapping[str, Any]) -> list[str]:
    """A key without a table is an axis of the grid, or else a setting, or else the model's."""
    first, grid = path[0], tables.get("grid")
    if first.lower() in TABLES:
        return [first.lower(), *path[1:]]
    if first == "where" or (isinstance(grid, dict) and first in grid):
        return ["grid", *path]
    return ["run" if first.lower() in Settings.model_fields else "model", *path]


def _set(tables: dict[str, Any], path: list[str], value: Any) -> None:
    any_case = path[0] in ("model", "run", "find")  # the others hold the user's own names
    holder: Any = tables
    for depth, part in enumerate(path):
        key: Any = part
        if isinstance(holder, list):
            if not re.fullmatch(r"[0-9]{1,9}", part) or int(part) >= len(holder):
                raise InputError(
                    f"{'.'.join(path[:depth])} is a list of {len(holder)}; give a place in it, "
                    f"from 0, instead of {brief(part)}."
                )
            key = int(part)
        elif not isinstance(holder, dict):
            raise InputError(
                f"{'.'.join(path[:depth])} is {brief(holder)}, not a table; set it whole."
            )
        elif any_case:
            key = next((own for own in holder if own.lower() == part.lower()), part)
        if depth < len(path) - 1:
            holder = holder.setdefault(key, {}) if isinstance(holder, dict) else holder[key]
    if any_case and isinstance(holder, dict) and "dist" in map(str.lower, holder):
        for rival in [own for own in holder if own.lower() == _RIVALS.get(key.lower())]:
            del holder[rival]
    holder[key] = value
