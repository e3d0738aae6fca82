"""A run's hold on its output: what can be reused, and checkpoints."""

import glob
import json
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcq.errors import InputError, brief
from mcq.io.files import real_path
from mcq.results import dataset, parts, store
from mcq.results.stretches import StoredJournal
from mcq.schema.grid import describe
from mcq.schema.settings import Settings
from mcq.solver.rows import Rows, join
from mcq.solver.structure import Point
from mcq.sweep.definition import Definition

CHECKPOINT_SECONDS = 2.0
_WAY_OUT = "Choose another output, or replace this one with --force (force=True in Python)."


class Output:
    """Reads what is stored for a sweep, without changing it until `add` or `finish` is called."""

    def __init__(
        self, path: Path, definition: Definition, points: Sequence[Point], force: bool
    ) -> None:
        self._path, self._definition, self._points = path, definition, points
        self._waiting: list[Rows] = []
        self._written = time.monotonic()
        self._obsolete: list[Path] = []
        self.finished: xr.Dataset | None = None  # the file, if it already is the whole answer
        self.reused: list[Rows] = []
        self.journal = StoredJournal(path)
        self._finished_models: set[int] = set()
        self._supersedes = force
        for part in parts.read_all(path):
            try:
                self.reused.append(self._adopt(part.rows, part.attrs))
                self._supersedes |= part.supersedes
            except InputError:
                if not force:
                    raise
                self._obsolete.append(part.path)
        if path.exists() and not self._supersedes:
            earlier = self._read()
            self.reused.append(self._adopt(dataset.to_rows(earlier), earlier.attrs))
            complete = len(self.reused[-1].index) == len(points)
            if complete and _same_sweep(earlier.attrs["definition"], definition.to_json()):
                self.finished = earlier

    def _read(self) -> xr.Dataset:
        try:
            return store.read(self._path)
        except store.NotAResult as error:
            raise self._refusal(f"{error.WHAT}.") from None

    def _adopt(self, rows: Rows, attrs: Any) -> Rows:
        """Stored rows renumbered for this sweep, if they are rows of this sweep."""
        stored, grid = json.loads(attrs["definition"]), self._definition.grid
        old = dataset.grid_of(attrs)
        if "find" in stored:
            raise self._refusal("holds the answer of `mcq find`, not a sweep.")
        if newer := sorted(stored["run"].keys() - Settings.model_fields.keys()):
            raise self._refusal(f"has the setting `{newer[0]}`, which needs a later mcq.")
        # A setting that the stored run lacks takes its default, so adding one stops no sweep.
        before, now = (
            s.model_dump(mode="json")
            for s in (Settings(**stored["run"]), self._definition.settings)
        )
        if changes := _changes(before, now, "run"):
            raise self._refusal(f"holds another run: {changes}.")
        if set(old.axes) != set(grid.axes):
            raise self._refusal(f"has the axes {list(old.axes)}, not {list(grid.axes)}.")
        moved = store.relocate(rows, old, grid)
        if (lost := moved.index < 0).any():
            example = describe(old.point(rows.index[lost][0]))
            raise self._refusal(f"holds points that this grid would discard, such as {example}.")
        fingerprints = np.array([self._points[i].fingerprint for i in moved.index], np.uint64)
        for i in np.flatnonzero(fingerprints != rows.columns["fingerprint"])[:1]:
            before, now = stored["model"], self._definition.template
            if "model" in rows.columns or now is None:
                before = json.loads(rows.columns["model"][i]) if "model" in rows.columns else before
                now = json.loads(self._points[moved.index[i]].model.model_dump_json())
            cases = json.loads(self._definition.to_json()).get("cases", {})
            changes = (
                _changes(before, now, "model")
                or _changes(stored.get("cases", {}), {n: cases.get(n) for n in old.cases}, "cases")
                or "a data file that it reads has changed"
            )
            raise self._refusal(f"holds another model: {changes}.")
        return moved

    def _refusal(self, problem: str) -> InputError:
        return InputError(f"{problem} {_WAY_OUT}", str(self._path))

    def add(self, rows: Rows | None, attrs: dict[str, Any], now: bool = False) -> None:
        """Take finished rows, and checkpoint all that wait if it is time."""
        self._waiting += [rows] if rows else []
        if self._waiting and (now or time.monotonic() - self._written > CHECKPOINT_SECONDS):
            while self._obsolete:
                self._obsolete.pop().unlink(missing_ok=True)
            parts.write(self._path, join(self._waiting), attrs, self._supersedes)
            for done in self._waiting:
                self._finished_models.update(done.columns["fingerprint"].tolist())
            self.journal.forget(self._finished_models)
            self._waiting, self._written = [], time.monotonic()

    def finish(self, result: xr.Dataset) -> None:
        if self.finished is None or not (result is self.finished or result.equals(self.finished)):
            store.write(result, self._path)
        self._waiting = []
        parts.remove_all(self._path)
        target = real_path(self._path)
        for leftover in target.parent.glob(f".{glob.escape(target.name)}.????????.tmp"):
            leftover.unlink(missing_ok=True)


def _same_sweep(stored: str, wanted: str) -> bool:
    """Whether two definitions agree, in order too. Their settings are compared by value elsewhere."""
    before, now = (json.dumps(json.loads(text) | {"run": None}) for text in (stored, wanted))
    return before == now


def _changes(before: Any, now: Any, name: str) -> str:
    """The first few differences between two JSON values, in words."""

    def walk(before: Any, now: Any, name: str) -> Iterator[str]:
        if isinstance(before, dict) and isinstance(now, dict):
            for key in {**before, **now}:
                yield from walk(before.get(key), now.get(key), f"{name}.{key}")
        elif isinstance(before, list) and isinstance(now, list) and len(before) == len(now):
            for i, pair in enumerate(zip(before, now, strict=True)):
                yield from walk(*pair, f"{name}[{i}]")
        elif before != now:
            old, new = ("unset" if value is None else brief(value) for value in (before, now))
            yield f"{name} was {old} and is now {new}"

    return "; ".join(change for _, change in zip(range(3), walk(before, now, name), strict=False))
