"""A whole sweep: the model at each point of a grid, and the settings of the run."""

import inspect
import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mcq.errors import InputError, brief, warn
from mcq.models.base import Model
from mcq.models.registry import parse_model
from mcq.results.formulas import Formulas, check_formulas, texts_of
from mcq.schema.cases import CASE, case_columns
from mcq.schema.expressions import Scope, evaluate, within
from mcq.schema.grid import Grid
from mcq.schema.grid import at_point as at_point
from mcq.schema.settings import Settings
from mcq.solver.structure import Structure


@dataclass(frozen=True)
class Definition:
    """`source` is a model, a [model] table with expressions, or a function of a grid point."""

    source: Model | Mapping[str, Any] | Callable[..., Model]
    grid: Grid
    settings: Settings
    folder: Path | None = None
    formulas: Formulas = field(default_factory=dict)

    def model_at(self, point: Mapping[str, Any], used: set[str] | None = None) -> Model:
        scope = Scope(self.grid.names_at(point), self.folder, set() if used is None else used)
        try:
            with within(scope):
                model = self._build(scope.names, scope)
            model.check_complete()
        except InputError as error:
            raise at_point(error.within("model"), point) from None
        return model

    def settings_at(self, point: Mapping[str, Any], used: set[str] | None = None) -> Settings:
        """The settings, with `window_scale` as the number that it is at this point."""
        if not isinstance(text := self.settings.window_scale, str):
            return self.settings
        try:
            with within(
                Scope(self.grid.names_at(point), self.folder, set() if used is None else used)
            ):
                try:
                    scale = float(evaluate(text))
                except InputError as error:
                    raise error.within("window_scale") from None
            return Settings(**{**self.settings.model_dump(), "window_scale": scale})
        except InputError as error:
            raise at_point(error.within("run"), point) from None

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
        self.settings_at(self.grid.point(0), used)
        self.warn_of_unused(used)
        return models

    def warn_of_unused(self, used: set[str]) -> None:
        for name in self.grid.names:
            if name in used or (name == CASE and self.grid.cases):
                continue
            if name in self.grid.axes:
                warn(f"grid.{name}: the model does not use this axis, so its points are alike.")
            else:
                warn(f'cases: the model does not use `{name}`; write "{name}" where it belongs.')

    def check_formulas(self, structures: Iterable[Structure]) -> None:
        """Refuse a formula that could not be evaluated once these have been simulated."""
        if not self.formulas:
            return
        point = self.grid.point(0)
        names = point | {
            key: values.tolist()[0] for key, values in case_columns(self.grid.cases).items()
        }
        examples = {
            name: names
            | dict.fromkeys(metric.dims, 0)
            | {dim: values[0] for dim, values in metric.axes.items()}
            for structure in structures
            for name, metric in structure.metrics.items()
        }
        check_formulas(self.formulas, examples)

    @property
    def template(self) -> Any:
        """The model as JSON can hold it. A function has no such form."""
        if isinstance(self.source, Model):
            return json.loads(self.source.model_dump_json())
        return None if callable(self.source) else _plain(self.source)

    def to_json(self) -> str:
        run = self.settings.model_dump(mode="json")
        record = {"model": self.template, **_plain(self.grid.record()), "run": run}
        if self.formulas:
            record["formulas"] = texts_of(self.formulas)
        return json.dumps(record, default=repr)  # a case may hold any Python object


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
