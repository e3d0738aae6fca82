"""Reads a sweep's definition from a TOML file."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mcq.errors import InputError, brief, unknown
from mcq.io.encoding import decode
from mcq.results.formulas import parse_formulas
from mcq.schema.grid import Grid
from mcq.schema.settings import Settings
from mcq.schema.spec import lower_keys
from mcq.sweep.definition import Definition
from mcq.sweep.kendall import looks_like_notation
from mcq.sweep.overrides import TABLES, overridden

MAX_BYTES = 32 << 20
MAX_KEY_PARTS = 32


def is_notation(source: str) -> bool:
    """Whether `source` is a queue in Kendall's notation. A file of that name comes first."""
    return looks_like_notation(source) and not os.path.exists(source)


def read_config(path: Path, overrides: Mapping[str, Any] | None = None) -> Definition:
    return definition_from(overridden(read_tables(path), overrides or {}), path.parent)


def read_tables(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            return parse_tables(file.read(MAX_BYTES + 1), str(path))
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the name.", str(path)) from None


def parse_tables(content: bytes, origin: str) -> dict[str, Any]:
    """The tables of a config. `origin` is what messages call it."""
    tables = lower_keys(_parse(_text(content, origin), origin))
    for name in tables:
        if name not in TABLES:
            hint = " A key belongs below one of these headings." * (
                not isinstance(tables[name], dict)
            )
            raise InputError(unknown("table", name, TABLES) + hint, origin)
    if "model" not in tables:
        raise InputError(
            "has no [model] table; `mcq init queue` prints a config to start from.", origin
        )
    return tables


def parse_value(text: str, origin: str) -> Any:
    """A value as TOML writes it. A word or an expression may go without its quotes."""
    try:
        return _parse(f"value = {text}", origin)["value"]
    except InputError:
        if not text.startswith(("[", "{", '"', "'")):
            return text
    words = re.fullmatch(r"\[([\w\s,]+)\]", text)  # a shell has taken the quotes
    if words:
        return [parse_value(part.strip(), origin) for part in words[1].split(",")]
    raise InputError(
        f"{brief(text)} is not a value in TOML; close its brackets, and quote its words.", origin
    )


def definition_from(tables: Mapping[str, Any], folder: Path) -> Definition:
    if "find" in tables:
        raise InputError("this config asks a question; answer it with `mcq find`.", "find")
    return Definition(
        tables["model"],
        Grid.parse(tables.get("grid", {}), tables.get("cases")),
        read_settings(tables.get("run", {})),
        folder,
        parse_formulas(tables.get("formulas")),
    )


def read_settings(table: Any) -> Settings:
    if not isinstance(table, dict):
        raise InputError(f"{brief(table)} is not a table; write [run] above its keys.", "run")
    try:
        return Settings(**table)
    except InputError as error:
        raise error.within("run") from None


def _text(content: bytes, origin: str) -> str:
    if len(content) > MAX_BYTES:
        raise InputError(f"is over {MAX_BYTES >> 20} MiB; is it the config?", origin)
    text = decode(content)
    if not text.strip():
        raise InputError("is empty; `mcq init queue` prints a config to start from.", origin)
    if "\0" in text:
        raise InputError("is not a text file; give a TOML config.", origin)
    return text.replace("\xa0", " ")


def _parse(text: str, origin: str) -> dict[str, Any]:
    # The parser takes quadratic time over a long dotted key.
    if re.search(
        rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MAX_KEY_PARTS}}}""", text
    ):
        raise InputError(f"has a key of over {MAX_KEY_PARTS} parts; flatten it.", origin)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("nests its lists or tables too deeply; flatten them.", origin) from None
    except ValueError as error:
        lines = text.rstrip("\n").split("\n")
        found = re.search(r"at line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()
        remedy = "use straight quotes" if re.search("[“”‘’]", line) else "correct it"
        cause = re.sub(r" \(at .*", "", str(error))[:100]
        raise InputError(
            f"line {number}, {brief(line)}, is not valid TOML ({cause}); {remedy}.", origin
        ) from None
