"""Keeps the stretches of points that take long, so that a later run can go on from them.

The solver's decisions follow from the sums that it gets back. A point that is solved again asks
for the same stretches, and those that are in the journal cost nothing.
"""

import hashlib
import threading
import time
from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from mcq._version import __version__
from mcq.engine import compiler
from mcq.engine.driver import Advanced, Shape
from mcq.engine.lanes import Lanes
from mcq.engine.protocol import BLOCK
from mcq.engine.tiles import Underway
from mcq.solver.structure import Point

UNSAVED_SECONDS = 2.0  # of a batch's work; with the leg under way, the most that a kill can cost


class Label(NamedTuple):
    """What an entry holds: one stretch of some points, up to a block."""

    keys: list[str]  # for each point, a digest of all that its stretch depends on
    fingerprints: list[int]  # of the points' models
    block: int


class Entry(NamedTuple):
    label: Label
    arrays: list[np.ndarray]  # the leaves of what was gathered; each ends in (points, replications)


class Journal:
    """A journal in memory. Several threads may use it, and a subclass may keep it elsewhere."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._labels: dict[str, Label] = {}  # by the entry's name
        self._names: dict[str, str] = {}  # by key: the entry that has got furthest
        self._arrays: dict[str, list[np.ndarray]] = {}

    def record(self, entry: Entry) -> None:
        """It replaces an earlier entry for the same stretch of the same points."""
        name = _digest(*entry.label.keys)
        self._write(name, entry)
        self._index(name, entry.label)

    def block(self, key: str) -> int:
        """How far a point's stretch has got; 0 if it has not begun."""
        with self._lock:
            return self._labels[self._names[key]].block if key in self._names else 0

    def arrays(self, keys: Sequence[str]) -> list[np.ndarray] | None:
        """Those of some points' stretches, whichever entries hold them; None if any is lost."""
        with self._lock:
            names = [self._names.get(key) for key in keys]
            labels = {name: self._labels[name] for name in names if name}
        stored = {name: self._read(name) for name in labels}
        points = []
        for key, name in zip(keys, names, strict=True):
            if name is None or (arrays := stored[name]) is None:
                return None
            points.append([a[..., labels[name].keys.index(key), :] for a in arrays])
        return [np.stack(parts, -2) for parts in zip(*points, strict=True)]

    def entries(self) -> list[Entry]:
        found = ((label, self._read(name)) for name, label in list(self._labels.items()))
        return [Entry(label, arrays) for label, arrays in found if arrays is not None]

    def fingerprints(self) -> set[int]:
        """Those of the models that have an entry."""
        with self._lock:
            return {one for label in self._labels.values() for one in label.fingerprints}

    def forget(self, finished: Collection[int]) -> None:
        """Drop the entries whose models' fingerprints are all among `finished`."""
        with self._lock:
            for name, label in list(self._labels.items()):
                if all(one in finished for one in label.fingerprints):
                    del self._labels[name]
                    self._delete(name)
            self._names = {key: name for key, name in self._names.items() if name in self._labels}

    def _index(self, name: str, label: Label) -> None:
        with self._lock:
            self._labels[name] = label
            for key in label.keys:
                if self._labels[self._names.get(key, name)].block <= label.block:
                    self._names[key] = name

    def _write(self, name: str, entry: Entry) -> None:
        self._arrays[name] = entry.arrays

    def _read(self, name: str) -> list[np.ndarray] | None:
        return self._arrays.get(name)

    def _delete(self, name: str) -> None:
        del self._arrays[name]


class Scribe:
    """Writes one batch's stretches to a journal, whenever enough work is at stake."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self._lost_seconds = 0.0  # in stretches that ended unsaved

    def bookmark(self, points: Sequence[Point], lanes: Lanes, steps: int, skip: int) -> "_Bookmark":
        return _Bookmark(self, points, lanes, steps, skip)

    def is_due(self, seconds: float, at_end: bool) -> bool:
        """Whether to save a stretch that has `seconds` of unsaved work."""
        if self._lost_seconds + seconds >= UNSAVED_SECONDS:
            return True
        self._lost_seconds += seconds * at_end
        return False


class _Bookmark:
    """The engine's `Bookmark`. `blocks` says how far the journal has each point."""

    def __init__(
        self, scribe: Scribe, points: Sequence[Point], lanes: Lanes, steps: int, skip: int
    ) -> None:
        self._scribe, self._lanes = scribe, lanes
        self._fingerprints = [point.fingerprint for point in points]
        settings = points[0].structure.settings.model_dump_json()
        stretch = _digest(__version__, settings, lanes.keys.shape[1], lanes.blocks, steps, skip)
        self._keys = [_digest(stretch, p.fingerprint, p.room, p.fineness) for p in points]
        self._end = lanes.blocks - (skip + steps) // -BLOCK
        self._since = time.monotonic()
        self.blocks = np.array([scribe.journal.block(key) for key in self._keys])

    def load(self) -> Underway | None:
        if not self.blocks[0] or (arrays := self._scribe.journal.arrays(self._keys)) is None:
            return None
        expected, tree = jax.tree.flatten(_outline(self._lanes))
        if [(a.shape[:-2], a.dtype) for a in arrays] != [(a.shape[:-1], a.dtype) for a in expected]:
            return None  # the model's code has changed
        return Underway(int(self.blocks[0]), jax.tree.unflatten(tree, arrays))

    def save(self, underway: Underway) -> None:
        if self._scribe.is_due(time.monotonic() - self._since, underway.block == self._end):
            label = Label(self._keys, self._fingerprints, underway.block)
            self._scribe.journal.record(Entry(label, jax.tree.leaves(underway.gathered)))
            self._since = time.monotonic()


def _outline(lanes: Lanes) -> Advanced:
    """The shapes and types of what a tile of these lanes gathers."""
    shape = Shape(2, fuse=False)
    numbers = lanes.numbers.for_lanes(np.zeros(shape.lanes, np.intp))
    with jax.enable_x64(True):
        arguments = compiler.arguments(lanes.program, shape, numbers)
        return jax.eval_shape(partial(lanes.program.advance, shape), *arguments)


def _digest(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=12).hexdigest()
