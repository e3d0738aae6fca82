"""What `help()` and IPython show of a model or a law: its parameters, and nothing of pydantic."""

import inspect
import textwrap
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo

_PYDANTIC_NAMES = frozenset(dir(BaseModel))
_DOCSTRING_WIDTH = 88


class _Helpful(type(BaseModel)):  # type: ignore[misc]
    def __new__(mcs, *args: Any, **kwargs: Any) -> Any:
        cls = super().__new__(mcs, *args, **kwargs)
        if fields := cls.model_fields:
            cls.__doc__ = _with_parameters(cls.__doc__ or "", fields)
        return cls

    @property
    def __signature__(cls) -> inspect.Signature:
        return inspect.Signature([_parameter(*item) for item in cls.model_fields.items()])

    @__signature__.setter
    def __signature__(cls, _: Any) -> None:
        """Pydantic offers a signature of its own whenever it builds the class."""

    def __dir__(cls) -> list[str]:
        return [n for n in super().__dir__() if n not in _PYDANTIC_NAMES and not n.startswith("_")]


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    default = field.get_default(call_default_factory=True, validated_data={})
    if field.is_required():
        default = inspect.Parameter.empty
    elif default != default:  # NaN stands for "follows from the other parameters"
        default = None
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)


def _with_parameters(docstring: str, fields: dict[str, FieldInfo]) -> str:
    entries = (
        textwrap.fill(
            f"{name}: {field.description}" if field.description else name,
            _DOCSTRING_WIDTH,
            initial_indent=" " * 4,
            subsequent_indent=" " * 8,
        )
        for name, field in fields.items()
    )
    return "\n".join([inspect.cleandoc(docstring), "", "Parameters:", *entries])


if TYPE_CHECKING:  # type checkers know pydantic's own metaclass, and no other
    Described = BaseModel
else:

    class Described(BaseModel, metaclass=_Helpful):
        """A pydantic model whose signature and docstring list its fields."""

        model_config = {"defer_build": True}
