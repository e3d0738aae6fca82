"""A metric along one axis, with a colour for a second axis and a panel for the rest."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mcq.errors import InputError, unknown, warn
from mcq.plot._style import COLOURS, GREY, MARKERS, literal, tidy
from mcq.results.compare import chosen_metrics, independent, leans_on_moments, standard_errors
from mcq.results.dataset import grid_dims, metric_names
from mcq.sweep.curves import Curves

MAX_PANELS = 12
_CURVE_POINTS = 120
_HEADROOM = 2.5
_BLOW_UP = 30  # from this ratio of largest to smallest, the scale is logarithmic
_LINES: dict[str, Any] = {"exact": "-", "approx": "--"}
_ROWS = ("station", "queue", "server", "phase")
POISSON_STYLE: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.2, "zorder": 1}
_IDENTITY_RING: dict[str, Any] = {
    "marker": "o",
    "markersize": 9,
    "markerfacecolor": "none",
    "markeredgewidth": 0.6,
    "linestyle": "",
}
_POISSON = {  # what a Poisson process gives; the histogram's value depends on the gap
    "departure_scv": 1.0,
    "departure_autocorrelation": 0.0,
    "departure_dispersion_intervals": 1.0,
    "departure_dispersion_counts": 1.0,
    "departure_poisson_distance": 0.0,
}


def curves(
    result: xr.Dataset,
    metric: str | None = None,
    x: str | None = None,
    *,
    hue: str | None = None,
    log: bool | None = None,
    errors: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw `metric` against `x` and return the (first) Axes. See `figure` for the arguments.

    With `ax`, the result must have no axes beyond `x` and `hue`.
    """
    if ax is None:
        return figure(result, metric, x, hue=hue, log=log, errors=errors).axes[0]
    drawing = _Drawing(result, metric, x, hue, log)
    if len(drawing.panels) > 1:
        raise InputError(
            f"one Axes cannot show {', '.join(drawing.panels[0])}; select with .sel().", "ax"
        )
    drawing.panel(ax, None, drawing.panels[0])
    ax.legend(*drawing.legend(), frameon=False, fontsize="small")
    return ax


def figure(
    result: xr.Dataset,
    metric: str | None = None,
    x: str | None = None,
    *,
    hue: str | None = None,
    log: bool | None = None,
    errors: bool = True,
) -> Figure:
    """Points with 95% intervals over the analytic curves.

    Args:
        metric: by default the result's first.
        x: by default the metric's own axis (time, level, ...), or else the grid's longest.
        hue: the axis that colours tell apart. Each further axis makes panels.
        log: a logarithmic scale; by default, where the values span a wide range.
        errors: add a panel of errors in standard errors, if there are exact values.
    """
    drawing = _Drawing(result, metric, x, hue, log)
    count = len(drawing.panels)
    columns = min(count, 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    heights = [3, 1] if errors and drawing.has("exact") else [3]
    size = (
        1.9 + (4.8 if count == 1 else 3.4) * columns,
        (0.6 + sum(heights)) * rows * (1 if count == 1 else 0.85),
    )
    whole = plt.figure(figsize=size, layout="constrained")
    cells = whole.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)
    for i, at in enumerate(drawing.panels):
        row, column = i // columns * len(heights), i % columns
        main = whole.add_subplot(cells[row, column], sharey=whole.axes[0] if i else None)
        below = whole.add_subplot(cells[row + 1, column], sharex=main) if len(heights) > 1 else None
        drawing.panel(main, below, at, first=column == 0)
    whole.legend(*drawing.legend(), loc="outside right upper", frameon=False, fontsize="small")
    return whole


def _spread(values: Sequence[Any], most: int, what: str) -> list[Any]:
    if len(values) > most:
        warn(
            f"the figure shows {most} of the {len(values)} values of {what}; select to see others."
        )
    return [values[i] for i in np.unique(np.linspace(0, len(values) - 1, most).round().astype(int))]


def _fills_in(fine: np.ndarray, curve: np.ndarray, places: np.ndarray, stored: np.ndarray) -> bool:
    """Whether the model's curve is the stored one with more points. A user may store another."""
    inside = np.isin(places, fine)
    at_places = curve[np.searchsorted(fine, places[inside])]
    same = np.allclose(at_places, stored[inside], rtol=1e-6, atol=0, equal_nan=True)
    return same and np.isfinite(curve).sum() > np.isfinite(stored).sum()


class _Drawing:
    def __init__(
        self,
        result: xr.Dataset,
        metric: str | None,
        x: str | None,
        hue: str | None,
        log: bool | None,
    ) -> None:
        self.name = chosen_metrics(result, metric or metric_names(result)[0])[0]
        dims = [str(dim) for dim in result[self.name].dims]
        for field, dim in (("x", x), ("hue", hue)):
            if dim is not None and dim not in dims:
                raise InputError(unknown("axis", dim, dims), field)
        if x is not None and x == hue:
            raise InputError(f"{hue!r} is already the x axis; choose another.", "hue")
        self.theory = Curves(result)
        self.reference: Line2D | None = None
        grid = grid_dims(result)

        def fitness(dim: str) -> tuple[Any, ...]:
            own = dim not in grid and dim not in _ROWS
            many = result.sizes[dim] > 1
            return (
                many,
                own and result.sizes[dim] > 3,
                dim == "level",
                dim not in _ROWS,
                result[dim].dtype.kind in "if",
                result.sizes[dim],
            )

        free = [dim for dim in dims if dim != hue]
        if not free:
            result, free = result.expand_dims(point=[""]), ["point"]
        self.x = x or max(free, key=fitness)
        self.result = result.sortby(self.x) if result[self.x].dtype.kind in "if" else result
        rest = [dim for dim in dims if dim not in (self.x, hue)]
        self.hue = hue or max(
            rest, key=lambda d: (result.sizes[d] <= len(COLOURS), result.sizes[d]), default=None
        )
        self.series = (
            [{self.hue: v} for v in _spread(self._values(self.hue), len(COLOURS), self.hue)]
            if self.hue
            else [{}]
        )
        rest = [dim for dim in rest if dim != self.hue]
        places = [
            dict(zip(rest, at, strict=True)) for at in itertools.product(*map(self._values, rest))
        ]
        self.panels = _spread(places, MAX_PANELS, " and ".join(rest))
        values = result[self.name].values[np.isfinite(result[self.name].values)]
        wide = values.size and values.min() > 0 and values.max() > _BLOW_UP * values.min()
        self.log = bool(wide) if log is None else log

    def _values(self, dim: str) -> list[Any]:
        return self.result[dim].values.tolist()

    def has(self, kind: str) -> bool:
        return f"{self.name}_{kind}" in self.result and bool(
            np.isfinite(self.result[f"{self.name}_{kind}"]).any()
        )

    def panel(self, main: Axes, below: Axes | None, at: dict[str, Any], first: bool = True) -> None:
        axis = self.result[self.x].values
        numeric = axis.dtype.kind in "if" and bool(np.isfinite(axis).all())
        places = axis if numeric else np.arange(len(axis))
        ratios = (
            places[1:] / places[:-1] if numeric and len(axis) > 3 and axis[0] > 0 else np.ones(1)
        )
        geometric = (self.x == "window" and numeric and axis[0] > 0) or (
            ratios.prod() >= 100
            and ratios.max() < 1.5 * ratios.min() ** 2
            and np.median(axis) < axis[-1] / 5
        )
        main.set(xscale="log" if geometric else "linear", yscale="log" if self.log else "linear")
        for series, colour, marker in zip(self.series, COLOURS, MARKERS, strict=False):
            here = self.result.sel({**at, **series})
            value, low, high = (here[self.name + end].values for end in ("", "_low", "_high"))
            style: dict[str, Any] = {
                "color": colour,
                "marker": marker,
                "markersize": 4,
                "linestyle": "",
            }
            doubtful = np.broadcast_to(here["status"].values != "ok", value.shape)
            for which, face in ((~doubtful, colour), (doubtful, "white")):
                spans = np.abs([value - low, high - value])[:, which]
                main.errorbar(
                    places[which],
                    value[which],
                    spans,
                    capsize=2,
                    linewidth=1,
                    markerfacecolor=face,
                    **style,
                )
            leaning = np.broadcast_to(leans_on_moments(here, self.name).values, value.shape)
            if leaning.any():
                main.plot(places[leaning], value[leaning], markeredgecolor=colour, **_IDENTITY_RING)
            self._theory(main, here, {**at, **series}, places, colour, numeric, geometric)
            if below is not None:
                direct, se = (part.values for part in independent(here, self.name))
                below.plot(
                    places, standard_errors(direct, se, here[f"{self.name}_exact"].values), **style
                )
        self._poisson(main)
        self._keep_in_view(main)
        last = below or main
        if not numeric:
            last.set_xticks(places, map(literal, axis.tolist()))
        elif axis.dtype.kind == "i" and not geometric:
            last.xaxis.set_major_locator(MaxNLocator(integer=True))
        last.set_xlabel("" if self.x == "point" else literal(self.x))
        main.set_title(_where(at), fontsize="medium")
        if first:
            main.set_ylabel(
                textwrap.fill(literal(self.result[self.name].attrs.get("long_name", self.name)), 42)
            )
        tidy(main)
        if below is not None:
            reach = max(3.5, *np.abs(below.get_ylim()))
            below.axhspan(-1.96, 1.96, color=GREY, alpha=0.12, linewidth=0)
            below.set(ylim=(-reach, reach), ylabel="error / s.e." if first else "")
            main.tick_params(labelbottom=False)
            tidy(below)

    def _poisson(self, ax: Axes) -> None:
        if self.name == "departure_histogram" and self.x == "gap":
            gaps = np.linspace(0, self.result["gap"].values[-1], _CURVE_POINTS)
            self.reference = ax.plot(gaps, np.exp(-gaps), **POISSON_STYLE)[0]
        elif (level := _POISSON.get(self.name)) is not None and (level or not self.log):
            self.reference = ax.axhline(level, **POISSON_STYLE)

    def _keep_in_view(self, ax: Axes) -> None:
        """An approximation that runs away must not flatten the results."""
        highs = self.result[f"{self.name}_high"]
        top = _HEADROOM * float(highs.where(np.isfinite(highs)).max()) if self.has("high") else 0
        if self.has("approx") and not self.log and 0 < top < ax.get_ylim()[1]:
            ax.set_ylim(min(0, float(self.result[self.name].min())), top)

    def _theory(
        self,
        ax: Axes,
        here: xr.Dataset,
        at: dict[str, Any],
        places: np.ndarray,
        colour: str,
        numeric: bool,
        geometric: bool,
    ) -> None:
        stored = {kind: here[f"{self.name}_{kind}"].values for kind in _LINES if self.has(kind)}
        known = places[np.isfinite(list(stored.values())).any(axis=0)] if stored else places[:0]
        dense = None
        if numeric and len(known) > 1:
            fine = np.union1d(
                (np.geomspace if geometric else np.linspace)(known[0], known[-1], _CURVE_POINTS),
                known,
            )
            dense = self.theory.along(self.name, self.x, fine, at)
            if dense is None and places.dtype.kind == "i":  # an axis of counts
                fine = np.unique(fine.round().astype(int))
                dense = self.theory.along(self.name, self.x, fine, at)
        for kind, values in stored.items():
            style: dict[str, Any] = {"color": colour, "linewidth": 1.2, "zorder": 1}
            if dense is not None and _fills_in(fine, dense[kind], places, values):
                ax.plot(fine, dense[kind], _LINES[kind], **style)
            elif numeric and np.isfinite(values).sum() > 1:
                ax.plot(places, values, _LINES[kind], **style)
            else:
                ax.plot(
                    places,
                    values,
                    linestyle="",
                    marker="_" if kind == "exact" else "x",
                    markersize=16 if kind == "exact" else 7,
                    **style,
                )

    def legend(self) -> tuple[list[Line2D], list[str]]:
        entries = [
            (
                Line2D([], [], color=colour, marker=marker, markersize=4, linestyle=""),
                _where(series) or "simulated, 95%",
            )
            for series, colour, marker in zip(self.series, COLOURS, MARKERS, strict=False)
        ]
        for kind, word in (("exact", "exact"), ("approx", "approximation")):
            if self.has(kind):
                method = self.result[f"{self.name}_{kind}"].attrs.get("method", "")
                label = textwrap.fill(f"{word}: {literal(method)}" if method else word, 22)
                entries.append((Line2D([], [], color=GREY, linestyle=_LINES[kind]), label))
        if leans_on_moments(self.result, self.name).any():
            label = "idle-period identity\n(errors are those of\nthe direct estimate)"
            entries.append((Line2D([], [], markeredgecolor=GREY, **_IDENTITY_RING), label))
        if self.reference is not None:
            entries.append((self.reference, "Poisson process"))
        if ((self.result["status"] != "ok") & self.result[self.name].notnull()).any():
            entries.append(
                (
                    Line2D([], [], color=GREY, marker="o", markerfacecolor="white", linestyle=""),
                    "not converged",
                )
            )
        return [handle for handle, _ in entries], [label for _, label in entries]


def _where(at: dict[Any, Any]) -> str:
    return ", ".join(f"{literal(name)} = {literal(value)}" for name, value in at.items())
