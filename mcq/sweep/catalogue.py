"""Descriptions of the registered models, and their starter configs."""

import inspect
import textwrap
import tomllib
from collections.abc import Iterable
from importlib.resources import files

from mcq.distributions.base import LAWS
from mcq.io.tables import aligned
from mcq.models.base import Model
from mcq.models.registry import kinds, model_class
from mcq.schema.grid import Grid
from mcq.schema.settings import Settings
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
    grid = Grid.parse(tables.get("grid", {}))
    return Definition(tables["model"], grid, read_settings(tables.get("run", {}))).model_at(
        next(iter(grid))
    )


def _metrics(kind: str) -> dict[str, str]:
    model = example(kind)
    return {name: m.about for name, m in model.metrics(Settings()).items()} if model else {}


def _summary(kind: str) -> str:
    return (inspect.getdoc(model_class(kind)) or "").split("\n\n")[0].replace("\n", " ")


def _wrapped(label: str, names: Iterable[str]) -> str:
    return textwrap.fill(
        ", ".join(names) or "see its code",
        100,
        initial_indent=f"  {label:12}",
        subsequent_indent=" " * 14,
    )


def overview() -> str:
    entries = (
        "\n".join(
            [
                f"{kind}: {_summary(kind)}",
                _wrapped("parameters", model_class(kind).model_fields),
                _wrapped("metrics", _metrics(kind)),
            ]
        )
        for kind in kinds()
    )
    return "\n\n".join(
        [*entries, f"Laws: {', '.join(sorted(LAWS))}.\n`mcq models KIND` explains one model."]
    )


def details(kind: str) -> str:
    model = model_class(kind)
    parameters = [[name, field.description or ""] for name, field in model.model_fields.items()]
    usual = model.default_metrics
    metrics = [
        [name + " *" * (usual is None or name in usual), about]
        for name, about in _metrics(kind).items()
    ]
    words = ("parameter", "metric", "meaning")
    return "\n\n".join(
        [
            f"{model.kind}: {_summary(kind)}\n`length` and `warmup` count {model.unit}.",
            aligned(["parameter", "meaning"], parameters, words),
            aligned(["metric", "meaning"], metrics, words) + "\n* measured by default",
        ]
    )
