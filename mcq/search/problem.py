"""A question about a sweep, checked as a whole before anything runs."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mcq.engine.random import digest
from mcq.errors import InputError, brief, unknown
from mcq.models.base import Model
from mcq.results.answers import ADDED_NAMES
from mcq.schema.grid import at_point
from mcq.search.question import Question
from mcq.solver import summary
from mcq.solver.rows import OK, Rows
from mcq.solver.structure import Point, Structures
from mcq.sweep.definition import Definition

MAX_SEARCHES = 10_000


class Problem:
    """`definition` is the sweep, whose model also uses the name that `question` varies."""

    def __init__(self, definition: Definition, question: Question) -> None:
        self.question, self.grid = question, definition.grid
        _check_combination(definition, question)
        self.points = list(self.grid)
        self.ranges = [self._range(point) for point in self.points]
        self.requirements = question.requirements(self.names(0, self.ranges[0][0]))
        targets = (requirement.metric for requirement in self.requirements)
        metrics = tuple(dict.fromkeys([*targets, *(definition.settings.metrics or ())]))
        self.settings = definition.settings.model_copy(update={"metrics": metrics})
        self.definition = replace(definition, settings=self.settings)
        self._structures = Structures(self.settings)
        used: set[str] = set()
        ends = [[self.prepared(i, end, used) for end in pair] for i, pair in enumerate(self.ranges)]
        if question.vary not in used:
            raise InputError(
                f"the model does not use {question.vary!r}; write it where the value belongs, as "
                f'in servers = "{question.vary}".',
                "find.vary",
            )
        texts = (question.low, question.high, question.target)
        definition.warn_of_unused(used | {n for n in self.grid.names if any(n in t for t in texts)})
        for point in {point.structure: point for pair in ends for point in pair}.values():
            self._check_metrics(point)
        self._examples = [low for low, _ in ends]
        self.fingerprint = digest(str([point.fingerprint for pair in ends for point in pair]))

    def _range(self, point: Mapping[str, Any]) -> tuple[float, float]:
        try:
            return self.question.range_at(self.grid.names_at(point))
        except InputError as error:
            raise at_point(error, point) from None

    def names(self, index: int, value: float) -> dict[str, Any]:
        """What expressions can read in a trial of `value` at a point."""
        return {**self.grid.names_at(self.points[index]), self.question.vary: value}

    def model(self, index: int, value: float, used: set[str] | None = None) -> Model:
        return self.definition.model_at({**self.points[index], self.question.vary: value}, used)

    def prepared(self, index: int, value: float, used: set[str] | None = None) -> Point:
        model = self.model(index, value, used)
        try:
            for requirement in self.requirements:
                requirement.bound.at(self.names(index, value))
            return self._structures.point(model)
        except InputError as error:
            raise at_point(error, {**self.points[index], self.question.vary: value}) from None

    def blank_row(self, index: int) -> Rows:
        return _blank_row(self._examples[index], index)

    def _check_metrics(self, point: Point) -> None:
        structure, targets = point.structure, {r.metric for r in self.requirements}
        for name in self.settings.metrics or ():
            if name not in structure.offered:
                field = "find.target" if name in targets else "run.metrics"
                raise InputError(unknown("metric", name, structure.offered), field)
        row = _blank_row(point, 0)
        for name in targets:
            if (count := row.columns[name].size) > 1:
                raise InputError(
                    f"{name} has {count} values, over {' and '.join(row.dims[name])}; choose a "
                    "metric with one, or leave one of `thresholds`, `quantiles` or the like.",
                    "find.target",
                )
        taken = {*row.columns, *ADDED_NAMES}.union(*row.dims.values())
        taken |= {name + end for name in structure.metrics for end in ("_exact", "_approx")}
        vary = self.question.vary
        if vary in taken:
            raise InputError(f"the result uses {vary!r} itself; choose another name.", "find.vary")
        for name in {*taken, f"{vary}_low", f"{vary}_high"}.intersection(self.grid.names):
            raise InputError("the result uses this name itself; rename it.", f"grid.{name}")

    def to_json(self) -> str:
        record = json.loads(self.definition.to_json())
        question = {**self.question.model_dump(), "fingerprint": self.fingerprint}
        return json.dumps({**record, "find": question})


def _blank_row(point: Point, index: int) -> Rows:
    return summary.without_values([point], np.array([index]), OK, [""])


def _check_combination(definition: Definition, question: Question) -> None:
    if question.vary in definition.grid.names:
        raise InputError(
            f"{brief(question.vary)} is set by the grid or the cases too; remove it there.",
            "find.vary",
        )
    for name in ("length", "precision"):
        if getattr(definition.settings, name) is not None:
            raise InputError(
                "the search chooses how long each run is; remove it. [find] takes `precision` "
                "for its answer, and a `budget`.",
                f"run.{name}",
            )
    if isinstance(definition.settings.window_scale, str):
        raise InputError("cannot be an expression in a search; give a number.", "run.window_scale")
    if definition.formulas:
        raise InputError("do not combine with [find]; check them with `mcq run`.", "formulas")
    if definition.grid.size > MAX_SEARCHES:
        raise InputError(
            f"has {definition.grid.size:,} points, over the limit of {MAX_SEARCHES:,} for a "
            "search; thin it.",
            "grid",
        )
