"""Runs validation cases, as they are or with a deliberate error."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcq.engine.inputs import OneOf, Sampler, laws_of
from mcq.engine.random import digest
from mcq.errors import InputError, McqWarning, brief
from mcq.models.base import Model, Setup
from mcq.models.case import SOURCES, Case
from mcq.models.registry import built_in
from mcq.schema.grid import Grid
from mcq.schema.settings import Settings
from mcq.sweep.api import run_sweep
from mcq.sweep.definition import Definition
from mcq.validation import verdict

ERROR = 1.01


def find_cases(name: str | None = None) -> list[Case]:
    """The cases whose source, name or kind of model contains `name`, in the order of the sources."""
    modules = (import_module(f"mcq.models.{kind}.cases") for kind in built_in())
    every = sorted(
        (case for module in modules for case in module.CASES),
        key=lambda case: SOURCES.index(case.source),
    )
    chosen = [
        c for c in every if not name or name.lower() in f"{c.source}: {c.name} {kind_of(c)}".lower()
    ]
    if not chosen:
        raise InputError(
            f"no case matches {brief(name)}; `mcq validate --list` names them.", "name"
        )
    return chosen


def _definition(case: Case) -> Definition:
    return Definition(case.model, Grid.parse(case.grid), Settings())


def kind_of(case: Case) -> str:
    definition = _definition(case)
    return definition.model_at(next(iter(definition.grid))).kind


def simulate_case(case: Case, device: str = "auto", seed: int = 0) -> xr.Dataset:
    """Each case has its own seed. Variance reduction is off, so that no theory reaches an estimate,
    unless a case asks for it to get the estimators of rare events, which use none."""
    settings = {"variance_reduction": False, **case.run, "seed": digest(f"{case.name} {seed}") >> 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", McqWarning)  # a status other than ok fails its rows
        return run_sweep(case.model, case.grid, device=device, **settings)


def run_cases(
    chosen: list[Case],
    device: str = "auto",
    seed: int = 0,
    each: Callable[[Case, xr.Dataset], None] | None = None,
) -> pd.DataFrame:
    rows = []
    for case in chosen:
        result = simulate_case(case, device, seed)
        rows += verdict.rows_of(case, result)
        if each:
            each(case, result)
    return verdict.judge(rows)


def validate(name: str | None = None, *, device: str = "auto", seed: int = 0) -> pd.DataFrame:
    """The rows of `mcq validate`. All is well if every `verdict` is "pass"."""
    return run_cases(find_cases(name), device, seed)


@dataclass(frozen=True)
class _Faster:
    """A law whose sampler is off, while its moments stay as they were."""

    law: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(self.law, name)

    def sampler(self) -> Sampler:
        right = self.law.sampler()
        return right._replace(scale=right.scale / ERROR)


@cache
def _wrong_class(right: type[Model], rate: str) -> type[Model]:
    def inputs(self: Model) -> Mapping[str, Any]:
        found: dict[str, Any] = dict(right.inputs(self))
        if laws := [_Faster(law) for law in (laws_of(found[rate]) if rate in found else ())]:
            several = isinstance(found[rate], list | tuple)
            found[rate] = (
                OneOf(laws) if isinstance(found[rate], OneOf) else laws if several else laws[0]
            )
        return found

    def params(self: Model, setup: Setup) -> Mapping[str, Any]:
        found, drawn = dict(right.params(self, setup)), right.inputs(self)
        if rate not in drawn or not laws_of(drawn[rate]):
            value = np.asarray(found[rate])
            found[rate] = (value * ERROR).astype(value.dtype)
        return found

    return type(
        right.__name__, (right,), {"inputs": inputs, "params": params, "__module__": __name__}
    )


def with_error(case: Case) -> Case:
    """The case with its `rate` 1% too high in the kernel, and its theory as it was."""
    definition = _definition(case)

    def wrong(**point: Any) -> Model:
        model = copy.copy(definition.model_at(point))
        object.__setattr__(model, "__class__", _wrong_class(type(model), case.rate))
        return model

    return replace(case, model=wrong)


def sensitivity(
    chosen: list[Case], device: str = "auto", seed: int = 0
) -> Iterator[tuple[Case, float, bool]]:
    """For each case with a `rate`: the largest |z| under the error, and whether it was caught.

    The limit is that of a validation of 10,000 rows, which is wider than the real one.
    """
    for case in (case for case in chosen if case.rate):
        frame = verdict.judge(
            verdict.rows_of(case, simulate_case(with_error(case), device, seed)), 10_000
        )
        yield (
            case,
            float(frame["z"].abs().max()),
            bool((frame["verdict"] == "FAIL: disagrees").any()),
        )
