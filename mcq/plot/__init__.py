"""Figures: simulation with its intervals, over the analytic curves."""

from importlib import import_module
from typing import Any

_HOMES = {
    "curves": "_curves",
    "figure": "_curves",
    "save": "_style",
    "COLOURS": "_style",
    "interdeparture": "_departures",
    "autocorrelation": "_departures",
    "dispersion": "_departures",
    "poisson_distance": "_departures",
    "departure_paths": "_departures",
    "staircase": "_events",
    "qq": "_fit",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
