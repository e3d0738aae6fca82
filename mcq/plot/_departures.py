"""A departure process, beside the theory and a Poisson process of the same rate.

The options of all but `departure_paths` are those of `curves`.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcq.errors import InputError, unknown
from mcq.plot._curves import curves
from mcq.plot._layout import MAX_PANELS, spread
from mcq.plot._style import COLOURS, GREY, new_figure, tidy
from mcq.plot._theory import POISSON_STYLE

_INDICES = ("intervals", "counts")


def _along(result: xr.Dataset, metric: str, dim: str, options: dict[str, Any]) -> Axes:
    return curves(result, metric, **{"x": dim if dim in result.dims else None, **options})


def interdeparture(result: xr.Dataset, **options: Any) -> Axes:
    """The density of the time between departures, from `departure_histogram`."""
    return _along(result, "departure_histogram", "gap", {"log": False, **options})


def autocorrelation(result: xr.Dataset, **options: Any) -> Axes:
    """`departure_autocorrelation` by lag."""
    return _along(result, "departure_autocorrelation", "lag", {"log": False, **options})


def dispersion(result: xr.Dataset, of: str | None = None, **options: Any) -> Axes:
    """The index of dispersion by window, `of` "intervals" or "counts"; by default the one there."""
    if of is None:
        of = next((name for name in _INDICES if f"departure_dispersion_{name}" in result), None)
    elif of not in _INDICES:
        raise InputError(unknown("index", of, _INDICES), "of")
    return _along(result, f"departure_dispersion_{of or _INDICES[0]}", "window", options)


def poisson_distance(result: xr.Dataset, **options: Any) -> Axes:
    """`departure_poisson_distance` along an axis of the grid."""
    return curves(result, "departure_poisson_distance", **options)


def departure_paths(paths: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the paths from `mcq.departure_times`, a panel a station, and return the first Axes.

    The band holds 95% of the counts of a Poisson process at the paths' mean rate, at each time.
    """
    if not isinstance(paths, xr.Dataset) or "departure" not in paths.dims or "time" not in paths:
        raise InputError("holds no paths; pass what mcq.departure_times returns.", "paths")
    times = paths["time"]
    if "replication" not in times.dims:
        times = times.expand_dims("replication")
    times = times.sel(
        replication=spread(times["replication"].values.tolist(), len(COLOURS), "replication")
    )
    row = next((str(dim) for dim in times.dims if dim not in ("replication", "departure")), None)
    shown = spread(times[row].values.tolist(), MAX_PANELS, row) if row else [None]
    if ax is not None and len(shown) > 1:
        raise InputError(f"one Axes cannot show {row}; select with .sel().", "ax")
    if ax is None:
        columns = min(len(shown), 3)
        rows = -(-len(shown) // columns)
        whole = new_figure(2.8 + 3.2 * columns, 0.8 + 3.2 * rows)
        axes = [whole.add_subplot(rows, columns, i + 1) for i in range(len(shown))]
    else:
        axes = [ax]
    for panel, place in zip(axes, shown, strict=True):
        _paths(panel, (times.sel({row: place}) if row else times).values)
        panel.set_title(f"{row} {place}" if row else "", fontsize="medium")
    axes[0].legend(frameon=False, fontsize="small", loc="upper left")
    return axes[0]


def _paths(ax: Axes, times: np.ndarray) -> None:
    from scipy.stats import poisson

    for i, (path, colour) in enumerate(zip(times, COLOURS, strict=False)):
        style: dict[str, Any] = {"color": colour, "label": None if i else "simulated paths"}
        ax.step(np.append(0, path), np.arange(len(path) + 1), where="post", linewidth=0.9, **style)
    ends = np.nan_to_num(times).max(-1)
    if ends.any():
        time = np.linspace(0, ends.max(), 200)
        mean = time * np.isfinite(times).sum() / ends.sum()
        ax.plot(time, mean, label="Poisson: mean and 95%", **POISSON_STYLE)
        ax.fill_between(time, *poisson.interval(0.95, mean), color=GREY, alpha=0.12, linewidth=0)
    ax.set(xlabel="time", ylabel="departures so far")
    tidy(ax)
