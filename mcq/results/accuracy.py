"""How far formulas are from the simulation, and whether it can tell them from exact."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcq.results.compare import chosen_metrics, independent, leans_on_moments, relative_error
from mcq.results.formulas import FormulasLike, parse_formulas, stored_values, with_formulas
from mcq.schema.grid import describe
from mcq.solver.rows import OK
from mcq.stats.estimate import t_quantile

APPROX = "approx"  # mcq's own approximation, among the user's formulas
FALSE_ALARMS = 0.01  # how often an exact formula is said to differ, over all its values
_ROUNDING = 1e-6  # relative; what variates in float32 may be off by
_MANY_REPLICATIONS = 128  # assumed where a Dataset does not say
_COLUMNS = (
    "metric",
    "formula",
    "values",
    "worst_error",
    "worst_half_width",
    "worst_at",
    "mean_error",
    "differs",
)


def candidates(result: xr.Dataset, metric: str) -> dict[str, xr.DataArray]:
    """mcq's approximation, if it has one, and the user's formulas."""
    own = result.get(f"{metric}_{APPROX}")
    has_own = own is not None and bool(own.notnull().any())
    return ({APPROX: result[f"{metric}_{APPROX}"]} if has_own else {}) | stored_values(
        result, metric
    )


def half_width_towards(result: xr.Dataset, metric: str, other: xr.DataArray) -> xr.DataArray:
    """The 95% interval of the estimate that is independent of formulas, on the side of `other`."""
    value, se = independent(result, metric)
    own = xr.where(other > value, result[f"{metric}_high"] - value, value - result[f"{metric}_low"])
    by_error = se * xr.apply_ufunc(t_quantile, _freedom(result))
    return by_error.where(leans_on_moments(result, metric), np.maximum(own, by_error))


def _freedom(result: xr.Dataset) -> xr.DataArray:
    return (result.get("replications", xr.DataArray(_MANY_REPLICATIONS)) - 1).clip(1)


def formula_errors(
    result: xr.Dataset,
    metrics: str | Sequence[str] | None = None,
    *,
    formulas: FormulasLike | None = None,
) -> pd.DataFrame:
    """A row for each formula, mcq's own approximation (`approx`) included.

    Only points whose status is `ok` count. Errors are relative to the simulation.

    Args:
        metrics: by default all.
        formulas: more formulas than those stored, as in `run_sweep`.

    Returns:
        `values`, how many were compared; `worst_error`, with its sign, the `worst_half_width` of
        its 95% interval, and where it lies (`worst_at`); `mean_error`, the mean of the errors'
        sizes; and `differs`, whether the simulation can tell the formula from an exact one. An
        exact formula is said to differ at most once in a hundred runs.
    """
    result = with_formulas(result, parse_formulas(formulas))
    rows = [
        {"metric": metric, "formula": name, **_accuracy(result, metric, values)}
        for metric in chosen_metrics(result, metrics)
        for name, values in candidates(result, metric).items()
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _accuracy(result: xr.Dataset, metric: str, formula: xr.DataArray) -> dict[str, Any]:
    dims = result[metric].dims
    value = independent(result, metric)[0].where(result["status"] == OK)
    half = half_width_towards(result, metric, formula)
    count = int((value.notnull() & formula.notnull()).sum())
    limit = xr.apply_ufunc(t_quantile, _freedom(result), 1 - FALSE_ALARMS / 2 / max(count, 1))
    reach = half * limit / xr.apply_ufunc(t_quantile, _freedom(result))
    found: dict[str, Any] = {
        "values": count,
        "differs": bool((abs(formula - value) > reach + _ROUNDING * abs(value)).any()),
        "worst_at": "",
    }
    errors = relative_error(formula, value).transpose(*dims).values
    if np.isnan(errors).all():
        return found
    worst = dict(zip(dims, np.unravel_index(np.nanargmax(abs(errors)), errors.shape), strict=True))
    return found | {
        "worst_error": errors[tuple(worst.values())],
        "worst_half_width": (half * abs(formula) / value**2).isel(worst).item(),
        "worst_at": describe({str(d): result[d].values.tolist()[i] for d, i in worst.items()}),
        "mean_error": np.nanmean(abs(errors)),
    }
