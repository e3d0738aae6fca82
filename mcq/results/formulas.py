"""A user's own formulas: reading them, and setting their values beside the estimates."""

import itertools
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcq.errors import InputError, brief, unknown
from mcq.results.dataset import FORMULA, metric_names
from mcq.schema.expressions import Undefined, arithmetic
from mcq.schema.rules import Rule, RuleLike
from mcq.schema.spec import canonical
from mcq.solver.rows import SKIPPED

MAX_FORMULAS = 16
_UNNAMED = "mine"
# The columns of a comparison, in which each formula gets two of its own.
_TAKEN = "metric simulated se low high exact approx z approx_error status identity method"

Formulas = Mapping[str, Mapping[str, Rule]]  # by metric, then by name
FormulasLike = Mapping[str, RuleLike | Mapping[str, RuleLike]]


def parse_formulas(given: Any) -> Formulas:
    """The [formulas] table. A metric's only formula may go without a name."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(
            f"{brief(given)} is not a table; map each metric to its formulas, as in "
            'wait = { mine = "rho / (1 - rho)" }.',
            "formulas",
        )
    formulas: dict[str, dict[str, Rule]] = {}
    for metric, named in given.items():
        if not isinstance(named, Mapping):
            own_name = getattr(named, "__name__", "")
            named = {own_name if own_name.isidentifier() else _UNNAMED: named}
        for name, source in named.items():
            try:
                if not isinstance(name, str) or not name.strip() or not name.isprintable():
                    raise InputError("is not a name; give some words.")
                text = repr(source) if type(source) in (int, float) else source
                formulas.setdefault(canonical(metric), {})[name] = Rule.parse(text, arithmetic)
            except InputError as error:
                raise error.within(_field(metric, name)) from None
    if (count := len(_names(formulas))) > MAX_FORMULAS:
        raise InputError(f"has {count} names; use at most {MAX_FORMULAS}.", "formulas")
    return formulas


def _field(metric: Any, name: Any) -> str:
    return ".".join(brief(part).strip("'") for part in ("formulas", metric, name))


def _names(formulas: Formulas) -> list[str]:
    return list(dict.fromkeys(name for named in formulas.values() for name in named))


def check_formulas(formulas: Formulas, examples: Mapping[str, Mapping[str, Any]]) -> None:
    """Try each formula once. `examples` has, for each measured metric, a value of each name."""
    taken = set(_TAKEN.split()).union(*examples.values())
    error_columns = {f"{name}_error" for name in _names(formulas)}
    for metric, named in formulas.items():
        if metric not in examples:
            raise InputError(
                f"{unknown('metric', metric, examples)} Only those in `metrics` are measured.",
                "formulas",
            )
        if FORMULA in examples[metric]:
            raise InputError("the formulas need this name; rename the axis.", f"grid.{FORMULA}")
        for name, rule in named.items():
            try:
                if name in error_columns or {name, f"{name}_error"} & taken:
                    raise InputError("the table uses this name itself; rename the formula.")
                value_at(rule, examples[metric])
            except InputError as error:
                raise error.within(_field(metric, name)) from None


def value_at(rule: Rule, point: Mapping[str, Any]) -> float:
    """NaN where the formula has no value, as at a pole."""
    try:
        with np.errstate(all="ignore"):
            value = rule.at(point)
    except Undefined:
        return math.nan
    except InputError:
        raise
    except (ArithmeticError, ValueError):
        return math.nan
    try:
        return math.nan if isinstance(value, complex) else float(value)
    except OverflowError:
        return math.nan
    except (TypeError, ValueError):
        raise InputError(
            f"the function returned {brief(value)}; make it return a number."
        ) from None


def _values(rule: Rule, like: xr.DataArray) -> xr.DataArray:
    """The formula at each value of a metric, computed only along the dims that it reads."""
    coords = {str(name): coord for name, coord in like.coords.items()}
    read = rule.reads(_example(like))
    dims = [dim for dim in like.dims if any(dim in coords[name].dims for name in read)]
    listed = {name: coords[name].values.tolist() for name in read}
    fixed = {name: listed[name] for name in read if not coords[name].ndim}
    along = [
        [
            {name: listed[name][i] for name in read if dim in coords[name].dims}
            for i in range(like.sizes[dim])
        ]
        for dim in dims
    ]
    values = [
        value_at(rule, {name: value for part in (fixed, *parts) for name, value in part.items()})
        for parts in itertools.product(*along)
    ]
    found = xr.DataArray(np.reshape(values, [like.sizes[dim] for dim in dims]), dims=dims)
    return found.broadcast_like(like).transpose(*like.dims)


def _example(like: xr.DataArray) -> dict[str, Any]:
    """A value of each name that a formula can read. A selected `formula` is none of them."""
    return {
        str(name): coord.values.ravel().tolist()[0]
        for name, coord in like.coords.items()
        if name != FORMULA or coord.ndim
    }


def with_formulas(result: xr.Dataset, formulas: Formulas) -> xr.Dataset:
    """`result` with a variable `METRIC_formula` for these formulas, and for those it had.

    A formula replaces a stored one of the same name. Nothing is simulated.
    """
    if not formulas:
        return result
    check_formulas(formulas, {name: _example(result[name]) for name in metric_names(result)})
    variables = {}
    for metric in metric_names(result):
        values, texts = stored_values(result, metric), stored_texts(result, metric)
        for name, rule in formulas.get(metric, {}).items():
            values[name] = _values(rule, result[metric]).where(result["status"] != SKIPPED)
            texts[name] = rule.text
        if values:
            variables[f"{metric}_{FORMULA}"] = xr.DataArray(
                np.stack([value.values for value in values.values()], axis=-1),
                {FORMULA: list(values)},
                (*result[metric].dims, FORMULA),
                attrs={"expressions": json.dumps({name: texts[name] for name in values})},
            )
    order = list(
        dict.fromkeys(name for v in variables.values() for name in v[FORMULA].values.tolist())
    )
    bare = result.drop_vars([FORMULA, *variables], errors="ignore")
    return bare.assign({key: v.reindex({FORMULA: order}) for key, v in variables.items()})


def stored_texts(result: xr.Dataset, metric: str) -> dict[str, str | None]:
    """A metric's formulas by name: an expression, or None for a Python function."""
    variable = result.get(f"{metric}_{FORMULA}")
    if variable is None:
        return {}
    texts = json.loads(variable.attrs.get("expressions", "{}"))
    present = variable[FORMULA].values.ravel().tolist()
    return {name: texts.get(name) for name in present if name in texts or not texts}


def stored_values(result: xr.Dataset, metric: str) -> dict[str, xr.DataArray]:
    """A metric's formulas by name, each shaped like the metric."""
    if not (names := stored_texts(result, metric)):
        return {}
    variable = result[f"{metric}_{FORMULA}"]
    if FORMULA not in variable.dims:  # one has been selected
        variable = variable.expand_dims(FORMULA)
    return {
        name: variable.sel({FORMULA: name}, drop=True).transpose(*result[metric].dims)
        for name in names
    }


def texts_of(formulas: Formulas) -> dict[str, dict[str, str | None]]:
    return {
        metric: {n: rule.text for n, rule in named.items()} for metric, named in formulas.items()
    }


def from_texts(texts: Mapping[str, Mapping[str, str | None]]) -> Formulas:
    """The inverse of `texts_of`, without the Python functions."""
    return parse_formulas({m: {n: t for n, t in own.items() if t} for m, own in texts.items()})
