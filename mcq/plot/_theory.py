"""The marks of formulas: true curves where they can be evaluated, and otherwise single marks."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mcq.errors import InputError
from mcq.plot._estimates import Series
from mcq.plot._layout import Ruler, run_settings
from mcq.plot._style import COLOURS, GREY, Key, literal
from mcq.results.formulas import Formulas, from_texts, stored_texts, stored_values, value_at
from mcq.sweep.curves import Curves

_CURVE_POINTS = 120
_SMOOTH_BINS = 30  # from here, a line through the bins' means is the density to the eye
_LONGEST_METHOD = 60  # characters; a longer list of methods is left to the table
_OWN_DASHES = ("-.", (0, (1, 1)), (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 3)))
_OWN_MARKERS = ("+", "1", "2", "3", "4")
POISSON_STYLE: dict[str, Any] = {
    "color": "black",
    "linestyle": ":",
    "linewidth": 1.2,
    "zorder": 1.5,
}
_INDICES = ("departure_dispersion_intervals", "departure_dispersion_counts")
_ARRIVALS: dict[str, Any] = {"linewidth": 3.5, "alpha": 0.25, "zorder": 0.8}
_ARRIVALS_POINTS = 40  # each may take a numerical inversion
_POISSON = {  # what a Poisson process gives; the histogram's value depends on the gap
    "departure_scv": 1.0,
    "departure_autocorrelation": 0.0,
    "departure_dispersion_intervals": 1.0,
    "departure_dispersion_counts": 1.0,
    "departure_dispersion_limit": 1.0,
    "departure_poisson_distance": 0.0,
}


class Kind(NamedTuple):
    """One formula for a metric, and how it is told from the others."""

    name: str  # "exact", "approx", or that of the user's own
    label: str
    dashes: Any
    marker: str
    markersize: float
    lone_colour: str | None  # its colour where there is only one series

    def values(self, data: xr.Dataset, metric: str) -> xr.DataArray:
        own = stored_values(data, metric)
        return own[self.name] if self.name in own else data[f"{metric}_{self.name}"]


def kinds_of(result: xr.Dataset, metric: str) -> list[Kind]:
    """The formulas that have a value somewhere."""
    kinds = []
    for name, word, dashes, marker, size in (
        ("exact", "exact", "-", "_", 14),
        ("approx", "approximation", "--", "x", 6),
    ):
        if (stored := result.get(f"{metric}_{name}")) is not None:
            method = stored.attrs.get("method", "")
            label = f"{word}: {literal(method)}" if 0 < len(method) <= _LONGEST_METHOD else word
            kinds.append(Kind(name, label, dashes, marker, size, None))
    looks = zip(cycle(_OWN_DASHES), cycle(_OWN_MARKERS), cycle(COLOURS[1:]))
    for name, (own_dashes, marker, colour) in zip(
        stored_texts(result, metric), looks, strict=False
    ):
        kinds.append(Kind(name, literal(name), own_dashes, marker, 9, colour))
    return [kind for kind in kinds if np.isfinite(kind.values(result, metric)).any()]


class TheoryPainter:
    """Draws the formulas of one metric.

    `formulas` are those given to the figure itself, and `count` is its number of series in all panels.
    """

    def __init__(
        self, result: xr.Dataset, metric: str, ruler: Ruler, formulas: Formulas, count: int
    ) -> None:
        self.metric, self.ruler, self.kinds = metric, ruler, kinds_of(result, metric)
        self._curves = Curves(result, count)
        stored = from_texts({metric: stored_texts(result, metric)})
        self._rules = {
            name: rule
            for source in (self._curves.formulas, stored, formulas)
            for name, rule in source.get(metric, {}).items()
        }

    def draw(self, ax: Axes, all_series: Sequence[Series], places: np.ndarray, key: Key) -> None:
        """A formula that is the same for several series is drawn once, in grey."""
        between: dict[int, dict[str, tuple[np.ndarray, np.ndarray]]] = {}
        for kind in self.kinds:
            stored = [kind.values(series.data, self.metric).values for series in all_series]
            for i, (series, values) in enumerate(zip(all_series, stored, strict=True)):
                alike = [j for j, other in enumerate(stored) if _same(other, values)]
                if alike[0] < i or not np.isfinite(values).any():
                    continue
                if i not in between:
                    between[i] = self._between(series.data)
                lone = kind.lone_colour if len(all_series) == 1 else None
                colour = GREY if len(alike) > 1 else lone or series.colour
                at = self.ruler.places if len(alike) > 1 else places[i]
                style = self._draw_one(ax, kind, values, between[i].get(kind.name), at, colour)
                shown = colour if len(all_series) == 1 else GREY
                key.add(kind.label, Line2D([], [], color=shown, **style), Key.THEORY)

    def _draw_one(
        self,
        ax: Axes,
        kind: Kind,
        values: np.ndarray,
        curve: tuple[np.ndarray, np.ndarray] | None,
        places: np.ndarray,
        colour: str,
    ) -> dict[str, Any]:
        """Returns the style that it used."""
        ruler = self.ruler
        style: dict[str, Any] = {"linestyle": kind.dashes, "linewidth": 1.2}
        counts = (
            ruler.numeric and ruler.values.dtype.kind == "i" and (np.diff(ruler.values) == 1).all()
        )
        if ruler.bin_width and ruler.dim == "gap" and len(values) >= _SMOOTH_BINS:
            x, y = ruler.places, values
        elif ruler.bin_width:
            x = (ruler.places[:, None] + ruler.bin_width * np.array([-0.5, 0.5])).ravel()
            y = np.repeat(values, 2)
        elif curve is not None and _fills_in(*curve, ruler.places, values):
            x, y = curve
        elif counts and np.isfinite(values).sum() > 1:  # nothing lies between them
            x, y = ruler.places, values
        else:
            x, y = places, values
            style = {"linestyle": "", "marker": kind.marker, "markersize": kind.markersize}
        ax.plot(x, y, color=colour, zorder=1, **style)
        return style

    def _between(self, data: xr.Dataset) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """By name, each formula that can be evaluated between the points: places, and values."""
        ruler = self.ruler
        has_theory = np.isfinite([kind.values(data, self.metric) for kind in self.kinds]).any(
            axis=0
        )
        simulated = has_theory & np.isfinite(data[self.metric].values)
        # Beyond the simulated points lie the poles.
        known = ruler.places[simulated if simulated.sum() > 1 else has_theory]
        if not ruler.numeric or ruler.bin_width or len(known) < 2:
            return {}
        start, stop = ruler.forward(known[[0, -1]])
        fine = np.union1d(ruler.back(np.linspace(start, stop, _CURVE_POINTS)[1:-1]), known)
        at = self._at(data)
        found = {}
        for name, rule in self._rules.items():
            with suppress(InputError, TypeError, LookupError):  # a function of counts only, say
                values = [value_at(rule, {**at, ruler.dim: x}) for x in fine.tolist()]
                found[name] = fine, np.array(values)
        if not any(kind.name in ("exact", "approx") for kind in self.kinds):
            return found
        scaled = ruler.dim == "window" and "window_scale" in run_settings(data)
        whole, curve = ruler.values.dtype.kind == "i" and not scaled, None
        if not whole or ruler.dim in data["status"].dims:
            curve = self._curves.along(self.metric, ruler.dim, fine, known, at)
        if curve is None and whole:
            counts = np.unique(fine.round().astype(int))
            curve = self._curves.along(self.metric, ruler.dim, counts, known, at)
        return found | ({k: (curve.places, v) for k, v in curve.values.items()} if curve else {})

    def draw_arrivals(self, ax: Axes, all_series: Sequence[Series], key: Key) -> None:
        """For an index of dispersion by window: that of the arrivals, unless they are Poisson."""
        if self.ruler.dim != "window" or self.metric not in _INDICES or len(self.ruler.values) < 2:
            return
        windows = np.geomspace(self.ruler.values[0], self.ruler.values[-1], _ARRIVALS_POINTS)
        found = [
            self._curves.arrivals_index(self.metric, windows, self._at(s.data)) for s in all_series
        ]
        known = [
            (s, index) for s, index in zip(all_series, found, strict=True) if index is not None
        ]
        for i, (series, index) in enumerate(known):
            alike = [j for j, (_, other) in enumerate(known) if _same(other, index)]
            if alike[:1] == [i] and np.isfinite(index).any() and not _same(index, np.ones(1)):
                ax.plot(
                    windows, index, color=GREY if len(alike) > 1 else series.colour, **_ARRIVALS
                )
                key.add("arrivals", Line2D([], [], color=GREY, **_ARRIVALS), Key.THEORY)

    def _at(self, data: xr.Dataset) -> dict[str, Any]:
        return {str(n): c.item() for n, c in data[self.metric].coords.items() if not c.ndim}

    def draw_poisson(self, ax: Axes, key: Key) -> None:
        """For a metric of departures: what a Poisson process would give."""
        if self.metric == "departure_histogram" and self.ruler.dim == "gap":
            gaps = np.linspace(0, self.ruler.values[-1], _CURVE_POINTS)
            ax.plot(gaps, np.exp(-gaps), **POISSON_STYLE)
        elif (level := _POISSON.get(self.metric)) is not None and (
            level or ax.get_yscale() != "log"
        ):
            ax.axhline(level, **POISSON_STYLE)
        else:
            return
        key.add("Poisson process", Line2D([], [], **POISSON_STYLE), Key.THEORY)


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return np.allclose(one, other, rtol=1e-6, atol=1e-300, equal_nan=True)


def _fills_in(fine: np.ndarray, curve: np.ndarray, places: np.ndarray, stored: np.ndarray) -> bool:
    """Whether the curve is the stored one with more points. A user may store another."""
    inside = np.isin(places, fine) & np.isfinite(stored)
    at_places = curve[np.searchsorted(fine, places[inside])]
    return _same(at_places, stored[inside]) and np.isfinite(curve).sum() > inside.sum()
