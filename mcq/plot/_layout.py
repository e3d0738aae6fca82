"""Which axis of a result goes where in a figure, and on which scale."""

import itertools
import json
import textwrap
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from mcq.errors import InputError, unknown, warn
from mcq.plot._style import literal
from mcq.results.answers import question_of
from mcq.results.compare import chosen_metrics
from mcq.results.dataset import grid_dims, metric_names

MAX_PANELS = 12
_BLOW_UP = 30  # from this ratio of largest to smallest, values get a logarithmic scale
_DECAY = 3  # the same, for a loss against a count, which falls geometrically
LOSSES = ("loss", "network_loss", "hitting_probability")
_ROWS = ("station", "queue", "server", "phase", "customer_class")
_SCALES = ("linear", "log")
_CROWDED_TICKS = 48  # characters of words along one axis
_FEW_TICKS = 4  # so few are wrapped instead of slanted

Scale = Literal["linear", "log"]
Place = dict[str, Any]  # a value of each of some dims


def spread(values: Sequence[Any], most: int, what: str) -> list[Any]:
    """At most `most` of the values, evenly spaced, with a warning if that leaves some out."""
    if len(values) > most:
        warn(
            f"the figure shows {most} of the {len(values)} values of {what}; select to see others."
        )
    return [values[i] for i in np.unique(np.linspace(0, len(values) - 1, most).round().astype(int))]


def shown_variable(result: xr.Dataset, metric: str | None) -> str:
    """`metric`; by default the answer of a search, or else the first metric."""
    if not isinstance(result, xr.Dataset) or "status" not in result:
        raise InputError("is not a result; give what mcq.run_sweep or mcq.load returns.", "result")
    if (question := question_of(result)) and metric in (None, question["vary"]):
        return question["vary"]
    return chosen_metrics(result, metric or metric_names(result)[0])[0]


def checked_dims(result: xr.Dataset, name: str, **chosen: str | None) -> list[str]:
    """The variable's dims, which must hold the `chosen` ones, each once."""
    dims = [str(dim) for dim in result[name].dims]
    taken: dict[str, str] = {}
    for field, dim in chosen.items():
        if dim is not None and dim not in dims:
            raise InputError(unknown("axis", dim, dims), field)
        if dim is not None and taken.setdefault(dim, field) != field:
            raise InputError(f"{dim!r} is already the {taken[dim]} axis; choose another.", field)
    return dims


def is_lone_setting(result: xr.Dataset, dim: str) -> bool:
    """Whether the dim is a metric's own, with one value, such as a single threshold."""
    return result.sizes[dim] == 1 and dim not in grid_dims(result)


def best_x(result: xr.Dataset, dims: Sequence[str]) -> str:
    """The metric's own axis (time, level, ...) if it is long, or else the grid's longest."""
    grid = grid_dims(result)

    def fitness(dim: str) -> tuple[Any, ...]:
        size, own = result.sizes[dim], dim not in grid and dim not in _ROWS
        return (
            size > 1,
            own and size > 3,
            dim == "level",
            dim not in _ROWS,
            is_numeric(result, dim),
            size,
        )

    return max(dims, key=fitness)


def is_numeric(result: xr.Dataset, dim: str) -> bool:
    return result[dim].dtype.kind in "if"


def is_row(result: xr.Dataset, dim: str) -> bool:
    """Whether the dim numbers things, such as stations, with nothing between them."""
    return dim in _ROWS and dim not in grid_dims(result)


def panels(result: xr.Dataset, dims: Sequence[str]) -> list[Place]:
    combinations = itertools.product(*(result[dim].values.tolist() for dim in dims))
    return spread(
        [dict(zip(dims, at, strict=True)) for at in combinations], MAX_PANELS, " and ".join(dims)
    )


def checked_scale(scale: Any, field: str) -> Scale | None:
    if scale is not None and scale not in _SCALES:
        raise InputError(unknown("scale", scale, _SCALES), field)
    return scale


def upper_bounds(result: xr.Dataset, name: str) -> xr.DataArray:
    """Where a value was never observed, so that only its upper bound is known."""
    counts_events = name != "departure_poisson_distance"  # whose estimate is cut off at zero
    return (
        counts_events
        & (result[name] == 0)
        & (result[f"{name}_low"] == 0)
        & (result[f"{name}_high"] > 0)
    )


def shown_values(result: xr.Dataset, name: str) -> xr.DataArray:
    """The estimates, with the upper bound in place of each that was never observed."""
    return result[f"{name}_high"].where(upper_bounds(result, name), result[name])


def is_loss_by_count(result: xr.Dataset, name: str, x: str) -> bool:
    return name in LOSSES and result[x].dtype.kind == "i"


def value_scale(result: xr.Dataset, name: str, x: str) -> Scale:
    if x == "time" and _part_length(result):  # the quiet hours are not what matters in a day
        return "linear"
    values = (result[name] if "level" in result[name].dims else shown_values(result, name)).values
    values = values[np.isfinite(values)]
    ratio = _DECAY if is_loss_by_count(result, name, x) else _BLOW_UP
    wide = values.size and values.min() > 0 and values.max() > ratio * values.min()
    unseen = (
        name in LOSSES and values.size and values.min() > 0 and upper_bounds(result, name).any()
    )
    return "log" if wide or unseen else "linear"


class Ruler:
    """Where the values of one dim lie along an axis of a figure."""

    def __init__(self, result: xr.Dataset, dim: str, scale: Scale | None, field: str) -> None:
        self.dim, self.values = dim, result[dim].values
        self.numeric = (
            is_numeric(result, dim)
            and not is_row(result, dim)
            and bool(np.isfinite(self.values).all())
        )
        self.places = self.values if self.numeric else np.arange(len(self.values))
        if scale == "log" and not (self.numeric and self.values.min() > 0):
            raise InputError(f"{dim} does not hold only numbers above 0; use linear.", field)
        self.scale: Scale = scale or ("log" if self._is_geometric() else "linear")
        own = dim not in grid_dims(result)
        # Each value of these stands for a stretch of the axis, and is drawn at its middle.
        self.bin_width = 0.0
        if own and dim == "time" and (width := _part_length(result)):
            self.bin_width, self.places = width, self.values + width / 2
        elif own and dim == "gap" and len(self.values) > 1:
            self.bin_width = float(np.diff(self.values).min())

    def _is_geometric(self) -> bool:
        values = self.values
        if not self.numeric or len(values) < 2 or values[0] <= 0:
            return False
        ratios = values[1:] / values[:-1]
        is_regular = ratios.max() < 1.5 * ratios.min() ** 2
        return self.dim == "window" or bool(
            len(values) > 3
            and ratios.prod() >= 100
            and np.median(values) < values[-1] / (5 if is_regular else 20)
        )

    def forward(self, places: np.ndarray) -> np.ndarray:
        """To the coordinate in which the axis is uniform."""
        return np.log(places) if self.scale == "log" else places.astype(float)

    def back(self, uniform: np.ndarray) -> np.ndarray:
        return np.exp(uniform) if self.scale == "log" else uniform

    def edges(self) -> np.ndarray:
        """Of a cell round each value."""
        middles = self.forward(self.places)
        gaps = np.diff(middles) if len(middles) > 1 else np.ones(1)
        return self.back(
            np.r_[
                middles[0] - gaps[0] / 2,
                middles[:-1] + gaps[: len(middles) - 1] / 2,
                middles[-1] + gaps[-1] / 2,
            ]
        )

    def set_ticks(self, axis: Axis) -> None:
        if not self.numeric:
            step = -(-len(self.values) // 24)
            words = [literal(value) for value in self.values.tolist()[::step]]
            slanted = axis.axis_name == "x" and max(map(len, words)) * len(words) > _CROWDED_TICKS  # type: ignore[attr-defined]
            options: dict[str, Any] = {"rotation": 30, "ha": "right"} if slanted else {}
            if slanted and len(words) <= _FEW_TICKS:
                words, options = [textwrap.fill(w, _CROWDED_TICKS // len(words)) for w in words], {}
            axis.set_ticks(self.places[::step], words, **options)
        elif self.values.dtype.kind == "i" and self.scale == "linear":
            axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def run_settings(result: xr.Dataset) -> dict[str, Any]:
    return json.loads(result.attrs.get("definition", "{}")).get("run", {})


def _part_length(result: xr.Dataset) -> float:
    """Of the parts of a run `by_time`, whose coordinate is their start; else 0."""
    run, starts = run_settings(result), result["time"].values
    if not run.get("by_time"):
        return 0.0
    if run.get("horizon"):
        return run["horizon"] / run["by_time"]
    return float(np.diff(starts).min()) if len(starts) > 1 else 0.0
