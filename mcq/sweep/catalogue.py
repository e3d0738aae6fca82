"""The starter config of each model."""

import tomllib
from importlib.resources import files

from mcq.models.base import Model
from mcq.models.registry import model_class
from mcq.schema.grid import Grid
from mcq.sweep.config import read_settings
from mcq.sweep.definition import Definition


def _shipped(kind: str) -> str | None:
    resource = files("mcq") / "models" / kind / "starter.toml"
    return resource.read_text(encoding="utf-8") if resource.is_file() else None


def starter(kind: str) -> str:
    """The config that mcq ships for a model or, for a user's own, an outline to fill in."""
    model = model_class(kind)
    keys = (
        f"# {name} = ...  # {field.description or ''}".rstrip(" #")
        for name, field in model.model_fields.items()
    )
    return _shipped(model.kind) or "\n".join(["[model]", f'kind = "{model.kind}"', *keys, ""])


def example(kind: str) -> Model | None:
    """The model at the first point of its starter config."""
    if (text := _shipped(model_class(kind).kind)) is None:
        return None
    tables = tomllib.loads(text)
    grid = Grid.parse(tables.get("grid", {}), tables.get("cases"))
    return Definition(tables["model"], grid, read_settings(tables.get("run", {}))).model_at(
        next(iter(grid))
    )
