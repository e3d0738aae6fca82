"""The registry of models. A built-in kind is the folder of that name, loaded on first use."""

from collections.abc import Mapping
from importlib import import_module
from importlib.metadata import entry_points
from importlib.resources import files
from typing import Any

from mcq.errors import InputError, brief, unknown
from mcq.models.base import REGISTERED, Model
from mcq.schema.expressions import word
from mcq.schema.spec import canonical, lower_keys


def built_in() -> list[str]:
    folders = files("mcq.models").iterdir()
    return sorted(folder.name for folder in folders if (folder / "model.py").is_file())


def kinds() -> list[str]:
    """Built-in models, those of installed packages, and those defined in this process."""
    return sorted({*built_in(), *entry_points(group="mcq.models").names, *REGISTERED})


def model_class(kind: Any) -> type[Model]:
    name = canonical(kind)
    if name not in REGISTERED and name in built_in():
        import_module(f"mcq.models.{name}.model")
    if name not in REGISTERED:
        for entry in entry_points(group="mcq.models", name=name):
            entry.load()
    if name not in REGISTERED:
        raise InputError(unknown("kind", kind, kinds()), "kind")
    return REGISTERED[name]


def parse_model(value: Any) -> Model:
    """The model that a table such as { kind = "queue", ... } describes."""
    if not isinstance(value, Mapping):
        raise InputError(f"{brief(value)} is not a table; write one, starting with its `kind`.")
    table = lower_keys(value)
    if "kind" not in table:
        raise InputError(f"is missing; name one of: {', '.join(kinds())}.", "kind")
    return model_class(word(table.pop("kind")))(**table)
