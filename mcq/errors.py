"""What mcq raises, and the wording its messages share."""

import difflib
import inspect
import reprlib
import warnings
from collections.abc import Iterable
from typing import Any

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 60


class InputError(ValueError):
    """Bad input. The message names the field, the value and the remedy."""

    def __init__(self, problem: str, field: str = "") -> None:
        super().__init__(f"{field}: {problem}" if field else problem)
        self.problem = problem
        self.field = field

    def within(self, parent: str) -> "InputError":
        """The same error, seen from the table that holds the field."""
        joint = "." if parent and self.field and not self.field.startswith("[") else ""
        return InputError(self.problem, f"{parent}{joint}{self.field}")


class RunError(RuntimeError):
    """A run failed although its input was sound."""


class McqWarning(UserWarning):
    """A result needs care: an unstable point, a run that drifts, a heavy tail."""


def warn(message: str) -> None:
    """Issue an `McqWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("mcq.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, McqWarning, stacklevel=level)


def brief(value: Any) -> str:
    """A value as a message shows it: short, and with control characters escaped."""
    return _BRIEF.repr(value)


def unknown(what: str, name: Any, known: Iterable[str]) -> str:
    """The message for a name that is not among `known`, with the near matches first."""
    names = list(known)
    near = difflib.get_close_matches(str(name)[:100].lower(), names, n=3)
    hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    choices = f" Choose from: {', '.join(names[:60])}." if names else ""
    return f"unknown {what} {brief(name)}.{hint}{choices}"
