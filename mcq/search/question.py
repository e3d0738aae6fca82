"""The [find] table: what to vary, over which range, and the target to meet."""

import ast
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from mcq.errors import InputError, brief
from mcq.schema.expressions import Expression, arithmetic, condition
from mcq.schema.settings import MAX_LENGTH
from mcq.schema.spec import Count, Number, Spec, canonical, lower_keys

_LARGEST_END = 1e15
_FORM = 'write a metric, then <= or >=, then a number, as in "wait_tail <= 0.2".'


class Requirement(NamedTuple):
    """One comparison of a target."""

    metric: str
    at_most: bool  # or else at least
    bound: Expression


class Question(Spec):
    """The keys of [find]. The ends of the range stay text, since they may differ by point."""

    vary: str = Field(description="a name that the model uses")
    low: str = Field(description="the least value to try")
    high: str = Field(description="the greatest value to try")
    target: str = Field(description='a comparison, such as "wait_tail <= 0.2"')
    precision: Annotated[Number, Field(ge=1e-6, lt=1)] = 0.01
    budget: Annotated[Count, Field(ge=100_000, le=MAX_LENGTH)] | None = None

    @classmethod
    def parse(cls, table: Any) -> "Question":
        if not isinstance(table, Mapping):
            raise InputError(f"{brief(table)} is not a table; write [find] above its keys.", "find")
        try:
            given = lower_keys(table)
            for end in given.keys() & {"low", "high"}:
                given[end] = _as_text(given[end], end)
            question = cls(**given)
            if not question.vary.isidentifier():
                raise InputError(f"{brief(question.vary)} is not a name; give one.", "vary")
        except InputError as error:
            raise error.within("find") from None
        return question

    def range_at(self, names: Mapping[str, Any]) -> tuple[float, float]:
        """Both ends as ints if both are written so, and otherwise as floats."""
        ends = []
        for end in ("low", "high"):
            try:
                ends.append(arithmetic(getattr(self, end)).at(names))
                if not isinstance(ends[-1], int | float) or not abs(ends[-1]) <= _LARGEST_END:
                    raise InputError(f"{brief(ends[-1])} is not a number up to 1e15; give one.")
            except InputError as error:
                raise error.within(f"find.{end}") from None
        low, high = ends if all(isinstance(end, int) for end in ends) else map(float, ends)
        if low >= high:
            raise InputError(
                f"{low:g} is not below `high` ({high:g}); widen the range.", "find.low"
            )
        return low, high

    def requirements(self, names: Mapping[str, Any]) -> list[Requirement]:
        """The target's comparisons. `names` are those of a point, and so are no metrics."""
        try:
            found = list(_requirements(condition(self.target).tree, self.target, names))
            for requirement in found:
                requirement.bound.check_names(names)
        except InputError as error:
            if "is not a comparison" in error.problem:
                error = InputError(f"{brief(self.target)} is not a comparison; {_FORM}")
            raise error.within("find.target") from None
        return found


def _as_text(value: Any, end: str) -> str:
    value = value.item() if hasattr(value, "item") and not getattr(value, "ndim", 0) else value
    if type(value) not in (int, float, str) or value != value:
        raise InputError(f"{brief(value)} is not a number; give one.", end)
    return str(value)


def _requirements(node: ast.expr, text: str, names: Mapping[str, Any]) -> Iterator[Requirement]:
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
        for part in node.values:
            yield from _requirements(part, text, names)
        return
    if not isinstance(node, ast.Compare) or len(node.ops) > 1:
        raise InputError(f"{brief(text)} is too involved; join single comparisons with `and`.")
    if isinstance(node.ops[0], ast.Eq | ast.NotEq):
        raise InputError(f"{brief(text)} asks for equality, which no simulation can show; {_FORM}")
    at_most = isinstance(node.ops[0], ast.Lt | ast.LtE)
    left, right = node.left, node.comparators[0]
    for metric, bound, flipped in ((left, right, False), (right, left, True)):
        if isinstance(metric, ast.Name) and metric.id not in names:
            yield Requirement(
                canonical(metric.id), at_most != flipped, arithmetic(ast.unparse(bound))
            )
            return
    raise InputError(f"{brief(text)} has no metric by itself on one side; {_FORM}")
