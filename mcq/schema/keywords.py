"""The settings of a run as keyword arguments, spelled out for editors and for IPython."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypedDict, TypeVar

from numpy.typing import ArrayLike

from mcq.schema.settings import Settings

Function = TypeVar("Function", bound=Callable[..., Any])


class SettingKeywords(TypedDict, total=False):
    """The fields of `Settings`, with the types that each accepts."""

    seed: int
    replications: int | None
    length: float | None
    warmup: float | Literal["auto"]
    metrics: str | Sequence[str] | None
    common_random_numbers: bool
    variance_reduction: bool
    precision: float | None
    tolerance: float | None
    budget: float | None
    times: ArrayLike | None
    horizon: float | None
    by_time: int | None
    initial: ArrayLike | None
    quantiles: ArrayLike
    thresholds: ArrayLike
    levels: int | None
    lags: ArrayLike
    windows: ArrayLike
    window_scale: float | str | None
    bins: int
    sizes: ArrayLike
    reach: ArrayLike | None
    keep_replications: bool
    dtype: Literal["float64", "float32"]


def settings_from(keywords: Any) -> Settings:
    """Validate the `**settings` of a public function."""
    return Settings(**keywords)


def lists_settings(function: Function) -> Function:
    """Show each setting, with its default, where the signature has `**settings`."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    settings = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
        for name, field in Settings.model_fields.items()
    ]
    function.__signature__ = signature.replace(parameters=[*own, *settings])  # type: ignore[attr-defined]
    return function
