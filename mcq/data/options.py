"""What a file does not always say about itself."""

from typing import Any, Literal

from pydantic import Field

from mcq.schema.spec import Spec


class Options(Spec):
    """How to read a column. Each is needed only where the file leaves the matter open."""

    column: str | int | None = Field(default=None, description="its name, or its place from 1")
    sheet: str | int | None = Field(default=None, description="its name, or its place from 1")
    kind: Literal["durations", "timestamps"] | None = None
    decimal: Literal["point", "comma"] | None = None
    dates: Literal["day_first", "month_first", "year_first"] | None = None
    clock: Literal["hours", "minutes", "none"] | None = None
    unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None
    start: str | int | None = Field(default=None, description="the column to subtract from `end`")
    end: str | int | None = Field(default=None, description="the column in which durations end")
    closed: Literal["skip", "keep"] | None = Field(
        default=None, description="what to do with gaps that span nights or other closed hours"
    )

    def chosen(self) -> dict[str, Any]:
        """The options that are set."""
        return {name: v for name in Options.model_fields if (v := getattr(self, name)) is not None}


def settle(option: str, *choices: str) -> str:
    """The remedy for an ambiguity, as a config and the command spell it."""
    if not choices:
        return f"set `{option}` (--{option})"
    flags = [f"--{c}" if option == "kind" else f"--{option} {c}" for c in choices]
    values = " or ".join(f'"{choice}"' for choice in choices)
    return f"set {option} = {values} ({' or '.join(flags)})"
