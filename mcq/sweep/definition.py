"""A whole sweep: the model at each point of a grid, and the settings of the run."""

import inspect
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mcq.errors import InputError, brief, warn
from mcq.models.base import Model
from mcq.models.registry import parse_model
from mcq.schema.expressions import Scope, within
from mcq.schema.grid import Grid, describe
from mcq.schema.settings import Settings


@dataclass(frozen=True)
class Definition:
    """`source` is a model, a [model] table with expressions, or a function of a grid point."""

    source: Model | Mapping[str, Any] | Callable[..., Model]
    grid: Grid
    settings: Settings
    folder: Path | None = None

    def model_at(self, point: Mapping[str, Any], used: set[str] | None = None) -> Model:
        scope = Scope(point, self.folder, set() if used is None else used)
        try:
            with within(scope):
                model = self._build(point, scope)
            model.check_complete()
        except InputError as error:
            raise at_point(error.within("model"), point) from None
        return model

    def _build(self, point: Mapping[str, Any], scope: Scope) -> Model:
        if isinstance(self.source, Model):
            return self.source
        if not callable(self.source):
            return parse_model(self.source)
        scope.used.update(point)
        try:
            model = self.source(**point)
        except TypeError:
            try:
                inspect.signature(self.source).bind(**point)
            except TypeError as error:
                raise InputError(f"the function must take the grid's names: {error}.") from None
            raise
        if not isinstance(model, Model):
            raise InputError(f"the function returned {brief(model)}; make it return a model.")
        return model

    def models(self) -> list[Model]:
        """The model at every point, so that bad input shows before anything runs."""
        used: set[str] = set()
        models = [self.model_at(point, used) for point in self.grid]
        for name in self.grid.axes:
            if name not in used:
                message = f"grid.{name}: the model does not use this axis, so its points are alike."
                warn(message)
        return models

    @property
    def template(self) -> Any:
        """The model as JSON can hold it. A function has no such form."""
        if isinstance(self.source, Model):
            return json.loads(self.source.model_dump_json())
        return None if callable(self.source) else _plain(self.source)

    def to_json(self) -> str:
        run = self.settings.model_dump(mode="json")
        return json.dumps({"model": self.template, "grid": _plain(self.grid.axes), "run": run})


def at_point(error: InputError, point: Mapping[str, Any]) -> InputError:
    where = f" (At {describe(point)}.)" if point else ""
    return InputError(error.problem + where, error.field)


def _plain(value: Any) -> Any:
    """Strict JSON has no infinity; "inf" reads back as one."""
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return "inf" if isinstance(value, float) and value == math.inf else value
