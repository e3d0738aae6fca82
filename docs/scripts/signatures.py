"""Writes docs/reference/signatures.md from the public names."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mcq
from mcq.distributions.base import LAWS
from mcq.schema.settings import Settings

PAGE = Path(__file__).parents[1] / "reference" / "signatures.md"
_WIDTH = 96
_INTRODUCTION = """\
# Signatures

Every public function, model and law, with its arguments. `**settings` stands for the keys of
[`[run]`](config.md#run). The [API reference](api.md) is the overview.

<!-- Written by `make signatures`, from the code. -->"""


def _signature(name: str, thing: Any) -> str:
    signature = inspect.signature(thing)
    own = list(signature.parameters.values())
    if Settings.model_fields.keys() <= signature.parameters.keys():
        own = [parameter for parameter in own if parameter.name not in Settings.model_fields]
        own.append(inspect.Parameter("settings", inspect.Parameter.VAR_KEYWORD))
    bare = inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in own])
    return textwrap.fill(f"{name}{bare}", _WIDTH, subsequent_indent=" " * 4)


def _prose(docstring: str) -> str:
    """A docstring as Markdown: its arguments become a list."""
    text = re.sub(r"\n {8}", " ", docstring).replace("Args:\n", "")
    text = re.sub(
        r"Returns:\n {4}(.*)", lambda m: "Returns: " + re.sub(r"\n +", " ", m[1]), text, flags=re.S
    )
    return re.sub(r"^ {4}([\w*, ]+): ", r"- `\1`: ", text, flags=re.M)


def _members(module: Any) -> Iterator[tuple[str, Any]]:
    return ((f"{module.__name__}.{name}", getattr(module, name)) for name in sorted(module.__all__))


def _block(lines: list[str]) -> str:
    return "\n".join(["```text", *lines, "```"])


def page() -> str:
    parts = [_INTRODUCTION]
    for title, module in (("Functions", mcq), ("Figures", mcq.plot)):
        parts.append(f"## {title}")
        for name, thing in _members(module):
            if inspect.isfunction(thing):
                prose = _prose(inspect.getdoc(thing) or "")
                parts += [f"### `{name}`", _block([_signature(name, thing)]), prose]
    for title, modules, base in (
        ("Models", [mcq], mcq.Model),
        ("Laws and arrival processes", [mcq.distributions, mcq.arrivals], tuple(LAWS.values())),
    ):
        classes = [
            _signature(name, thing)
            for module in modules
            for name, thing in _members(module)
            if inspect.isclass(thing) and issubclass(thing, base) and thing is not mcq.Model
        ]
        parts += [f"## {title}", "`help()` on each explains its keys.", _block(classes)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
