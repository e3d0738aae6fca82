"""The settings of a run: the [run] table, and the keyword arguments of the sweep functions."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, model_validator

from mcq.errors import InputError
from mcq.schema.spec import Count, NonNegative, Number, Positive, Spec, Whole, canonical

MAX_REPLICATIONS = 1 << 20
MAX_LENGTH = 10**15
MAX_REACH = 10_000
MAX_WINDOW = 10**10
MAX_PARTS = 2016  # a week in steps of five minutes


def _unset(value: Any) -> bool:
    """Later settings stay out of a stored definition unless used, so older sweeps still extend."""
    return value is None


def _listed(value: Any) -> Any:
    return value if value is None or isinstance(value, tuple) else (value,)


def _ascending(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(sorted(set(values)))


def _names(values: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(canonical, values)))


def _whole_if_near(value: float) -> float:
    return round(value) if value >= 1 and abs(value - round(value)) < 1e-9 else value


def _reachable(number: int) -> int:
    if not 2 <= number <= MAX_REACH:
        raise InputError(
            f"{number:,} is not between 2 and {MAX_REACH:,}; an excursion starts with one customer, "
            "so give a number in that range."
        )
    return number


_LIST = BeforeValidator(_listed)
_SORTED = AfterValidator(_ascending)
_Length = Annotated[Count, Field(le=MAX_LENGTH)]
_Share = Annotated[Number, Field(gt=0, lt=1)]
_Values = Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=1000), _LIST, _SORTED]
_Lag = Annotated[Count, Field(le=4096)]
_Lags = Annotated[tuple[_Lag, ...], Field(min_length=1, max_length=1000), _LIST, _SORTED]
_Window = Annotated[
    Number,
    Field(gt=0, le=MAX_WINDOW),
    AfterValidator(_whole_if_near),
    PlainSerializer(_whole_if_near),
]
_Windows = Annotated[tuple[_Window, ...], Field(min_length=1, max_length=64), _LIST, _SORTED]
_Number = Annotated[Whole, AfterValidator(_reachable)]
_Reach = Annotated[tuple[_Number, ...], Field(min_length=1, max_length=64), _LIST, _SORTED]


class Settings(Spec):
    """How long to run, and what to measure. docs/reference/config.md explains each key."""

    seed: Annotated[Whole, Field(lt=1 << 63)] = 0
    replications: Annotated[Whole, Field(le=MAX_REPLICATIONS)] | None = None
    length: _Length | None = None
    warmup: Annotated[Whole, Field(le=MAX_LENGTH)] | Literal["auto"] = Field(
        default="auto", description='a count, or "auto"'
    )
    metrics: (
        Annotated[tuple[str, ...], Field(min_length=1), _LIST, AfterValidator(_names)] | None
    ) = None
    common_random_numbers: bool = True
    variance_reduction: bool = True
    precision: _Share | None = None
    tolerance: Positive | None = None
    budget: _Length | None = None
    times: _Values | None = None
    horizon: Positive | None = Field(default=None, exclude_if=_unset)
    by_time: Annotated[Count, Field(le=MAX_PARTS)] | None = Field(default=None, exclude_if=_unset)
    initial: Annotated[tuple[Annotated[Whole, Field(le=10**6)], ...], _LIST] | None = None
    quantiles: Annotated[
        tuple[_Share, ...], Field(min_length=1, max_length=1000), _LIST, _SORTED
    ] = (0.5, 0.9, 0.99)
    thresholds: _Values = (0.0,)
    levels: Annotated[Count, Field(le=1 << 16)] | None = None
    lags: _Lags = (1, 2, 3, 4, 5, 6, 7, 8)
    windows: _Windows = (1, 10, 100, 1000)
    window_scale: Positive | str | None = Field(
        default=None,
        exclude_if=_unset,
        description="a number, or an expression of the grid's names",
    )
    bins: Annotated[Count, Field(le=1000)] = 40
    sizes: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=1000), _LIST, _SORTED] = (
        0.5,
        1.0,
        2.0,
        4.0,
    )
    reach: _Reach | None = Field(default=None, exclude_if=_unset)
    keep_replications: bool = False
    dtype: Literal["float64", "float32"] = "float64"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.replications is not None and self.replications < 2:
            raise InputError(
                f"{self.replications} gives no interval; use at least 2, or leave it out.",
                "replications",
            )
        if self.precision is not None and self.length is not None:
            raise InputError(
                f"{self.precision} chooses the length itself; remove `length` ({self.length}), "
                "or cap the work with `budget`.",
                "precision",
            )
        for name in ("budget", "tolerance"):
            if getattr(self, name) is not None and self.precision is None:
                raise InputError(f"{getattr(self, name)} needs `precision`; add it.", name)
        if self.reach is None and "hitting_probability" in (self.metrics or ()):
            raise InputError(
                "is missing; `hitting_probability` needs the numbers to reach.", "reach"
            )
        if self.reach is not None and (self.transient or self.timed):
            raise InputError(
                f"{list(self.reach)} does not combine with `times`, `horizon` or `by_time`; remove one.",
                "reach",
            )
        for window in self.windows if self.window_scale is None else ():
            if window % 1:
                raise InputError(
                    f"{window:g} is not a whole number; give one, or add `window_scale` (1 will do).",
                    "windows",
                )
        if isinstance(self.window_scale, float) and self.windows_of_time[-1] > MAX_WINDOW:
            raise InputError(
                f"{self.window_scale:g} makes a window of over {MAX_WINDOW:.0e} departures; lower it.",
                "window_scale",
            )
        if not self.transient and self.initial is not None:
            raise InputError(
                f"{list(self.initial)} needs `times` or `horizon`; add one.", "initial"
            )
        for name, unset in (("length", None), ("times", None), ("warmup", "auto")):
            if self.horizon is not None and getattr(self, name) not in (unset, 0):
                raise InputError(
                    f"{self.horizon:g} runs from time 0 to that time, and does not combine with "
                    f"`{name}`; remove one of them.",
                    "horizon",
                )
        if self.by_time is not None and self.times is not None:
            raise InputError(
                f"{self.by_time} does not combine with `times`; remove one of them.", "by_time"
            )
        for name, unset in (("length", None), ("precision", None), ("warmup", "auto")):
            if self.times is not None and getattr(self, name) not in (unset, 0):
                raise InputError(
                    f"{getattr(self, name)} is for the steady state; remove it, or remove `times`.",
                    name,
                )
        return self

    @property
    def transient(self) -> bool:
        """Whether the run goes from time zero to a given time, and not into the steady state."""
        return self.times is not None or self.horizon is not None

    @property
    def steady(self) -> bool:
        """Whether the run needs a steady state. An excursion ends at any load."""
        return not self.transient and self.metrics != ("hitting_probability",)

    @property
    def timed(self) -> bool:
        """Whether customers count by when they arrive: before a horizon, or in a part of a period."""
        return self.horizon is not None or self.by_time is not None

    @property
    def end(self) -> float:
        """The last time that a transient run reports on."""
        return self.horizon or max(self.times or (0,))

    @property
    def windows_of_time(self) -> tuple[float, ...]:
        """The windows in mean gaps, once `window_scale` has been evaluated at a point."""
        scale = self.window_scale if isinstance(self.window_scale, float) else 1
        return tuple(window * scale for window in self.windows)

    @property
    def windows_of_departures(self) -> tuple[int, ...]:
        return tuple(max(round(window), 1) for window in self.windows_of_time)
