"""The look that all figures share, and saving them."""

import textwrap
from os import PathLike
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend_handler import HandlerTuple
from matplotlib.ticker import AutoLocator, FuncFormatter, LogLocator, NullFormatter

from mcq.errors import InputError
from mcq.io.files import atomic, check_writable
from mcq.io.tables import six_digits

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
GREY = "#555555"
_MARK = "drawn by mcq"
_METADATA = {".png": "Software", ".svg": "Creator", ".pdf": "Creator"}


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **options: Any) -> None:
        """A notebook is showing this as a cell's value, so it need not show it again at the end."""
        if "inline" in mpl.get_backend():
            plt.close(self)


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches, which keeps its labels inside itself."""
    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=_ShownOnce)


class Key:
    """The legend, which lists only what has been drawn, group by group."""

    SERIES, THEORY, REMARKS = range(3)

    def __init__(self) -> None:
        self._entries: dict[tuple[int, str], dict[bool, Artist]] = {}

    def add(self, label: str, handle: Artist, group: int) -> None:
        # A formula may be a curve in one place and marks in another.
        is_line = getattr(handle, "get_linestyle", str)() != "None"
        self._entries.setdefault((group, label), {}).setdefault(is_line, handle)

    def draw(self, on: Figure | Axes, width: int = 24, **placement: Any) -> None:
        """`width` is that of a label, in characters."""
        order = sorted(self._entries, key=lambda entry: entry[0])
        if order:
            marks = (tuple(self._entries[entry].values()) for entry in order)
            handles: list[Any] = [own if len(own) > 1 else own[0] for own in marks]
            labels = [textwrap.fill(label, width) for _, label in order]
            on.legend(
                handles,
                labels,
                handler_map={tuple: HandlerTuple(None)},
                frameon=False,
                fontsize="small",
                **placement,
            )


def plain_log_ticks(ax: Axes) -> None:
    """On a short logarithmic axis, 0.2, 0.5 and 1 instead of 2 × 10⁻¹."""
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        if axis.get_scale() == "log" and low > 1e-4 and high < min(1e5, 1e3 * low):
            steps = (1, 2, 5) if high > 5 * low else tuple(range(1, 10))
            if high > 2 * low:
                axis.set_major_locator(LogLocator(subs=steps))
            else:
                axis.set_major_locator(AutoLocator())
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())


def literal(value: Any) -> str:
    """A user's word or number as Matplotlib must get it, to show it as it is."""
    text = six_digits(value) if isinstance(value, float) else str(value)
    return "".join(c if c.isprintable() else " " for c in text[:80]).replace("$", r"\$")


def tidy(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.5)
    ax.set_axisbelow(True)


def check_figure_path(path: Path, field: str, replace: bool) -> None:
    if path.suffix.lower() not in _METADATA:
        raise InputError(f"{path} has no known format; end it in .png, .svg or .pdf.", field)
    check_writable(path, field, replace)


def drawn_by_mcq(path: Path) -> bool:
    return path.is_file() and _MARK.encode() in path.read_bytes()


def save(drawing: Figure | Axes, path: str | PathLike[str], *, force: bool = False) -> None:
    """Write a figure as PNG, SVG or PDF. An existing file is replaced only with `force`."""
    path = Path(path)
    check_figure_path(path, "figure", force)
    figure = drawing if isinstance(drawing, Figure) else drawing.get_figure(root=True)
    assert figure is not None
    suffix = path.suffix.lower()
    # Publishers refuse Type 3 fonts.
    with atomic(path) as temporary, mpl.rc_context({"pdf.fonttype": 42}):
        metadata = {_METADATA[suffix]: _MARK}
        figure.savefig(
            temporary, format=suffix[1:], dpi=200, metadata=metadata, bbox_inches="tight"
        )
