"""The marks of simulated values: points, intervals and upper bounds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mcq.plot._layout import Ruler, shown_values, upper_bounds
from mcq.plot._style import GREY, Key
from mcq.results.compare import leans_on_moments
from mcq.solver.rows import OK

_MARKER_WIDTH = 0.017  # as a share of a panel's width
_MARKER_HEIGHT = 0.014  # of the part that must show, as a share of its height
_CROWDED = 60  # from so many points in a panel, they are drawn smaller
_RING: dict[str, Any] = {
    "marker": "o",
    "markerfacecolor": "none",
    "markeredgewidth": 0.6,
    "linestyle": "",
}
_BOUND: dict[str, Any] = {
    "marker": r"$\downarrow$",
    "markersize": 8,
    "markeredgewidth": 0.2,
    "linestyle": "",
}


class Series(NamedTuple):
    """One colour's part of a panel."""

    data: xr.Dataset  # with the x axis as the only dim of the variable shown
    label: str
    colour: str
    marker: str


def side_by_side(ruler: Ruler, count: int, crowded: np.ndarray | bool = True) -> np.ndarray:
    """Each of `count` series' places along x, moved apart a little where they are `crowded`."""
    middles = ruler.forward(ruler.places)
    gaps = np.diff(middles) if len(middles) > 1 else np.ones(1)
    room = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])[: len(middles)]
    width = _MARKER_WIDTH * max(np.ptp(middles), 0 if ruler.numeric else len(middles))
    step = np.minimum(width if ruler.numeric else 3 * width, 0.8 * room / count)
    offsets = (np.arange(count) - (count - 1) / 2)[:, None] * step * crowded
    return np.where(offsets == 0, ruler.places, ruler.back(middles + offsets))


def overlapping(all_series: Sequence[Series], name: str, log: bool) -> np.ndarray:
    """For each series, the places along x at which its marks and another's would overlap."""
    bounds = np.array([upper_bounds(series.data, name).values for series in all_series])
    values, lows, highs = (
        np.array([series.data[name + end].values for series in all_series])
        for end in ("", "_low", "_high")
    )
    values, lows = np.where(bounds, highs, values), np.where(bounds, highs, lows)
    with np.errstate(all="ignore"):
        values, lows, highs = (np.log(a) if log else a for a in (values, lows, highs))
    finite = values[np.isfinite(values)]
    margin = _MARKER_HEIGHT * np.ptp(finite) / 2 if finite.size else 0
    lows, highs = np.minimum(lows, values - margin), np.maximum(highs, values + margin)
    touching = (lows[:, None] <= highs) & (lows <= highs[:, None])
    return (touching & ~np.eye(len(all_series), dtype=bool)[..., None]).any(axis=1)


def point_style(series: Series, points: int) -> dict[str, Any]:
    size = 4 if points < _CROWDED else 2.6
    return {"color": series.colour, "marker": series.marker, "markersize": size, "linestyle": ""}


def draw_estimates(
    ax: Axes, series: Series, name: str, places: np.ndarray, points: int, key: Key
) -> None:
    """`points` is how many the whole panel holds."""
    data, style = series.data, point_style(series, points)
    value, low, high = (data[name + end].values for end in ("", "_low", "_high"))
    bound = upper_bounds(data, name).values
    status = np.broadcast_to(data["status"].values, value.shape)
    seen = np.isfinite(value) & ~bound
    for which, face in ((seen & (status == OK), series.colour), (seen & (status != OK), "white")):
        if which.any():
            spans = np.nan_to_num(np.abs([value - low, high - value])[:, which], posinf=0)
            bars: dict[str, Any] = {"capsize": 2 * (points < _CROWDED), "linewidth": 0.9}
            ax.errorbar(places[which], value[which], spans, markerfacecolor=face, **bars, **style)
    if seen.any() or bound.any():
        key.add(series.label, Line2D([], [], **point_style(series, 0)), Key.SERIES)
    for word in np.unique(status[seen & (status != OK)]):
        hollow = Line2D([], [], color=GREY, marker="o", markerfacecolor="white", linestyle="")
        key.add(word.replace("_", " "), hollow, Key.REMARKS)
    if bound.any():
        ax.plot(
            places[bound],
            shown_values(data, name).values[bound],
            color=series.colour,
            **(_BOUND | {"markersize": 2 * style["markersize"]}),
        )
        key.add(
            "never observed: 95% upper bound", Line2D([], [], color=GREY, **_BOUND), Key.REMARKS
        )
    if (leaning := seen & np.broadcast_to(leans_on_moments(data, name).values, value.shape)).any():
        size = 2.25 * style["markersize"]
        ax.plot(places[leaning], value[leaning], color=series.colour, markersize=size, **_RING)
        label = "idle-period identity (errors are those of the direct estimate)"
        key.add(label, Line2D([], [], color=GREY, markersize=9, **_RING), Key.REMARKS)


def draw_guides(
    ax: Axes, all_series: Sequence[Series], name: str, places: np.ndarray, key: Key
) -> None:
    """Faint lines that lead the eye along each series, where no formula does."""
    style: dict[str, Any] = {"linewidth": 0.7, "alpha": 0.35, "zorder": 1}
    for series, own in zip(all_series, places, strict=True):
        seen = series.data[name].where(~upper_bounds(series.data, name))
        ax.plot(own, seen, color=series.colour, **style)
    key.add("guide to the eye", Line2D([], [], color=GREY, **style), Key.REMARKS)
