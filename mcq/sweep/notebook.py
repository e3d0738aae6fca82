"""Progress in a notebook, where standard error can hold no bar."""

import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from html import escape
from typing import Any

from mcq.sweep.progress import Progress, Shown, duration

_REDRAW_SECONDS = 0.2


def in_notebook() -> bool:
    """Whether this code runs in a Jupyter kernel. IPython is never imported to find out."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def shown_progress() -> Progress:
    return InCell() if in_notebook() else Shown()


class Line:
    """One line of a cell's output, which each call rewrites."""

    def __init__(self) -> None:
        self._handle: Any = None

    def __call__(self, text: str, share: float | None = None) -> None:
        """With `share`, a bar that is so far along comes before the text."""
        from IPython.display import display

        bar = "" if share is None else f'<progress value="{share:.3f}"></progress> '
        content = {"text/plain": text, "text/html": bar + escape(text)}
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)


class InCell(Progress):
    @contextmanager
    def running(self, points: int, stored: int, work: float) -> Iterator[None]:
        self._line, self._work, self._points = Line(), work, points
        self._began = self._drawn = time.monotonic()
        self._line(f"Points to compute: {points - stored:,} of {points:,}.", 0)
        try:
            yield
        except BaseException:
            self._line("Stopped.")
            raise

    def tick(self) -> None:
        now = time.monotonic()
        if not self.done:  # the first compile says nothing of the pace
            self._began = now
        elif now - self._drawn > _REDRAW_SECONDS:
            share, self._drawn = min(self.done / self._work, 1), now
            left = duration((now - self._began) * (1 / share - 1))
            self._line(f"{share:.0%} done, about {left} left.", share)

    def finished(self, attrs: Mapping[str, Any]) -> None:
        self._line(
            f"Computed {attrs['computed_points']:,} of {self._points:,} points on "
            f"{attrs['device']} in {duration(attrs['seconds'])}."
        )
