"""Arithmetic over the names of a grid point, for strings in numeric fields."""

import ast
import keyword
import math
import operator
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from simpleeval import SimpleEval

from mcq.errors import InputError, brief, unknown

MAX_CHARACTERS = 500
MAX_DEPTH = 50
_CONSTANTS = {"inf": math.inf, "Inf": math.inf, "Infinity": math.inf}
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,  # in floating point, so a huge power overflows at once
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_NODES = (ast.BinOp, ast.UnaryOp, ast.Name, ast.Load, ast.Constant, *_OPERATORS)
_KEYWORD = re.compile(rf"\b({'|'.join(keyword.kwlist)})\b")
_ESCAPE = "_keyword_"  # lets an axis be called `lambda`


@dataclass
class Scope:
    """What strings in a model's definition can refer to."""

    names: Mapping[str, Any] = field(default_factory=dict)
    folder: Path | None = None  # relative file names start here
    used: set[str] = field(default_factory=set)


_SCOPE: ContextVar[Scope | None] = ContextVar("scope", default=None)


def current_scope() -> Scope:
    return _SCOPE.get() or Scope()


@contextmanager
def within(scope: Scope) -> Iterator[None]:
    token = _SCOPE.set(scope)
    try:
        yield
    finally:
        _SCOPE.reset(token)


def word(text: Any) -> Any:
    """The value of the axis called `text`, or `text` itself if there is none."""
    scope = current_scope()
    if isinstance(text, str) and text in scope.names:
        scope.used.add(text)
        return scope.names[text]
    return text


def evaluate(text: str) -> float:
    """The value of an expression at the current grid point."""
    scope = current_scope()
    tree, evaluator, names = _parse(text)
    values = {}
    for written, name in names:
        value = scope.names.get(name, _CONSTANTS.get(name))
        if value is None:
            remedy = "" if scope.names else " Give a number, or add it to [grid] as an axis."
            raise InputError(f"in {brief(text)}, {unknown('name', name, scope.names)}{remedy}")
        if isinstance(value, str):
            raise InputError(f"axis {name!r} holds the word {brief(value)}; give it numbers.")
        scope.used.add(name)
        values[written] = value
    if isinstance(tree, ast.Name):
        return values[tree.id]
    token = _VALUES.set(values)
    try:
        return evaluator.eval(text, previously_parsed=tree)
    except ZeroDivisionError:
        raise InputError(f"{brief(text)} divides by zero; change it or the grid.") from None
    except OverflowError:
        raise InputError(f"{brief(text)} is too large a number; lower the power.") from None
    except ValueError:
        raise InputError(f"{brief(text)} has no real value; change it or the grid.") from None
    finally:
        _VALUES.reset(token)


_VALUES: ContextVar[Mapping[str, float]] = ContextVar("values")


@lru_cache(maxsize=4096)
def _parse(text: str) -> tuple[ast.expr, SimpleEval, tuple[tuple[str, str], ...]]:
    allowed = "use numbers, the grid's names, brackets and + - * / // % **."
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{brief(text)} is over {MAX_CHARACTERS} characters; shorten it.")
    try:
        tree = ast.parse(_KEYWORD.sub(rf"{_ESCAPE}\1", text.strip()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"{brief(text)} is not a number or arithmetic; {allowed}") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            raise InputError(f"{brief(text)} calls a function, which is not allowed; {allowed}")
        if not isinstance(node, _NODES) or (
            isinstance(node, ast.Constant) and type(node.value) not in (int, float)
        ):
            raise InputError(f"{brief(text)} is not plain arithmetic; {allowed}")
    if _depth(tree) > MAX_DEPTH:
        raise InputError(f"{brief(text)} nests over {MAX_DEPTH} operations; simplify it.")
    written = sorted({node.id for node in ast.walk(tree) if isinstance(node, ast.Name)})
    evaluator = SimpleEval(_OPERATORS, {}, lambda node: _VALUES.get()[node.id])
    return tree, evaluator, tuple((name, name.removeprefix(_ESCAPE)) for name in written)


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level := [child for node in level for child in ast.iter_child_nodes(node)]:
        depth += 1
    return depth
