"""Results for some points of a grid: the form in which they travel and are checkpointed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

OK, UNSTABLE, NOT_CONVERGED, OVERFLOW = "ok", "unstable", "not_converged", "overflow"
FAILED = "failed"  # the point's own arithmetic went wrong
SKIPPED = "skipped"  # left out by the grid's `where`
PENDING = "pending"  # only in the partial result of an unfinished run

# A metric's variables, in the order in which a Dataset lists them. The `_direct` pair stands
# beside an estimate that may lean on the inputs' moments, and does not.
ESTIMATE_SUFFIXES = ("", "_se", "_low", "_high", "_direct", "_se_direct", "_replications")
SUFFIXES = (*ESTIMATE_SUFFIXES[:-1], "_exact", "_approx", "_estimator", "_replications")


@dataclass
class Rows:
    """Each column has the points as its first axis. Text columns hold objects."""

    index: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    dims: dict[str, Sequence[str]] = field(default_factory=dict)  # a column's further axes
    attrs: dict[str, dict[str, str]] = field(default_factory=dict)
    coords: dict[str, list[Any]] = field(default_factory=dict)  # of dims not numbered from 0

    def put(self, name: str, values: Any, dims: Sequence[str] = (), **attrs: str) -> None:
        values = np.asarray(values)
        self.columns[name] = values.astype(object) if values.dtype.kind == "U" else values
        self.dims[name], self.attrs[name] = tuple(dims), attrs

    def add_note(self, i: int, note: str, status: str | None = None) -> None:
        """Add to row `i`'s note. The first `status` other than ok stands."""
        notes = self.columns["note"]
        notes[i] = f"{notes[i]}; {note}" if notes[i] else note
        if status and self.columns["status"][i] == OK:
            self.columns["status"][i] = status

    def erase(self, metric: str, where: Any) -> None:
        """Take back a metric's estimates."""
        for suffix in ESTIMATE_SUFFIXES:
            if metric + suffix in self.columns:
                self.columns[metric + suffix][where] = np.nan
        self.columns[f"{metric}_estimator"][where] = ""

    def take(self, which: np.ndarray) -> "Rows":
        columns = {name: values[which] for name, values in self.columns.items()}
        return replace(self, index=self.index[which], columns=columns)


def blank(shape: tuple[int, ...], like: np.dtype) -> np.ndarray:
    """What stands where there is no result."""
    return np.full(shape, {"O": "", "f": np.nan}.get(like.kind, 0), like)


def join(parts: Sequence[Rows], size: int | None = None) -> Rows:
    """All `parts` in one, padded to the widest. With `size`, in the order of a whole grid."""
    index = np.concatenate([part.index for part in parts]) if size is None else np.arange(size)
    joined = Rows(index)
    starts = np.cumsum([0] + [len(part.index) for part in parts])
    places = [
        start + np.arange(len(part.index)) if size is None else part.index
        for start, part in zip(starts, parts, strict=False)
    ]
    for name in dict.fromkeys(name for part in parts for name in part.columns):
        holders = [
            (part, at) for part, at in zip(parts, places, strict=True) if name in part.columns
        ]
        first = holders[0][0]
        widest = np.max([part.columns[name].shape for part, _ in holders], axis=0)[1:]
        column = blank((len(index), *widest), first.columns[name].dtype)
        for part, at in holders:
            values = part.columns[name]
            column[(at, *map(slice, values.shape[1:]))] = values
        attrs = dict(first.attrs[name])
        if "method" in attrs:
            methods = {m for part, _ in holders for m in part.attrs[name]["method"].split("; ")}
            attrs["method"] = "; ".join(sorted(methods))
        joined.put(name, column, first.dims[name], **attrs)
    for part in parts:
        for dim, labels in part.coords.items():
            joined.coords[dim] = max(labels, joined.coords.get(dim, []), key=len)
    return joined
