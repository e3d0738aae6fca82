"""The journal of a run's unfinished points, as files among the parts of its output."""

import json
import zipfile
from pathlib import Path

import numpy as np

from mcq.errors import warn
from mcq.io.files import atomic
from mcq.results import parts
from mcq.solver.journal import Entry, Journal, Label

_PREFIX = "stretch-"


class StoredJournal(Journal):
    """A file an entry. A damaged one is passed over with a warning."""

    def __init__(self, output: Path) -> None:
        super().__init__()
        self._output = output
        for path in sorted(parts.folder_of(output).glob(f"{_PREFIX}*.npz")):
            try:
                with zipfile.ZipFile(path) as archive, archive.open("label.npy") as file:
                    label = Label(**json.loads(np.lib.format.read_array(file).tobytes()))
            except (*parts.READ_ERRORS, TypeError):
                _warn_of_damage(path)
            else:
                self._index(path.stem.removeprefix(_PREFIX), label)

    def _path(self, name: str) -> Path:
        return parts.folder_of(self._output) / f"{_PREFIX}{name}.npz"

    def _write(self, name: str, entry: Entry) -> None:
        label = np.frombuffer(json.dumps(entry.label._asdict()).encode(), np.uint8)
        with atomic(self._path(name)) as temporary:
            parts.make_folder(temporary.parent)
            with temporary.open("wb") as file:
                np.savez(file, *entry.arrays, label=label)

    def _read(self, name: str) -> list[np.ndarray] | None:
        try:
            with self._path(name).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                return [stored[f"arr_{i}"] for i in range(len(stored) - 1)]
        except parts.READ_ERRORS:
            _warn_of_damage(self._path(name))
            return None

    def _delete(self, name: str) -> None:
        self._path(name).unlink(missing_ok=True)


def _warn_of_damage(path: Path) -> None:
    warn(f"{path} cannot be read; the work that it held is done again.")
