"""The text of `mcq models`."""

import inspect
from collections.abc import Iterable

from mcq.distributions.base import LAWS
from mcq.io.terminal import Table, wrapped
from mcq.models.registry import kinds, model_class
from mcq.schema.settings import Settings
from mcq.sweep.catalogue import example


def _metrics(kind: str) -> dict[str, str]:
    model = example(kind)
    return {name: m.about for name, m in model.metrics(Settings()).items()} if model else {}


def _summary(kind: str) -> str:
    return (inspect.getdoc(model_class(kind)) or "").split("\n\n")[0].replace("\n", " ")


def _wrapped(label: str, names: Iterable[str]) -> str:
    return wrapped(", ".join(names) or "see its code", f"  {label:12}", " " * 14)


def overview() -> str:
    entries = (
        "\n".join(
            [
                wrapped(f"{kind}: {_summary(kind)}", later="    "),
                _wrapped("parameters", model_class(kind).model_fields),
                _wrapped("metrics", _metrics(kind)),
            ]
        )
        for kind in kinds()
    )
    laws = wrapped(f"Laws: {', '.join(sorted(LAWS))}.", later="    ")
    return "\n\n".join([*entries, f"{laws}\n`mcq models KIND` explains one model."])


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
            wrapped(f"{model.kind}: {_summary(kind)} `length` and `warmup` count {model.unit}."),
            Table(["parameter", "meaning"], parameters, words).with_wrapped_end(),
            Table(["metric", "meaning"], metrics, words).with_wrapped_end()
            + "\n* measured by default",
        ]
    )
