"""Arithmetic and conditions over the names of a grid point, for the strings of a config."""

import ast
import keyword
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from simpleeval import SimpleEval

from mcq.errors import InputError, brief, unknown

MAX_CHARACTERS = 500
MAX_DEPTH = 50
_ROUNDING = 1e-12  # relative: 0.1 * 30 is 3 to `ceil` and to a comparison


def _alike(left: Any, right: Any) -> bool:
    if isinstance(left, str) or isinstance(right, str):
        return left == right
    return math.isclose(left, right, rel_tol=_ROUNDING)


def _to_whole(rounding: Callable[[float], int]) -> Callable[[float], float]:
    def whole(value: float) -> float:
        if not math.isfinite(value):
            return value
        return round(value) if _alike(value, round(value)) else rounding(value)

    return whole


_CONSTANTS = {"inf": math.inf, "Inf": math.inf, "Infinity": math.inf}
_OF_ONE_VALUE: dict[str, Callable[..., float]] = {
    "sqrt": math.sqrt,
    "exp": math.exp,
    "log": math.log,
    "ceil": _to_whole(math.ceil),
    "floor": _to_whole(math.floor),
}
_FUNCTIONS: dict[str, Callable[..., float]] = {**_OF_ONE_VALUE, "min": min, "max": max}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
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
_COMPARISONS: dict[type, Callable[..., bool]] = {
    ast.Eq: _alike,
    ast.NotEq: lambda left, right: not _alike(left, right),
    ast.Lt: lambda left, right: left < right and not _alike(left, right),
    ast.LtE: lambda left, right: left < right or _alike(left, right),
    ast.Gt: lambda left, right: left > right and not _alike(left, right),
    ast.GtE: lambda left, right: left > right or _alike(left, right),
}
_OPERATORS = {**_ARITHMETIC, **_COMPARISONS, ast.Not: operator.not_}
_ARITHMETIC_NODES = (ast.BinOp, ast.UnaryOp, ast.Name, ast.Load, ast.Constant, *_ARITHMETIC)
# Python's keywords are escaped, so that an axis can be called `lambda`.
_KEYWORD = re.compile(rf"\b({'|'.join(keyword.kwlist)})\b")
_ESCAPE = "_keyword_"
_CONNECTIVES = ("and", "or", "not")
_ALLOWED = f"use numbers, the grid's names, brackets, + - * / // % ** and {', '.join(_FUNCTIONS)}."
_ALLOWED_CONDITIONS = 'compare with < <= > >= == or !=, as in "servers <= room and load < 1".'


@dataclass
class Scope:
    """What strings in a model's definition can refer to."""

    names: Mapping[str, Any] = field(default_factory=dict)
    folder: Path | None = None  # relative file names start here
    used: set[str] = field(default_factory=set)


_SCOPE: ContextVar[Scope | None] = ContextVar("scope", default=None)
_VALUES: ContextVar[Mapping[str, Any]] = ContextVar("values")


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


class Undefined(InputError):
    """A sound expression has no value at this point, as when it divides by zero."""


class Expression(NamedTuple):
    """Checked text that can be evaluated at any point. It runs no code but the functions above."""

    text: str
    tree: ast.expr
    names: tuple[str, ...]  # constants such as `inf` included, since an axis may have that name
    number_names: frozenset[str]  # those that cannot hold a word
    evaluator: SimpleEval

    def check_names(self, known: Mapping[str, Any]) -> None:
        """Refuse a name that `known` lacks, or that holds no number where one is needed."""
        for name in self.names:
            if name not in known and name not in _CONSTANTS:
                remedy = "" if known else " Give a number, or add it to [grid] as an axis."
                raise InputError(f"in {brief(self.text)}, {unknown('name', name, known)}{remedy}")
            value = known.get(name, 0)
            # A name by itself may stand for a whole list, which a case can hold.
            whole_list = isinstance(self.tree, ast.Name) and isinstance(value, list | tuple)
            if name in self.number_names and not (isinstance(value, int | float) or whole_list):
                what = "the word " * isinstance(value, str)
                raise InputError(
                    f"axis {name!r} holds {what}{brief(value)}; give it numbers. Axes and cases "
                    "cannot hold expressions."
                )

    def at(self, point: Mapping[str, Any]) -> Any:
        self.check_names(point)
        values = {name: point.get(name, _CONSTANTS.get(name)) for name in self.names}
        if isinstance(self.tree, ast.Name):
            return values[self.tree.id]
        token = _VALUES.set(values)
        try:
            return self.evaluator.eval(self.text, previously_parsed=self.tree)
        except ZeroDivisionError:
            raise Undefined(f"{brief(self.text)} divides by zero; change it or the grid.") from None
        except OverflowError:
            raise Undefined(f"{brief(self.text)} is too large a number; lower the power.") from None
        except ValueError:
            raise Undefined(
                f"{brief(self.text)} has no real value; change it or the grid."
            ) from None
        except TypeError:
            raise InputError(
                f"{brief(self.text)} compares unlike things; compare numbers."
            ) from None
        finally:
            _VALUES.reset(token)


def evaluate(text: str) -> float:
    """The value of an expression at the current grid point."""
    expression, scope = arithmetic(text), _SCOPE.get()
    if scope is None and set(expression.names) - _CONSTANTS.keys():
        raise InputError(
            f"{brief(text)} is an expression of names, and none is allowed here; give a number."
        )
    scope = scope or Scope()
    value = expression.at(scope.names)
    scope.used.update(expression.names)
    return value


@lru_cache(maxsize=4096)
def arithmetic(text: str) -> Expression:
    """An expression whose value is a number."""
    tree = _parse(text, (), f"is not a number or arithmetic; {_ALLOWED}")
    return _expression(text, tree, _arithmetic_names(tree, text))


@lru_cache(maxsize=64)
def condition(text: str) -> Expression:
    """Comparisons, joined by `and`, `or` and `not`. Quoted words can be compared for equality."""
    problem = f"is not a comparison; {_ALLOWED_CONDITIONS}"

    def number_names(node: ast.expr) -> set[str]:
        if isinstance(node, ast.BoolOp):
            return set().union(*map(number_names, node.values))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return number_names(node.operand)
        if not isinstance(node, ast.Compare) or any(type(o) not in _COMPARISONS for o in node.ops):
            raise InputError(f"{brief(text)} {problem}")
        sides = [node.left, *node.comparators]
        if all(isinstance(comparison, ast.Eq | ast.NotEq) for comparison in node.ops):
            sides = [side for side in sides if not _may_be_word(side)]
        return set().union(*(_arithmetic_names(side, text) for side in sides))

    tree = _parse(text, _CONNECTIVES, problem)
    return _expression(text, tree, number_names(tree))


def _may_be_word(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) or (
        isinstance(node, ast.Constant) and isinstance(node.value, str)
    )


def _parse(text: str, keywords: tuple[str, ...], problem: str) -> ast.expr:
    """`keywords` keep their meaning in Python; all others are names."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{brief(text)} is over {MAX_CHARACTERS} characters; shorten it.")
    escaped = _KEYWORD.sub(lambda m: m[0] if m[0] in keywords else _ESCAPE + m[0], text.strip())
    try:
        tree = ast.parse(escaped, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"{brief(text)} {problem}") from None
    if _depth(tree) > MAX_DEPTH:
        raise InputError(f"{brief(text)} nests over {MAX_DEPTH} operations; simplify it.")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = node.id.removeprefix(_ESCAPE)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            node.value = node.value.replace(_ESCAPE, "")
    return tree


def _arithmetic_names(tree: ast.expr, text: str) -> set[str]:
    """The names in `tree`, which is refused unless it is arithmetic."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            _check_call(node, text)
        elif not isinstance(node, _ARITHMETIC_NODES) or (
            isinstance(node, ast.Constant) and type(node.value) not in (int, float)
        ):
            raise InputError(f"{brief(text)} is not plain arithmetic; {_ALLOWED}")
    return _names(tree)


def _check_call(call: ast.Call, text: str) -> None:
    name = ast.unparse(call.func)
    if name not in _FUNCTIONS:
        raise InputError(f"{brief(text)} calls an {unknown('function', name, _FUNCTIONS)}")
    if (len(call.args) == 1) != (name in _OF_ONE_VALUE) or not call.args:
        wanted = "one value" if name in _OF_ONE_VALUE else "two or more values"
        raise InputError(f"in {brief(text)}, {name} has {len(call.args)}; give it {wanted}.")


def _names(tree: ast.expr) -> set[str]:
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in called}


def _expression(text: str, tree: ast.expr, number_names: set[str]) -> Expression:
    evaluator = SimpleEval(_OPERATORS, _FUNCTIONS, lambda node: _VALUES.get()[node.id])
    return Expression(text, tree, tuple(sorted(_names(tree))), frozenset(number_names), evaluator)


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level := [child for node in level for child in ast.iter_child_nodes(node)]:
        depth += 1
    return depth
