"""The text of `mcq models`."""

import inspect
import textwrap
from collections.abc import Iterable

from mcq.distributions.base import LAWS
from mcq.io.tables import aligned
from mcq.models.registry import kinds, model_class
from mcq.schema.settings import Settings
from mcq.sweep.catalogue import example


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
