"""The base of everything a user defines: one class serves Python, TOML and the stored record."""

import math
import unicodedata
from collections.abc import Collection, Mapping
from functools import cache
from typing import Annotated, Any, Literal, Never, get_args, get_origin

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
)

from mcq.errors import InputError, brief, unknown
from mcq.schema.expressions import evaluate, word
from mcq.schema.help import Described

MAX_LIST_DEPTH = 4
TableLike = Mapping[str, Any]  # a table of a config, given as a dict


def _whole(value: Any) -> Any:
    """Forgive the rounding in a count that came from arithmetic, such as 0.1 * 30."""
    if isinstance(value, float) and math.isfinite(value) and abs(value - round(value)) < 1e-9:
        return round(value)
    return value


def _in_range(value: float) -> float:
    if value and not 1e-60 <= value <= 1e60:
        raise InputError(f"{value!r} is outside 1e-60 to 1e60; choose another unit.")
    return value


def _count_or_inf(value: float) -> float:
    if value == math.inf:
        return value
    if not isinstance(_whole(value), int) or value < 1:
        raise InputError(f"{value:g} is not a whole number of at least 1; give one, or inf.")
    return round(value)


def _unbounded_is_none(value: Any) -> Any:
    return None if isinstance(value, float) and value == math.inf else value


Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0), AfterValidator(_in_range)]
NonNegative = Annotated[Number, Field(ge=0), AfterValidator(_in_range)]
Probability = Annotated[Number, Field(ge=0, le=1)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_whole)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_whole)]
CountOrInf = Annotated[float, AfterValidator(_count_or_inf)]
Capacity = Annotated[Count | None, BeforeValidator(_unbounded_is_none)]


class Spec(Described):
    """An immutable, validated table of parameters.

    Keys and words are read in any letter case. A string in a numeric field is arithmetic over
    the current grid point. Any fault is raised as an `InputError`.

    A constructor takes more than its fields hold: a dict for a law, a list for a tuple. A public
    subclass with such fields says so in an `__init__` that only type checkers see.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", ser_json_inf_nan="strings", defer_build=True
    )

    def __init__(self, /, *unnamed: Never, **given: Any) -> None:
        fields = _field_kinds(type(self))
        if unnamed:
            raise InputError(_name_it(unnamed[0], fields), type(self).__name__)
        data = {}
        for key, value in lower_keys(given).items():
            if key not in fields:
                raise InputError(unknown("key", key, fields), brief(key).strip("'"))
            if fields[key] == "tables" and isinstance(value, BaseModel | Mapping):
                raise InputError("is a single table; give a list of them, in [ ].", key)
            data[key] = _resolve(value, fields[key], key)
        try:
            super().__init__(**data)
        except ValidationError as error:
            raise _translate(error, type(self)) from None


def _name_it(value: Any, fields: Collection[str]) -> str:
    """The message for a parameter that was given by its position."""
    if "mean" in fields and "rate" in fields:
        shown = brief(value)
        return f"{shown} could be a mean or a rate; write mean={shown} or rate={shown}."
    return (
        f"{brief(value)} has no name; write one of {', '.join(f'{n}=' for n in fields)} before it."
    )


def lower_keys(table: Mapping[Any, Any]) -> dict[str, Any]:
    lowered = {str(key).lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        keys = [str(key).lower() for key in table]
        twice = next(key for key in keys if keys.count(key) > 1)
        raise InputError("is given twice, in different letter case; keep one.", twice)
    return lowered


def canonical(name: Any) -> str:
    """A word as the registries spell it: 'Round Robin' and 'round-robin' are round_robin."""
    plain = unicodedata.normalize("NFKC", str(name))
    return plain.strip().lower().replace("-", "_").replace(" ", "_")


@cache
def _field_kinds(spec: type[Spec]) -> dict[str, str]:
    """Whether each field holds free text, a word from a list, flags, tables or numbers."""

    def leaves(annotation: Any) -> set[Any]:
        if get_origin(annotation) is Literal:
            return {Literal}
        if get_origin(annotation) is Annotated:
            return leaves(get_args(annotation)[0])
        return set().union(*map(leaves, get_args(annotation))) or {annotation}

    def kind(annotation: Any) -> str:
        found = leaves(annotation)
        if any(isinstance(leaf, type) and issubclass(leaf, BaseModel) for leaf in found):
            return "tables" if get_origin(annotation) is tuple else "table"
        if Literal in found:
            return "word"
        if bool in found:
            return "flag"
        return "number" if found & {int, float} and str not in found else "text"

    return {name: kind(info.annotation) for name, info in spec.model_fields.items()}


def _resolve(value: Any, kind: str, field: str, depth: int = 0) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str):
        if kind == "number" or (kind == "word" and depth):
            try:
                return evaluate(value)
            except InputError as error:
                raise error.within(field) from None
        value = word(value)
        return canonical(value) if kind == "word" and isinstance(value, str) else value
    if isinstance(value, list | tuple | range):
        if depth >= MAX_LIST_DEPTH:
            raise InputError(f"nests lists over {MAX_LIST_DEPTH} deep; flatten it.", field)
        return tuple(
            item if type(item) is float else _resolve(item, kind, f"{field}[{i}]", depth + 1)
            for i, item in enumerate(value)
        )
    if isinstance(value, bool) and kind in ("number", "word"):
        raise InputError(f"{str(value).lower()} is not a number; give one.", field)
    return value


def _translate(error: ValidationError, spec: type[Spec]) -> InputError:
    # Of the branches of a union, the one that got furthest is the one the user meant.
    problems = error.errors()
    rivals = [p for p in problems if p["loc"][:1] == problems[0]["loc"][:1]]
    found = max(rivals, key=lambda p: sum(isinstance(part, int) for part in p["loc"]))
    field = "".join(
        f"[{part}]" if isinstance(part, int) else str(part)
        for i, part in enumerate(found["loc"])
        if i == 0 or isinstance(part, int)
    )
    cause = found.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return cause.within(field)
    about = spec.model_fields[field].description if field in spec.model_fields else None
    if found["type"] == "missing":
        return InputError(f"is missing; add it{f' ({about})' if about else ''}.", field)
    if found["type"] in ("too_short", "too_long"):
        context = found["ctx"]
        bound = (
            f"at least {context['min_length']}"
            if found["type"] == "too_short"
            else f"at most {context['max_length']}"
        )
        return InputError(f"has {len(found['input'])} entries; give {bound}.", field)
    need = (
        found["msg"]
        .removeprefix("Value error, ")
        .replace("Input should be", "it must be")
        .replace("a valid tuple", "a list")
        .replace("a valid ", "a ")
        .split(", unable")[0]
    )
    if found["type"] == "model_type":
        need = "it must be a table"
    also = f" ({about})" if about and len(rivals) > 1 and field in spec.model_fields else ""
    return InputError(f"{brief(found['input'])} is not allowed: {need}{also}.", field)
