"""Measured values, as the law that resamples them and the process that replays them share them."""

import hashlib
from functools import cached_property, partial
from os import PathLike, fspath
from os.path import exists, expanduser
from pathlib import Path
from typing import Any, ClassVar, Self
from weakref import WeakValueDictionary

import numpy as np
from pydantic import Field, PrivateAttr, model_serializer, model_validator

from mcq.data.cache import FileCache
from mcq.data.dependence import Burstiness, burstiness, dependence
from mcq.data.options import Options
from mcq.data.reading import from_values, read
from mcq.distributions._atoms import Atoms, padded
from mcq.distributions.base import Scaled
from mcq.engine.inputs import Table
from mcq.errors import InputError, brief, warn
from mcq.schema.expressions import current_scope
from mcq.schema.spec import lower_keys

_SPELLED_OUT = 1000  # more values than this stand in a dump as their hash alone


class _Data:
    """Values with what is derived from them, shared by all the points of a sweep."""

    known: ClassVar[WeakValueDictionary[str, "_Data"]] = WeakValueDictionary()

    def __init__(self, values: np.ndarray, sha256: str) -> None:
        self.values, self.sha256 = values, sha256
        values.flags.writeable = False
        self._moments: dict[int, float] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared, (self.values,)

    def __len__(self) -> int:
        return len(self.values)

    def moment(self, k: int) -> float:
        if k not in self._moments:
            self._moments[k] = float((self.values**k).mean())
        return self._moments[k]

    @cached_property
    def variance(self) -> float:
        return float(self.values.var()) if np.ptp(self.values) else 0.0

    @cached_property
    def atoms(self) -> Atoms:
        return Atoms(self.values)

    @cached_property
    def table(self) -> Table:
        # Largest first: in every family, a small word gives a large variate.
        return Table(padded(np.sort(self.values)[::-1], 1024))

    @cached_property
    def in_order(self) -> Table:
        return Table(padded(self.values, 1024))

    @cached_property
    def burstiness(self) -> Burstiness:
        return burstiness(self.values)


def _shared(values: np.ndarray) -> _Data:
    sha256 = hashlib.sha256(np.ascontiguousarray(values, "<f8").data).hexdigest()
    return _Data.known.setdefault(sha256, _Data(values, sha256))


def _load(replayed: bool, path: Path, options: Options) -> _Data:
    found = read(path, options)
    for caution in filter(None, [*found.cautions, None if replayed else dependence(found.values)]):
        warn(f"{path}: {caution}")
    return _shared(found.values)


_FILES = {replayed: FileCache(partial(_load, replayed)) for replayed in (False, True)}


class Measured(Scaled, Options):
    """A `column` of a `file`, or `values` as given, multiplied to have any `mean` or `rate`."""

    replayed: ClassVar[bool] = False  # whether the order of the values is kept
    file: str | None = Field(default=None, description="a CSV, TSV or xlsx file")
    values: Any = Field(default=None, repr=False, description="the values, in place of a file")
    sha256: str | None = Field(default=None, description="hash of the values")
    _data: _Data = PrivateAttr()

    def __init__(self, /, **given: Any) -> None:
        given = lower_keys(given)
        if isinstance(given.get("file"), PathLike):
            given["file"] = fspath(given["file"])
        if given.get("values") is not None:  # checked as an array, since there may be millions
            given["values"] = _shared(from_values(given["values"]))
        super().__init__(**given)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if "_data" in (self.__pydantic_private__ or {}):
            return self
        self._data = data = self._find()
        if self.sha256 and self.sha256.lower() != data.sha256:
            raise InputError(
                f"the values now have the hash {data.sha256}; restore the data, or remove this key.",
                "sha256",
            )
        if self._rescaled and not data.values.any():
            raise InputError("the values are all zero, so they cannot be given a mean.")
        self.__dict__.update(values=data.values, sha256=data.sha256)
        return Scaled._complete(self)  # type: ignore[operator]

    def _find(self) -> _Data:
        options = Options(**self.chosen())
        known = _Data.known.get((self.sha256 or "").lower())
        if self.file is not None:
            if self.values is not None:
                raise InputError("has both `file` and `values`; keep one of them.")
            path = (current_scope().folder or Path()) / expanduser(self.file)
            return known if known and not exists(path) else _FILES[self.replayed].get(path, options)
        for name in options.chosen():
            raise InputError("says how to read a file; add `file`, or remove it.", name)
        if found := self.values or known:
            return found
        if self.sha256:
            raise InputError(
                f"the values with the hash {brief(self.sha256)} were given from Python, and are too "
                "many to be stored; give them again as `values`."
            )
        raise InputError("has no data; add `file`, or `values`.")

    def _mean_otherwise(self) -> float:
        return self._own_moment(1)

    def _own_moment(self, k: int) -> float:
        return self._data.atoms.moment(k)

    @property
    def _rescaled(self) -> bool:
        return bool(self.model_fields_set & {"mean", "rate"})

    @property
    def _factor(self) -> float:
        return self.mean / self._mean_otherwise() if self._rescaled else 1.0

    def provenance(self) -> dict[str, Any]:
        """Where the values came from. An absolute path is cut to its name: folders move."""
        path = Path(self.file or "")
        file = self.file and (path.name if path.is_absolute() else path.as_posix())
        return {"file": file, "column": None, **self.chosen(), "sha256": self.sha256}

    @model_serializer(mode="wrap")
    def _with_name(self, handler: Any) -> dict[str, Any]:
        table = {key: value for key, value in self.provenance().items() if value is not None}
        if self.file is None and len(self.values) <= _SPELLED_OUT:
            table["values"] = self.values.tolist()
        return {"dist": self.dist, **table, **({"mean": self.mean} if self._rescaled else {})}

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and (self.sha256, self.mean) == (other.sha256, other.mean)

    def __hash__(self) -> int:
        return hash((self.sha256, self.mean))

    @property
    def variance(self) -> float:
        return self._data.atoms.variance * self._factor**2

    def moment(self, k: int) -> float:
        return self._own_moment(k) * self._factor**k
