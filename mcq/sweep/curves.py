"""Theory between the points of a grid, for smooth curves."""

import hashlib
import json
import time
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from mcq.results.dataset import grid_of
from mcq.schema.settings import Settings
from mcq.solver.theory import predictions
from mcq.sweep.definition import Definition

_REMEMBERED = 64
_SETTINGS_BY_DIM = {
    "time": "times",
    "threshold": "thresholds",
    "quantile": "quantiles",
    "window": "windows",
    "lag": "lags",
    "reach": "reach",
}
_definitions: OrderedDict[str, tuple[Definition, frozenset[int]]] = OrderedDict()


def remember(result: xr.Dataset, definition: Definition) -> None:
    """A Python function cannot be stored, but this process can still call it for a figure."""
    fingerprints = frozenset(result["fingerprint"].values.ravel().tolist())
    key = hashlib.sha256(result["fingerprint"].values.tobytes()).hexdigest()
    _definitions[key] = definition, fingerprints
    while len(_definitions) > _REMEMBERED:
        _definitions.popitem(last=False)


def _definition(result: xr.Dataset) -> Definition | None:
    own = set(result["fingerprint"].values.ravel().tolist())
    for definition, fingerprints in reversed(_definitions.values()):
        if own <= fingerprints and definition.to_json() == result.attrs["definition"]:
            return definition
    stored = json.loads(result.attrs["definition"])
    # A stored result must not make mcq open files that it names.
    if (
        stored["model"] is None
        or '"file"' in json.dumps([stored["model"], stored.get("cases")]).lower()
    ):
        return None
    return Definition(stored["model"], grid_of(result.attrs), Settings(**stored["run"]))


class Curves:
    """Evaluates the theory of a result's model anywhere, for as long as `seconds` allows."""

    def __init__(self, result: xr.Dataset, seconds: float = 5.0) -> None:
        self._result, self._seconds = result, seconds
        self._definition = _definition(result) if "fingerprint" in result else None
        self.formulas = self._definition.formulas if self._definition else {}

    def along(
        self, metric: str, x: str, values: np.ndarray, at: Mapping[str, Any]
    ) -> dict[str, np.ndarray] | None:
        """Exact and approximate values along `x`, with the other coordinates `at`.

        None if the model cannot be rebuilt or evaluated there, or time has run out.
        """
        definition = self._definition
        if definition is None or definition.settings.timed:  # its parts have no values between them
            return None
        at = {**{str(n): c.item() for n, c in self._result.coords.items() if not c.ndim}, **at}
        update = {
            _SETTINGS_BY_DIM[dim]: (at[dim],)
            for dim in _SETTINGS_BY_DIM
            if dim in at and dim not in definition.grid.axes
        }
        levels = self._result.sizes.get("level", at.get("level", 0) + 1)
        settings = definition.settings.model_copy(update={**update, "levels": levels})
        if x not in definition.grid.axes and x not in _SETTINGS_BY_DIM:
            return None
        own = [
            dim
            for dim in ("station", "queue", "server", "customer_class", "phase", "level")
            if dim in at and dim not in definition.grid.axes
        ]
        found = {kind: np.full(len(values), np.nan) for kind in ("exact", "approx")}
        deadline = time.monotonic() + self._seconds
        try:
            for i, value in enumerate(values.tolist()):
                if time.monotonic() > deadline:
                    return None
                here = {**at, x: value}
                point = {name: here[name] for name in definition.grid.axes}
                model = definition.model_at(point)
                if isinstance(definition.settings.window_scale, str):
                    scale = definition.settings_at(point).window_scale
                    settings = settings.model_copy(update={"window_scale": scale})
                local = (
                    settings
                    if x in definition.grid.axes
                    else settings.model_copy(update={_SETTINGS_BY_DIM[x]: (value,)})
                )
                with suppress(ArithmeticError):
                    for theory in predictions(model, local, frozenset([metric])):
                        if not isinstance(theory, str) and theory.metric == metric:
                            kind = "exact" if theory.is_exact else "approx"
                            found[kind][i] = _component(np.asarray(theory.value), own, at)
        except (ValueError, TypeError, KeyError, IndexError):  # a count between two counts, say
            return None
        finally:
            self._seconds = deadline - time.monotonic()
        return found


def _component(value: np.ndarray, dims: Sequence[str], at: Mapping[str, Any]) -> float:
    for dim in dims:
        if value.size > 1:
            value = value[..., at[dim]] if dim == "level" else value[at[dim]]
    return value.item()
