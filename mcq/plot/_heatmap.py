"""A metric, or a formula's error, over two axes."""

import math
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, MaxNLocator

from mcq.errors import InputError, unknown
from mcq.plot import _layout
from mcq.plot._labels import Labels
from mcq.plot._layout import Ruler, Scale
from mcq.plot._style import COLOURS, Key, literal, new_figure, plain_log_ticks
from mcq.results.accuracy import candidates, half_width_towards
from mcq.results.compare import independent, relative_error
from mcq.results.formulas import FormulasLike, parse_formulas, with_formulas
from mcq.solver.rows import OK

_NO_VALUE = "0.88"
_CONTOURS = 7
_ERROR_SIZES = 5  # such as 5, 10, 20, 50 and 100%
_MOST_VECTOR_CELLS = 2500  # more are embedded as an image, which keeps a PDF small
_WITHIN_NOISE = (".", "within the simulation's 95% interval")
_FLAG: dict[str, Any] = {
    "color": "black",
    "markersize": 3.5,
    "linestyle": "",
    "markeredgewidth": 0.7,
}


def suits(result: xr.Dataset, metric: str | None, x: str | None) -> bool:
    """Whether two axes of numbers both have more values than there are colours."""
    name = _layout.shown_variable(result, metric)
    long = [
        dim
        for dim in _layout.checked_dims(result, name, x=x)
        if result.sizes[dim] > len(COLOURS) and _layout.is_numeric(result, dim)
    ]
    return len(long) > 1 and x in (None, *long)


def heatmap(
    result: xr.Dataset,
    metric: str | None = None,
    x: str | None = None,
    y: str | None = None,
    *,
    error: str | None = None,
    log: bool | None = None,
    xscale: Scale | None = None,
    yscale: Scale | None = None,
    formulas: FormulasLike | None = None,
    time_unit: str | None = None,
) -> Figure:
    """A cell for each point of two axes, with contours. Each further axis makes panels.

    Args:
        metric: by default the result's first, or the answer of `mcq.find`.
        x, y: by default the two longest axes.
        error: show this formula's error relative to the simulation, instead of the metric. It is
            "approx" for mcq's approximation, "exact", or the name of your own.
        log: logarithmic colours for the metric; by default, where its values span a wide range.
        xscale, yscale: "linear" or "log", in place of the scale that mcq would choose.
        formulas: more formulas than those stored, as in `run_sweep`.
        time_unit: the unit of the model's times, such as "min", for the labels.
    """
    name = _layout.shown_variable(result, metric)
    result = with_formulas(result, parse_formulas(formulas))
    x, y, rest = _axes(result, name, x, y)
    result = result.sortby([dim for dim in (x, y) if _layout.is_numeric(result, dim)] or [])
    across = Ruler(result, x, _layout.checked_scale(xscale, "xscale"), "xscale")
    up = Ruler(result, y, _layout.checked_scale(yscale, "yscale"), "yscale")
    labels, key = Labels(result, time_unit), Key()
    field = _values(result, name, x, log) if error is None else _errors(result, name, error, log)
    panels = _layout.panels(result, rest)
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = math.ceil(len(panels) / columns)
    size = (6.4, 4.9) if len(panels) == 1 else (1.2 + 4 * columns, 0.6 + 3.4 * rows)
    whole = new_figure(*size)
    for i, at in enumerate(panels):
        ax = whole.add_subplot(rows, columns, i + 1, xscale=across.scale, yscale=up.scale)
        mesh = field.draw(ax, at, across, up, key)
        ax.set(xlabel=labels.axis(x), ylabel="" if i % columns else labels.axis(y))
        ax.set_title(labels.title(name, at), fontsize="medium", wrap=True)
        across.set_ticks(ax.xaxis)
        up.set_ticks(ax.yaxis)
        plain_log_ticks(ax)
    about = labels.metric(name)
    if error is not None:
        formula = "the approximation" if error == "approx" else literal(error)
        about = f"error of {formula} (%) in\n{labels.metric(name, units=False)}"
    bar = whole.colorbar(mesh, ax=whole.axes, label=about, aspect=24 * rows)
    if (ticks := field.ticks()) is not None:
        bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
        bar.minorticks_off()
    plain_log_ticks(bar.ax)
    key.draw(whole, loc="outside lower center", ncols=3, width=40)
    return whole


def _axes(
    result: xr.Dataset, name: str, x: str | None, y: str | None
) -> tuple[str, str, list[str]]:
    dims = _layout.checked_dims(result, name, x=x, y=y)
    if len(dims) < 2:
        raise InputError(f"needs two axes, and {name} has {len(dims)}; draw curves.", "heatmap")
    free = sorted((dim for dim in dims if dim not in (x, y)), key=lambda dim: -result.sizes[dim])
    if x is None and y is None:
        x, y = (dim for dim in dims if dim in free[:2])
        if "time" in (x, y):
            x, y = "time", x if y == "time" else y
    x, y = x or free[0], y or free[0]
    return x, y, [dim for dim in dims if dim not in (x, y)]


class _Field:
    """What the colours show, and the cells that need a remark."""

    def __init__(
        self,
        values: xr.DataArray,
        norm: Normalize,
        colours: str,
        flags: dict[tuple[str, str], xr.DataArray],
    ) -> None:
        self.values, self.norm, self.flags = values, norm, flags  # flags: by marker and label
        self.colours = mpl.colormaps[colours].with_extremes(bad=_NO_VALUE)

    def draw(self, ax: Axes, at: _layout.Place, across: Ruler, up: Ruler, key: Key) -> Any:
        def plane(array: xr.DataArray) -> np.ndarray:
            return array.broadcast_like(self.values).sel(at).transpose(up.dim, across.dim).values

        values = np.ma.masked_invalid(plane(self.values))
        raster = values.size > _MOST_VECTOR_CELLS
        mesh = ax.pcolormesh(
            across.edges(), up.edges(), values, cmap=self.colours, norm=self.norm, rasterized=raster
        )
        if values.mask.any():
            key.add("no value: unstable or skipped", Patch(color=_NO_VALUE), Key.REMARKS)
        noise = self.flags.get(_WITHIN_NOISE)
        if noise is None or plane(noise).sum() < values.count() / 2:  # noise has no contours
            self._contours(ax, values, across, up)
        for (marker, label), flagged in self.flags.items():
            rows, columns = np.nonzero(plane(flagged) & ~values.mask)
            if len(rows):
                ax.plot(across.places[columns], up.places[rows], marker=marker, **_FLAG)
                key.add(label, Line2D([], [], marker=marker, **_FLAG), Key.REMARKS)
        return mesh

    def ticks(self) -> Any:
        """Of the colour bar: for errors, zero and the largest round sizes on both sides of it."""
        if not isinstance(self.norm, AsinhNorm) or not (most := self.norm.vmax):
            return None
        sizes = [
            size
            for size in LogLocator(subs=(1, 2, 5)).tick_values(most / 100, most)
            if size <= most
        ]
        return sorted({0, *(sign * size for size in sizes[-_ERROR_SIZES:] for sign in (1, -1))})

    def _contours(self, ax: Axes, values: np.ma.MaskedArray, across: Ruler, up: Ruler) -> None:
        if not (across.numeric and up.numeric) or min(values.shape) < 3 or not values.count():
            return
        low, high, log = values.min(), values.max(), isinstance(self.norm, LogNorm)
        if log:
            steps = (1, 2, 5) if high < 300 * low else (1, 3) if high < 1e4 * low else (1,)
            levels = LogLocator(subs=steps, numticks=12).tick_values(low, high)
        elif isinstance(self.norm, AsinhNorm):
            levels = self.ticks()
        else:
            levels = MaxNLocator(_CONTOURS, steps=[1, 2, 5, 10]).tick_values(low, high)
        if not (inside := [level for level in levels if low < level < high]):
            return
        # Between cells, a logarithmic field is interpolated in its logarithm.
        heights, places = (np.ma.log(values), np.log(inside)) if log else (values, inside)
        lines = ax.contour(
            across.places,
            up.places,
            heights,
            places,
            colors="black",
            linewidths=0.7,
            linestyles="-",
        )
        words = {place: f"{level:g}" for place, level in zip(lines.levels, inside, strict=True)}
        for text in ax.clabel(lines, fmt=words, fontsize="small"):
            text.set_path_effects([withStroke(linewidth=2, foreground="white")])


def _values(result: xr.Dataset, name: str, x: str, log: bool | None) -> _Field:
    values = _layout.shown_values(result, name)
    log = _layout.value_scale(result, name, x) == "log" if log is None else log
    values = values.where(np.isfinite(values) & ((values > 0) | (not log)))
    if not values.notnull().any():
        raise InputError(f"{name} has no value{' above 0' * log} to draw; see its table.", "metric")
    norm = (LogNorm if log else Normalize)(float(values.min()), float(values.max()))
    flags = {
        ("x", "status not ok"): result["status"] != OK,
        ("v", "never observed: 95% upper bound"): _layout.upper_bounds(result, name),
    }
    return _Field(values, norm, "YlGnBu", flags)


def _errors(result: xr.Dataset, name: str, error: str, log: bool | None) -> _Field:
    known = candidates(result, name)
    if f"{name}_exact" in result:
        known["exact"] = result[f"{name}_exact"]
    if error not in known:
        remedy = "" if known else f" {name} has none; add one under [formulas]."
        raise InputError(unknown("formula", error, known) + remedy, "error")
    if log:
        raise InputError("does not suit errors, which have a sign; leave it out.", "log")
    direct = independent(result, name)[0]
    percent = 100 * relative_error(known[error], direct)
    percent = percent.where(np.isfinite(percent))
    if not percent.notnull().any():
        raise InputError(f"{error!r} has no value at any simulated point; see the table.", "error")
    most = float(abs(percent).max()) or 1.0
    within_noise = abs(known[error] - direct) <= half_width_towards(result, name, known[error])
    flags = {
        ("x", "status not ok"): result["status"] != OK,
        _WITHIN_NOISE: within_noise,
    }
    # Linear near zero and logarithmic beyond, so that one bad corner does not blank the rest.
    return _Field(percent, AsinhNorm(most / 10, vmin=-most, vmax=most), "RdBu_r", flags)
