"""Theory between the points of a grid, for smooth curves."""

import hashlib
import json
import time
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcq.arrivals import dispersion
from mcq.distributions import Distribution
from mcq.results.dataset import grid_of
from mcq.schema.settings import Settings
from mcq.solver.theory import predictions
from mcq.sweep.definition import Definition

_REMEMBERED = 64
_SECONDS = 8.0  # for all the curves of a figure
_FEWEST_BETWEEN = 15  # places besides the grid's own, for a curve to look smooth
_KINDS = ("exact", "approx")
_NUMBERED_DIMS = ("station", "queue", "server", "customer_class", "phase", "level")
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


class Curve(NamedTuple):
    """Theory at `places`, by kind: "exact" and "approx". It is NaN where there is none."""

    places: np.ndarray
    values: dict[str, np.ndarray]


class Curves:
    """Evaluates the theory of a result's model anywhere. `count` curves share the time allowed."""

    def __init__(self, result: xr.Dataset, count: int = 1) -> None:
        self._result, self._seconds = result, _SECONDS / count
        self._definition = _definition(result) if "fingerprint" in result else None
        self.formulas = self._definition.formulas if self._definition else {}

    def along(
        self, metric: str, x: str, places: np.ndarray, needed: np.ndarray, at: Mapping[str, Any]
    ) -> Curve | None:
        """The theory along `x`, with the other coordinates `at`.

        It is evaluated at the `needed` places, and at as many of the other `places` as time allows.
        None if the model cannot be rebuilt or evaluated there, or is too slow for a smooth curve.
        """
        definition = self._definition
        if definition is None or definition.settings.timed:  # its parts have no values between them
            return None
        try:
            if x in definition.grid.axes:
                return self._along_grid(definition, metric, x, places, needed, at)
            if x in _SETTINGS_BY_DIM:
                at = {**at, x: tuple(places.tolist())}
                return Curve(places, self._evaluate(definition, metric, at, len(places)))
        except (ValueError, TypeError, KeyError, IndexError):  # a count between two counts, say
            return None
        return None

    def arrivals_index(
        self, metric: str, windows: np.ndarray, at: Mapping[str, Any]
    ) -> np.ndarray | None:
        """The arrivals' own index of dispersion, of the kind that `metric` is, if it is known."""
        definition = self._definition
        if definition is None:
            return None
        try:
            point = {name: at[name] for name in definition.grid.axes}
            law = getattr(definition.model_at(point), "arrival", None)
            if not isinstance(law, Distribution):
                return None
            if metric == "departure_dispersion_intervals":
                return None if law.is_process else np.full(len(windows), law.squared_cv)
            settings = definition.settings_at(point).model_copy(update={"windows": tuple(windows)})
            return dispersion(law, settings.windows_of_time)
        except (ArithmeticError, ValueError, KeyError):
            return None

    def _along_grid(
        self,
        definition: Definition,
        metric: str,
        x: str,
        places: np.ndarray,
        needed: np.ndarray,
        at: Mapping[str, Any],
    ) -> Curve | None:
        # Coarse to fine, so that the places are evenly spread whenever time runs out.
        is_needed = np.isin(places, needed)
        order = sorted(range(len(places)), key=lambda i: (not is_needed[i], -(i & -i)))
        deadline, found = time.monotonic() + self._seconds, {}
        for i in order:
            found[i] = self._evaluate(definition, metric, {**at, x: places[i].item()}, 1)
            if time.monotonic() > deadline:
                break
        if len(found) < min(len(places), len(needed) + _FEWEST_BETWEEN):
            return None
        done = sorted(found)
        return Curve(places[done], {k: np.concatenate([found[i][k] for i in done]) for k in _KINDS})

    def _evaluate(
        self, definition: Definition, metric: str, at: Mapping[str, Any], count: int
    ) -> dict[str, np.ndarray]:
        """At one point of the grid, and `count` values of the metric's own dims."""
        point = {name: at[name] for name in definition.grid.axes}
        own = {dim: value for dim, value in at.items() if dim not in definition.grid.names}
        changes: dict[str, Any] = {
            setting: own[dim] if isinstance(own[dim], tuple) else (own[dim],)
            for dim, setting in _SETTINGS_BY_DIM.items()
            if dim in own
        }
        changes["levels"] = self._result.sizes.get("level", own.get("level", 0) + 1)
        settings = definition.settings_at(point).model_copy(update=changes)
        found = {kind: np.full(count, np.nan) for kind in _KINDS}
        with suppress(ArithmeticError):
            for theory in predictions(definition.model_at(point), settings, frozenset([metric])):
                if not isinstance(theory, str) and theory.metric == metric:
                    kind = "exact" if theory.is_exact else "approx"
                    found[kind][:] = _component(np.asarray(theory.value), own, count)
        return found


def _component(value: np.ndarray, at: Mapping[str, Any], count: int) -> np.ndarray:
    """The `count` entries of a metric's theory at the station, level and so on that `at` names."""
    for dim in _NUMBERED_DIMS:
        if dim in at and value.size > count:
            value = value[..., at[dim]] if dim == "level" else value[at[dim]]
    return value.ravel()
