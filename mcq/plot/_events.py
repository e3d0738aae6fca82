"""The number present, event by event."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mcq.errors import InputError
from mcq.plot._layout import spread
from mcq.plot._style import COLOURS, new_figure, tidy

_MOST_PANELS = 6
_MOST_MARKED = 600  # events; beyond that, markers would hide the line
_MARKS = {
    "arrival": ("^", COLOURS[0], "arrival"),
    "departure": ("v", COLOURS[2], "departure"),
    "refused": ("x", COLOURS[1], "refused"),
    "present": ("o", COLOURS[6], "present at the end"),
}


def staircase(record: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the record from `mcq.events`, a panel a replication, and return the first Axes.

    With `ax`, the record must hold one replication.
    """
    if not isinstance(record, xr.Dataset) or "event" not in record:
        raise InputError("is not a record of events; pass what mcq.events returns.", "record")
    shown = spread(np.unique(record["replication"]).tolist(), _MOST_PANELS, "replication")
    if ax is not None and len(shown) > 1:
        raise InputError(f"one Axes cannot show {len(shown)} replications; record one.", "ax")
    if ax is None:
        whole = new_figure(8, 1.3 + 1.7 * len(shown))
        axes = list(whole.subplots(len(shown), sharex=True, sharey=True, squeeze=False)[:, 0])
    else:
        axes = [ax]
    legend = {}
    for panel, replication in zip(axes, shown, strict=True):
        own = record.isel(record=(record["replication"] == replication).values)
        time, number, event = (own[name].values for name in ("time", "number", "event"))
        panel.step(np.append(0, time), np.append(0, number), where="post", color="0.3", linewidth=1)
        for name, (marker, colour, label) in _MARKS.items():
            if (at := event == name).any() and (len(time) <= _MOST_MARKED or name == "present"):
                (legend[label],) = panel.plot(time[at], number[at], marker, color=colour, ms=4)
        panel.set_ylabel("number present")
        if len(shown) > 1:
            panel.set_title(f"replication {replication}", fontsize="small", loc="right")
        panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        tidy(panel)
    axes[-1].set_xlabel("time")
    axes[0].legend(
        legend.values(),
        legend,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
    )
    return axes[0]
