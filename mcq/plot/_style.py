"""The look that all figures share, and saving them."""

from os import PathLike
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcq.errors import InputError
from mcq.io.files import atomic, check_writable

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
GREY = "#555555"
_MARK = "drawn by mcq"
_METADATA = {".png": "Software", ".svg": "Creator", ".pdf": "Creator"}


def literal(value: Any) -> str:
    """A user's word or number as Matplotlib must get it, to show it as it is."""
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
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
        figure.savefig(temporary, format=suffix[1:], dpi=200, metadata={_METADATA[suffix]: _MARK})
