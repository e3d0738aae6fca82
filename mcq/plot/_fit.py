"""Measured values against the laws fitted to them."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from mcq.errors import InputError, brief
from mcq.plot._style import COLOURS, GREY, MARKERS, literal, new_figure, tidy

if TYPE_CHECKING:
    from mcq.fitting.fit import Fit

_POINTS, _TAIL_POINTS = 200, 60


def qq(fit: "Fit", laws: int = 3, *, log: bool | None = None, ax: Axes | None = None) -> Axes:
    """A Q–Q plot of the data against the best fit of each of the best `laws` families.

    The axes are logarithmic if `log`, and by default if the data have a long tail.
    """
    if not hasattr(fit, "candidates"):
        raise InputError(f"{brief(fit)} is not a fit; give what mcq.fit returns.", "fit")
    if not isinstance(laws, int) or not 1 <= laws <= len(COLOURS):
        raise InputError(
            f"{brief(laws)} is not a count from 1 to {len(COLOURS)}; give one.", "laws"
        )
    ax = ax or new_figure(5.2, 5).add_subplot()
    ordered, n = np.sort(fit.values), len(fit.values)
    # Many values are thinned, but not in the tails, where fits differ.
    ends = np.geomspace(1, n, _TAIL_POINTS).round()
    ranks = np.unique(np.r_[np.linspace(0, n - 1, _POINTS).round(), ends - 1, n - ends]).astype(int)
    measured = ordered[ranks]
    if log is None:
        log = bool(ordered[-1] > 30 * np.median(ordered[ordered > 0]))
    best: dict[str, Any] = {}
    for candidate in fit.candidates:
        best.setdefault(candidate.name, candidate)
    shown = []
    for i, candidate in enumerate(list(best.values())[:laws]):
        fitted = candidate.quantile((ranks + 0.5) / n)
        keep = (fitted > 0) & (measured > 0) if log else np.isfinite(fitted)
        shown += [*fitted[keep], *measured[keep]]
        label = f"{candidate.name}, by {candidate.method}"
        style: dict[str, Any] = {
            "color": COLOURS[i],
            "markerfacecolor": "none" if i else COLOURS[i],
        }
        ax.plot(fitted[keep], measured[keep], MARKERS[i], ms=4, label=label, zorder=9 - i, **style)
    span = [min(shown), max(shown)]
    ax.plot(span, span, color=GREY, linewidth=0.8, zorder=1)
    unit, scale = f" ({fit.unit})" if fit.unit else "", "log" if log else "linear"
    ax.set(xscale=scale, yscale=scale)
    ax.set(xlabel=f"quantile of the fitted law{unit}", ylabel=f"measured value{unit}")
    ax.set_title(f"{literal(fit.column)}: " * isinstance(fit.column, str) + f"{n:,} values")
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    tidy(ax)
    return ax
