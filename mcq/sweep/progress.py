"""Progress of a run, on standard error: a bar on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from mcq.errors import warn

SHARE_UNTIL_FINISHED = 0.02  # of a batch's work stays unreported, since it may run past its plan
_LINE_SECONDS = 10


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class Notice(NamedTuple):
    text: str
    about_results: bool  # or else only about the time that they take


class Progress:
    """Says nothing but what must be said first."""

    done = 0.0

    def announce(self, notices: Iterable[Notice]) -> None:
        for text, about_results in notices:
            if about_results:
                warn(text)
            else:
                _say(f"note: {text}")

    @contextmanager
    def running(self, points: int, stored: int, work: float) -> Iterator[None]:
        yield

    def advance(self, work: float) -> None:
        self.done += work

    def tick(self) -> None:
        """Called often, from the thread that started the run."""

    def finished(self, attrs: Mapping[str, Any]) -> None:
        pass


class Shown(Progress):
    @contextmanager
    def running(self, points: int, stored: int, work: float) -> Iterator[None]:
        from rich import progress
        from rich.console import Console

        self._work, self._bar = work, None
        self._began = self._said = time.monotonic()
        if stored:
            _say(f"{stored:,} of {points:,} points are already stored.")
        elif not sys.stderr.isatty():
            _say(f"Running {_points(points)}.")
        if not work or not sys.stderr.isatty():
            yield
            return
        columns = (
            "{task.description}",
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            "left",
        )
        with progress.Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as self._bar:
            self._task = self._bar.add_task(_points(points - stored), total=work)
            yield

    def tick(self) -> None:
        now = time.monotonic()
        if not self.done:  # the first compile says nothing of the pace
            self._began = now
        if self._bar is not None:
            self._bar.update(self._task, completed=self.done)
        elif now - max(self._said, self._began) > _LINE_SECONDS:
            share, self._said = self.done / self._work, now
            if share >= 1 - 1.01 * SHARE_UNTIL_FINISHED:
                _say(f"Still running after {duration(now - self._began)}, past the planned length.")
            else:
                left = (now - self._began) * (1 / share - 1)
                _say(f"{share:.0%} done, about {duration(left)} left.")

    def finished(self, attrs: Mapping[str, Any]) -> None:
        if attrs["computed_points"]:
            compiling = f", of which {duration(attrs['compile_seconds'])} compiling" * bool(
                attrs["compiles"]
            )
            _say(
                f"Computed {_points(attrs['computed_points'])} on {attrs['device']} "
                f"in {duration(attrs['seconds'])}{compiling}."
            )


def _points(count: int) -> str:
    return f"{count:,} point{'s' * (count != 1)}"


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
