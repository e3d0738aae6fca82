"""Little's law, as a check on two sides that are measured apart."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from mcq.errors import InputError, warn
from mcq.metrics import DEFAULT_LEVELS
from mcq.models.base import Model
from mcq.schema.grid import Grid
from mcq.schema.keywords import SettingKeywords, lists_settings, settings_from
from mcq.stats.estimate import t_quantile
from mcq.sweep import runner
from mcq.sweep.definition import Definition

_METRICS = ("number_pmf", "throughput", "response")
_MOST_LEVELS = 1 << 14
_MOST_VALUES = 1 << 27  # points times levels times replications
_ABOUT = {
    "number": "mean of the numbers present that probes found",
    "product": "throughput times mean response",
    "difference": "number less throughput times mean response",
}


@lists_settings
def littles_law(
    model: Callable[..., Model] | Mapping[str, Any] | Model,
    grid: Mapping[str, Any] | None = None,
    *,
    device: str = "auto",
    **settings: Unpack[SettingKeywords],
) -> xr.Dataset:
    """Both sides of L = λW, with intervals. The arguments are those of `run_sweep`.

    `number` comes from counting the customers present at probe times, and `product` from the
    throughput and the customers' own response times. Their `difference` has a paired interval
    and the exact value 0, so `mcq.compare` gives its z.
    """
    return check(Definition(model, Grid.parse(grid or {}), settings_from(settings)), device)


def check(definition: Definition, device: str = "auto") -> xr.Dataset:
    """`littles_law` for a sweep, whose own choice of metrics and levels is set aside."""
    for name in ("times", "precision"):
        if getattr(definition.settings, name) is not None:
            raise InputError("does not apply to Little's law; remove it.", f"run.{name}")
    models = definition.models()
    offered = models[0].metrics(definition.settings)
    if any(
        name not in offered or offered[name].dims != offered[_METRICS[0]].dims for name in _METRICS
    ):
        raise InputError(
            f"{models[0].kind} does not measure {', '.join(_METRICS)} of the same customers; "
            "choose a model that does.",
            "model",
        )
    levels = max(model.levels() or DEFAULT_LEVELS for model in models)
    while True:
        own = {"metrics": _METRICS, "levels": levels, "keep_replications": True}
        settings = definition.settings.model_copy(update={**own, "variance_reduction": False})
        result = runner.run(replace(definition, settings=settings), None, False, device, None, None)
        beyond = result["number_pmf"].sum("level", skipna=False) < 1 - 1e-10
        roomy = (
            4 * levels <= _MOST_LEVELS
            and 4 * result["number_pmf_replications"].size <= _MOST_VALUES
        )
        if not (beyond.any() and roomy):
            break
        levels *= 4
    if beyond.any():
        warn(f"probes found {levels:,} or more customers, so some points have no `number`.")
    return _sides(result, beyond)


def _sides(result: xr.Dataset, beyond: xr.DataArray) -> xr.Dataset:
    def mean_level(pmf: xr.DataArray) -> xr.DataArray:
        return (pmf * result["level"]).sum("level", skipna=False).where(~beyond)

    errors = {name: result[f"{name}_replications"] - result[name] for name in _METRICS}
    rate, stay = result["throughput"], result["response"]
    left = mean_level(result["number_pmf"]), mean_level(errors["number_pmf"])
    right = rate * stay, errors["throughput"] * stay + errors["response"] * rate
    sides = {
        "number": left,
        "product": right,
        "difference": (left[0] - right[0], left[1] - right[1]),
    }
    count = result["replications"].where(result["replications"] > 1)
    reach = xr.apply_ufunc(t_quantile, (count - 1).fillna(1))
    found = xr.Dataset(attrs=result.attrs)
    for name, (value, error) in sides.items():
        se = np.sqrt((error**2).sum("replication", min_count=1) / (count * (count - 1)))
        parts = {"": value, "_se": se, "_low": value - reach * se, "_high": value + reach * se}
        found.update({name + end: part.drop_attrs() for end, part in parts.items()})
        found[name].attrs["long_name"] = _ABOUT[name]
    found["difference_exact"] = xr.zeros_like(found["difference"]).drop_attrs()
    found["difference_exact"].attrs["method"] = "Little's law"
    return found.assign(result[["status", "note", "replications", "warmup", "length"]])
