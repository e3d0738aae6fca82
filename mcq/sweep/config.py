"""Reads a sweep's definition from a TOML file."""

import re
import tomllib
from pathlib import Path
from typing import Any

from mcq.errors import InputError, brief, unknown
from mcq.io.encoding import decode
from mcq.results.formulas import parse_formulas
from mcq.schema.grid import Grid
from mcq.schema.settings import Settings
from mcq.schema.spec import lower_keys
from mcq.sweep.definition import Definition

MAX_BYTES = 32 << 20
MAX_KEY_PARTS = 32
_TABLES = ("model", "grid", "cases", "run", "formulas")


def read_config(path: Path) -> Definition:
    tables = lower_keys(_parse(_text(path), path))
    for name in tables:
        if name not in _TABLES:
            hint = (
                ""
                if isinstance(tables[name], dict)
                else " A key belongs below one of these headings."
            )
            raise InputError(unknown("table", name, _TABLES) + hint, str(path))
    if "model" not in tables:
        raise InputError(
            "has no [model] table; `mcq init queue` prints a config to start from.", str(path)
        )
    return Definition(
        tables["model"],
        Grid.parse(tables.get("grid", {}), tables.get("cases")),
        read_settings(tables.get("run", {})),
        path.parent,
        parse_formulas(tables.get("formulas")),
    )


def read_settings(table: Any) -> Settings:
    if not isinstance(table, dict):
        raise InputError(f"{brief(table)} is not a table; write [run] above its keys.", "run")
    try:
        return Settings(**table)
    except InputError as error:
        raise error.within("run") from None


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the name.", str(path)) from None
    if len(content) > MAX_BYTES:
        raise InputError(f"is over {MAX_BYTES >> 20} MiB; is it the config?", str(path))
    text = decode(content)
    if not text.strip():
        raise InputError("is empty; `mcq init queue` prints a config to start from.", str(path))
    if "\0" in text:
        raise InputError("is not a text file; give a TOML config.", str(path))
    return text.replace("\xa0", " ")


def _parse(text: str, path: Path) -> dict[str, Any]:
    # The parser takes quadratic time over a long dotted key.
    if re.search(
        rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MAX_KEY_PARTS}}}""", text
    ):
        raise InputError(f"has a key of over {MAX_KEY_PARTS} parts; flatten it.", str(path))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("nests its lists or tables too deeply; flatten them.", str(path)) from None
    except ValueError as error:
        lines = text.rstrip("\n").split("\n")
        found = re.search(r"at line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()
        remedy = "use straight quotes" if re.search("[“”‘’]", line) else "correct it"
        cause = re.sub(r" \(at .*", "", str(error))[:100]
        raise InputError(
            f"line {number}, {brief(line)}, is not valid TOML ({cause}); {remedy}.", str(path)
        ) from None
