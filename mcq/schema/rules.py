"""A user's rule over the grid's names: an expression in a config, or a function in Python."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mcq.errors import InputError, brief, unknown
from mcq.schema.expressions import Expression

RuleLike = str | Callable[..., Any]


@dataclass(frozen=True)
class Rule:
    """A function gets, by name, the values that its parameters ask for."""

    source: Expression | Callable[..., Any]
    required: tuple[str, ...] = ()  # a function's parameters without a default
    optional: tuple[str, ...] = ()
    takes_all: bool = False  # the function has **keywords

    @classmethod
    def parse(cls, given: Any, read: Callable[[str], Expression]) -> "Rule":
        """`read` is `arithmetic` or `condition`."""
        if isinstance(given, str):
            return cls(read(given))
        try:
            parameters = inspect.signature(given).parameters.values()
        except (TypeError, ValueError):
            raise InputError(
                f"{brief(given)} is not an expression; write one in quotes or, in Python, give a "
                "function of the grid's names."
            ) from None
        if any(p.kind is p.POSITIONAL_ONLY and p.default is p.empty for p in parameters):
            raise InputError(f"{brief(given)} takes no names; wrap it, as in lambda rho: f(rho).")
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        return cls(
            given,
            tuple(p.name for p in named if p.default is p.empty),
            tuple(p.name for p in named if p.default is not p.empty),
            any(p.kind is p.VAR_KEYWORD for p in parameters),
        )

    @property
    def text(self) -> str | None:
        """What a file can hold of the rule: nothing, of a function."""
        return self.source.text if isinstance(self.source, Expression) else None

    def reads(self, point: Mapping[str, Any]) -> list[str]:
        """The names of `point` that the rule depends on. It is refused if it needs others."""
        if isinstance(self.source, Expression):
            self.source.check_names(point)
            return [name for name in point if name in self.source.names]
        for name in self.required:
            if name not in point:
                raise InputError(f"the function takes an {unknown('name', name, point)}")
        return [name for name in point if self.takes_all or name in self.required + self.optional]

    def at(self, point: Mapping[str, Any]) -> Any:
        if isinstance(self.source, Expression):
            return self.source.at(point)
        return self.source(**{name: point[name] for name in self.reads(point)})
