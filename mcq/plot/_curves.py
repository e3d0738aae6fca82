"""A metric along one axis, with a colour for a second axis and a panel for the rest."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from mcq.errors import InputError
from mcq.plot import _heatmap, _layout
from mcq.plot._estimates import (
    Series,
    draw_estimates,
    draw_guides,
    overlapping,
    point_style,
    side_by_side,
)
from mcq.plot._labels import Labels
from mcq.plot._layout import Place, Ruler, Scale
from mcq.plot._style import COLOURS, GREY, MARKERS, Key, new_figure, plain_log_ticks, tidy
from mcq.plot._theory import TheoryPainter
from mcq.results.compare import independent, relative_error, standard_errors
from mcq.results.formulas import FormulasLike, parse_formulas, with_formulas

_HEADROOM = 2.5  # how far above the results a formula is followed, on a linear scale
_LOG_HEADROOM = 1e3  # and how far beyond them, on a logarithmic one
_BELOW_AXIS = 32  # points: the height of the ticks and label
_NO_AXIS = "point"  # stands in as x where a result has no dim


def curves(
    result: xr.Dataset,
    metric: str | None = None,
    x: str | None = None,
    *,
    hue: str | None = None,
    log: bool | None = None,
    xscale: Scale | None = None,
    yscale: Scale | None = None,
    formulas: FormulasLike | None = None,
    time_unit: str | None = None,
    errors: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw `metric` against `x` and return the (first) Axes. See `figure` for the arguments.

    With `ax`, the result must have no axes beyond `x` and `hue`. The legend goes below it.
    """
    drawing = _Drawing(result, metric, x, hue, xscale, _y_scale(log, yscale), formulas, time_unit)
    if ax is None:
        return drawing.whole(errors).axes[0]
    if len(drawing.panels) > 1:
        raise InputError(
            f"one Axes cannot show {', '.join(drawing.panels[0])}; select with .sel().", "ax"
        )
    drawing.panel([ax], drawing.panels[0], first=True)
    below = offset_copy(ax.transAxes, ax.get_figure(root=True), y=-_BELOW_AXIS, units="points")
    drawing.key.draw(
        ax, 36, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, ncols=2
    )
    return ax


def figure(
    result: xr.Dataset,
    metric: str | None = None,
    x: str | None = None,
    *,
    hue: str | None = None,
    log: bool | None = None,
    xscale: Scale | None = None,
    yscale: Scale | None = None,
    formulas: FormulasLike | None = None,
    time_unit: str | None = None,
    errors: bool = True,
    heatmap: bool | None = None,
) -> Figure:
    """Points with 95% intervals over the analytic curves.

    Args:
        metric: by default the result's first, or the answer of `mcq.find`.
        x: by default the metric's own axis (time, level, ...), or else the grid's longest.
        hue: the axis that colours tell apart. Each further axis makes panels.
        log: a logarithmic scale for the metric; by default, where its values span a wide range.
        xscale, yscale: "linear" or "log", in place of the scale that mcq would choose.
        formulas: more formulas than those stored, as in `run_sweep`.
        time_unit: the unit of the model's times, such as "min", for the labels.
        errors: add panels of errors: in standard errors from exact values, and in percent for
            other formulas.
        heatmap: draw `mcq.plot.heatmap` instead; by default, if colours could not tell the values
            of a second axis apart and neither `hue` nor `formulas` nor `yscale` is given.
    """
    if heatmap is None and hue is None and formulas is None and yscale is None:
        heatmap = _heatmap.suits(result, metric, x)
    if not heatmap:
        scale = _y_scale(log, yscale)
        return _Drawing(result, metric, x, hue, xscale, scale, formulas, time_unit).whole(errors)
    if hue is not None or formulas is not None:
        field = "formulas" if hue is None else "hue"
        raise InputError("is for curves; a heat map takes `y` and `error` instead.", field)
    return _heatmap.heatmap(
        result, metric, x, log=log, xscale=xscale, yscale=yscale, time_unit=time_unit
    )


def _y_scale(log: bool | None, yscale: Scale | None) -> Scale | None:
    by_flag: Scale | None = None if log is None else "log" if log else "linear"
    if _layout.checked_scale(yscale, "yscale") and by_flag not in (None, yscale):
        raise InputError(f"{yscale!r} contradicts `log`; give one of them.", "yscale")
    return yscale or by_flag


class _Drawing:
    def __init__(
        self,
        result: xr.Dataset,
        metric: str | None,
        x: str | None,
        hue: str | None,
        xscale: Scale | None,
        yscale: Scale | None,
        formulas: FormulasLike | None,
        time_unit: str | None,
    ) -> None:
        self.name = _layout.shown_variable(result, metric)
        own = parse_formulas(formulas)
        result = with_formulas(result, own)
        dims = _layout.checked_dims(result, self.name, x=x, hue=hue)
        free = [dim for dim in dims if dim != hue]
        if not free:
            result, free = result.expand_dims({_NO_AXIS: [""]}), [_NO_AXIS]
        x = x or _layout.best_x(result, free)
        self.result = result = result.sortby(x) if _layout.is_numeric(result, x) else result
        rest = [dim for dim in dims if dim not in (x, hue)]
        self.hue = hue or max(
            (dim for dim in rest if not _layout.is_lone_setting(result, dim)),
            key=lambda dim: (1 < result.sizes[dim] <= len(COLOURS), result.sizes[dim]),
            default=None,
        )
        self.hues: list[Place] = [{}]
        if self.hue:
            values = _layout.spread(result[self.hue].values.tolist(), len(COLOURS), self.hue)
            self.hues = [{self.hue: value} for value in values]
        self.panels = _layout.panels(result, [dim for dim in rest if dim != self.hue])
        self.scale = yscale or _layout.value_scale(result, self.name, x)
        if self.scale == "log" and not (_layout.shown_values(result, self.name) > 0).any():
            raise InputError(f"{self.name} is nowhere above 0; use a linear scale.", "yscale")
        if (
            xscale is None
            and self.scale == "log"
            and _layout.is_loss_by_count(result, self.name, x)
        ):
            xscale = "linear"  # where a geometric decay is a straight line
        self.ruler = Ruler(result, x, _layout.checked_scale(xscale, "xscale"), "xscale")
        self.theory = TheoryPainter(
            result, self.name, self.ruler, own, len(self.hues) * len(self.panels)
        )
        self.labels, self.key = Labels(result, time_unit), Key()
        self.strips: list[Any] = []  # each draws a panel of errors

    def whole(self, errors: bool) -> Figure:
        names = [kind.name for kind in self.theory.kinds] if errors else []
        self.strips = [self._standard_errors] * ("exact" in names and self._has_errors())
        self.strips += [self._relative_errors] * (
            any(name != "exact" for name in names) and self._has_errors()
        )
        heights, count = [3.0] + [1.0] * len(self.strips), len(self.panels)
        columns = min(count, 2 if count == 4 else 3)
        rows = math.ceil(count / columns)
        width = 1.9 + (4.8 if count == 1 else 3.4) * columns
        whole = new_figure(width, (0.6 + sum(heights)) * rows * (1 if count == 1 else 0.9))
        cells = whole.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)
        for i, at in enumerate(self.panels):
            row, column = i // columns * len(heights), i % columns
            main = whole.add_subplot(cells[row, column], sharey=whole.axes[0] if i else None)
            below = [
                whole.add_subplot(cells[row + j, column], sharex=main)
                for j in range(1, len(heights))
            ]
            self.panel([main, *below], at, first=column == 0)
        self.key.draw(whole, loc="outside right upper")
        return whole

    def _has_errors(self) -> bool:
        """Whether any estimate may be held against a formula."""
        return bool(independent(self.result, self.name)[1].max() > 0)

    def panel(self, axes: Sequence[Axes], at: Place, first: bool) -> None:
        """`axes` are the main one and one for each strip. The `first` of a row gets y labels."""
        main, ruler = axes[0], self.ruler
        main.set(xscale=ruler.scale, yscale=self.scale)
        all_series = [
            Series(
                self.result.sel({**at, **hue}), self.labels.place(hue) or "simulated, 95%", *look
            )
            for hue, look in zip(self.hues, zip(COLOURS, MARKERS, strict=True), strict=False)
        ]
        crowded = overlapping(all_series, self.name, self.scale == "log")
        places = side_by_side(ruler, len(all_series), crowded)
        for series, own in zip(all_series, places, strict=True):
            draw_estimates(main, series, self.name, own, places.size, self.key)
        if ruler.numeric and len(all_series) > 1 and not self.theory.kinds:
            draw_guides(main, all_series, self.name, places, self.key)
        if crowded.any() and ruler.numeric:
            self.key.add(
                "overlapping marks are shifted sideways", Patch(visible=False), Key.REMARKS
            )
        self.theory.draw(main, all_series, places, self.key)
        self.theory.draw_arrivals(main, all_series, self.key)
        self.theory.draw_poisson(main, self.key)
        main.set_title(self.labels.title(self.name, at), fontsize="medium", wrap=True)
        main.set_ylabel(self.labels.metric(self.name) if first else "")
        if not main.has_data():
            main.text(0.5, 0.5, "no point has a value", ha="center", transform=main.transAxes)
        if not ruler.numeric:
            main.set_xlim(-0.5, len(ruler.places) - 0.5)
        if at is self.panels[-1]:
            self._keep_in_view(main)
        for strip, ax in zip(self.strips, axes[1:], strict=True):
            strip(ax, all_series)
            ax.set_ylabel(ax.get_ylabel() if first else "")
        for ax in axes:
            ax.tick_params(labelbottom=ax is axes[-1], which="both")
            tidy(ax)
        ruler.set_ticks(axes[-1].xaxis)
        plain_log_ticks(main)
        axes[-1].set_xlabel("" if ruler.dim in (_NO_AXIS, "case") else self.labels.axis(ruler.dim))

    def _keep_in_view(self, ax: Axes) -> None:
        """A formula that runs away must not flatten the results."""
        values = _layout.shown_values(self.result, self.name).values
        values = values[np.isfinite(values) & ((values > 0) | (self.scale == "linear"))]
        if not values.size:
            return
        if (
            f"{self.name}_se" not in self.result
            and self.scale == "linear"
            and (values % 1 == 0).all()
        ):
            ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        bottom, top = ax.get_ylim()
        if self.scale == "log":
            bottom = max(bottom, values.min() / _LOG_HEADROOM)
            top = min(top, values.max() * _LOG_HEADROOM)
            if self.name in _layout.LOSSES:
                top = min(top, max(2 * values.max(), 1))
            ax.set_ylim(bottom, top)
        elif any(kind.name != "exact" for kind in self.theory.kinds):
            reach = _HEADROOM * np.abs(values).max()
            if reach and (top > reach or bottom < -reach):
                floor = bottom if bottom > -reach / 10 else min(values.min(), 0) - reach / 20
                ax.set_ylim(floor, min(top, reach))

    def _standard_errors(self, ax: Axes, all_series: Sequence[Series]) -> None:
        places = side_by_side(self.ruler, len(all_series))
        for series, own in zip(all_series, places, strict=True):
            direct, se = (part.values for part in independent(series.data, self.name))
            z = standard_errors(direct, se, series.data[f"{self.name}_exact"].values)
            ax.plot(own, z, **point_style(series, places.size))
        reach = max(3.5, *np.abs(ax.get_ylim()))
        ax.axhspan(-1.96, 1.96, color=GREY, alpha=0.12, linewidth=0)
        ax.set(ylim=(-reach, reach), ylabel="error / s.e.")

    def _relative_errors(self, ax: Axes, all_series: Sequence[Series]) -> None:
        places = side_by_side(self.ruler, len(all_series))
        for series, own in zip(all_series, places, strict=True):
            direct = independent(series.data, self.name)[0]
            for kind in self.theory.kinds:
                if kind.name != "exact":
                    error = 100 * relative_error(kind.values(series.data, self.name), direct)
                    lone = kind.lone_colour if len(all_series) == 1 else None
                    dashes = kind.dashes if self.ruler.numeric else ""
                    style: dict[str, Any] = {
                        "marker": series.marker,
                        "markersize": 2.6,
                        "linewidth": 1,
                    }
                    ax.plot(own, error, linestyle=dashes, color=lone or series.colour, **style)
        ax.axhline(0, color=GREY, linewidth=0.6)
        ax.set_ylabel("formula's\nerror (%)")
