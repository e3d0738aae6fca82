"""Simulation against theory, and one grid point against another."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcq.errors import InputError, brief, unknown
from mcq.results.dataset import grid_dims, metric_names
from mcq.results.formulas import FormulasLike, parse_formulas, stored_values, with_formulas
from mcq.stats.estimate import t_quantile

COLUMNS = (
    "simulated",
    "se",
    "low",
    "high",
    "exact",
    "approx",
    "z",
    "approx_error",
    "status",
    "identity",
)


def chosen_metrics(result: xr.Dataset, metrics: str | Sequence[str] | None) -> list[str]:
    known = metric_names(result)
    names = known if not metrics else [metrics] if isinstance(metrics, str) else list(metrics)
    for name in names:
        if name not in known:
            raise InputError(unknown("metric", name, known), "metric")
    return names


def standard_errors(value: Any, se: Any, truth: Any) -> Any:
    """How far `value` is from `truth`. Agreement to rounding is 0, even without any spread."""
    with np.errstate(all="ignore"):
        error = value - truth
        z = error / xr.where(se > 0, se, np.nan)
        return xr.where(np.isfinite(truth) & (abs(error) <= 1e-9 * abs(truth)), 0.0, z)


def leans_on_moments(result: xr.Dataset, metric: str) -> xr.DataArray:
    """Where an estimate takes the inputs' second moments as known, as many formulas do."""
    names = result.get(f"{metric}_estimator")
    return (
        xr.zeros_like(result["status"], bool)
        if names is None
        else names.astype(str).str.contains("identity")
    )


def independent(result: xr.Dataset, metric: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The estimate that may be held against a formula, and its standard error.

    Where the reported one leans on the inputs' moments, this is the direct one stored beside it.
    Format 1 stored none, and gives NaN.
    """
    leans, value = leans_on_moments(result, metric), result[metric]
    return (
        value.where(~leans, result.get(f"{metric}_direct", np.nan)),
        result.get(f"{metric}_se", value * np.nan).where(
            ~leans, result.get(f"{metric}_se_direct", np.nan)
        ),
    )


def relative_error(formula: xr.DataArray, simulated: xr.DataArray) -> xr.DataArray:
    """NaN where the simulation gave zero."""
    return (formula - simulated) / abs(simulated.where(simulated != 0))


def _without_clashes(result: xr.Dataset) -> xr.Dataset:
    """An axis such as `low`, whose name a column has, becomes `grid_low`."""
    return result.rename({n: f"grid_{n}" for n in ("metric", *COLUMNS) if n in result.coords})


def compare(
    result: xr.Dataset,
    metrics: str | Sequence[str] | None = None,
    *,
    formulas: FormulasLike | None = None,
) -> pd.DataFrame:
    """A row for each value in `result`, beside its theory.

    `z` is the distance from the exact value in standard errors. `approx_error` is the
    approximation's error relative to the simulation. Where `identity` is true, `simulated` comes
    from the idle-period identity, which shares the formulas' moments; `z` and the errors then use
    the direct estimate of the same run.

    Each of your own formulas adds two columns at the end, `NAME` and `NAME_error`. `formulas`
    gives more of them than those stored, as in `run_sweep`. An axis that has a column's
    name, such as `low`, is listed as `grid_low`.
    """
    result = with_formulas(result, parse_formulas(formulas))
    result = _without_clashes(result)
    frames = []
    own_columns: dict[str, None] = {}
    for name in chosen_metrics(result, metrics):
        value = result[name]
        part = {
            end: result.get(f"{name}_{end}", value * np.nan)
            for end in ("se", "low", "high", "exact", "approx")
        }
        direct, direct_se = independent(result, name)
        own: dict[str, xr.DataArray] = {}
        for formula, values in stored_values(result, name).items():
            own |= {formula: values, f"{formula}_error": relative_error(values, direct)}
        own_columns |= dict.fromkeys(own)
        table = xr.Dataset(
            {
                "simulated": value,
                **part,
                "z": standard_errors(direct, direct_se, part["exact"]),
                "approx_error": relative_error(part["approx"], direct),
                "status": result["status"],
                "identity": leans_on_moments(result, name),
                **own,
            }
        ).reset_coords(drop=True)
        if value.ndim:
            frame = table.to_dataframe(dim_order=value.dims).reset_index()
        else:
            frame = pd.DataFrame({column: [table[column].item()] for column in table})
        frames.append(frame.assign(metric=name))
    whole = pd.concat(frames, ignore_index=True)
    first = [*grid_dims(result), "metric"]
    last = [*COLUMNS, *own_columns]
    return whole[[*first, *(c for c in whole if c not in (*first, *last)), *last]]


def difference(result: xr.Dataset, metric: str, baseline: Mapping[str, Any]) -> xr.Dataset:
    """`metric` minus its value at `baseline`, such as {"servers": 1}, with paired intervals.

    Replications of the same number are paired, which under common random numbers cancels much
    of the noise. The run must have had `keep_replications=True`.
    """
    (name,) = chosen_metrics(result, metric)
    if f"{name}_replications" not in result:
        raise InputError("the run did not keep them; set keep_replications = true.", "replications")
    dims = [str(dim) for dim in result[name].dims]
    for dim, value in baseline.items():
        if dim not in dims:
            raise InputError(unknown("axis", dim, dims), "baseline")
        if value not in result[dim].values.tolist():
            raise InputError(
                f"{brief(value)} is not on the axis {brief(result[dim].values.tolist())}; choose a value that is.",
                f"baseline.{dim}",
            )

    def base(array: xr.DataArray) -> xr.DataArray:
        return array.sel({d: v for d, v in baseline.items() if d in array.dims}, drop=True)

    # Each point's replications, scaled so that their squares sum to its squared standard error.
    spread = result[f"{name}_replications"] - result[name]
    size = (spread**2).sum("replication") ** 0.5
    shares = (spread * (result[f"{name}_se"] / size.where(size > 0))).fillna(0)
    value = result[name] - base(result[name])
    se = (((shares - base(shares)) ** 2).sum("replication") ** 0.5).where(value.notnull())
    fewest = xr.apply_ufunc(np.minimum, result["replications"], base(result["replications"]))
    half = se * xr.apply_ufunc(t_quantile, (fewest - 1).clip(1))
    parts = {
        name: value,
        f"{name}_se": se,
        f"{name}_low": value - half,
        f"{name}_high": value + half,
    }
    found = xr.Dataset({key: part.transpose(*dims).drop_attrs() for key, part in parts.items()})
    if (truth := result.get(f"{name}_exact")) is not None:
        found[f"{name}_exact"] = truth - base(truth)
    found["status"] = result["status"]
    if (leans := leans_on_moments(result, name)).any():  # the difference then gets no z
        found[f"{name}_estimator"] = xr.where(leans | base(leans), "idle-period identity", "")
    found[name].attrs["long_name"] = f"difference in {name}"
    return found
