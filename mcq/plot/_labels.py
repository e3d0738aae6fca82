"""Short labels for axes, with units. Whatever a user wrote stays plain text."""

import re
import textwrap
from collections.abc import Mapping
from typing import Any

import xarray as xr

from mcq.plot._layout import run_settings
from mcq.plot._style import literal
from mcq.results.answers import question_of

_LABEL_WIDTH = 34  # characters that fit beside the lowest panel that figures have
_ANY_UNIT = "time unit"
_GREEK = dict(
    zip(
        "alpha beta gamma delta epsilon eta theta kappa lam lambda mu nu rho sigma tau phi".split(),  # noqa: SIM905
        "αβγδεηθκλλμνρστφ",
        strict=True,
    )
)
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
# In all of these, {time} stands for the unit of a time, and {rate} for that of a rate.
_DIMS = {
    "time": "time ({time})",
    "threshold": "threshold t ({time})",
    "size": "job size ({time})",
    "level": "level n",
    "quantile": "probability of the quantile",
    "lag": "lag (departures)",
    "window": "window (mean gaps)",
    "gap": "time between departures (mean gaps)",
    "customer_class": "class",
    "reach": "number to reach",
}
_DELAYS = {
    "wait": "wait",
    "response": "response time",
    "network_response": "time in the network",
    "cycle_time": "cycle time",
    "busy_period": "busy period",
}
_METRICS = {
    **{name: f"mean {words} ({{time}})" for name, words in _DELAYS.items()},
    **{f"{name}_quantile": f"quantile of {words} ({{time}})" for name, words in _DELAYS.items()},
    **{f"{name}_tail": f"P({words} > t)" for name, words in _DELAYS.items()},
    "number": "mean number present",
    "number_pmf": "share of time at level n",
    "number_pmf_by_phase": "P(number = n, phase)",
    "number_edge": "mean number at slot edges",
    "number_edge_pmf": "P(number at a slot edge = n)",
    "network_number": "mean number in the network",
    "network_number_pmf": "P(number in the network = n)",
    "utilization": "utilization",
    "throughput": "throughput ({rate})",
    "network_throughput": "throughput ({rate})",
    "loss": "loss probability",
    "network_loss": "loss probability",
    "abandonment": "share who abandon",
    "service_level": "share served within t",
    "hitting_probability": "hitting probability",
    "share": "share of customers",
    "weighted_wait": "weighted mean wait ({time})",
    "response_by_size": "mean response time ({time})",
    "service_by_size": "mean job size ({time})",
    "departure_scv": "scv of departures",
    "departure_histogram": "density",
    "departure_autocorrelation": "autocorrelation of gaps",
    "departure_dispersion_intervals": "index of dispersion, intervals",
    "departure_dispersion_counts": "index of dispersion, counts",
    "departure_dispersion_limit": "limiting index of dispersion",
    "departure_poisson_distance": "distance from Poisson",
}
_DIFFERENCE = "difference in "


class Labels:
    """The labels of one result. `time_unit` is the unit of its model's times, such as "min"."""

    def __init__(self, result: xr.Dataset, time_unit: str | None) -> None:
        self._result = result
        counted = result["length"].attrs.get("long_name", "") if "length" in result else ""
        unit = literal(time_unit or ("slot" if counted.startswith("slots") else _ANY_UNIT))
        self._units = {"time": unit + "s" * (time_unit is None), "rate": f"per {unit}"}

    def _is_users(self, dim: str) -> bool:
        return dim in self._result["status"].coords

    def axis(self, dim: str) -> str:
        scale = run_settings(self._result).get("window_scale")
        if dim == "window" and scale is not None and not self._is_users(dim):
            written = re.sub(r"\w+", lambda name: symbol(name[0]), str(scale))
            return f"window (multiples of {written.replace('**2', '²')} mean gaps)"
        if dim in _DIMS and not self._is_users(dim):
            return _DIMS[dim].format(**self._units)
        return symbol(dim)

    def metric(self, name: str, units: bool = True) -> str:
        about = self._result[name].attrs.get("long_name", "")
        if name == "number" and about.endswith(" state"):  # of a chain
            label = "mean state"
        elif name in _METRICS:
            template = _METRICS[name] if units else _METRICS[name].split(" ({")[0]
            label = _DIFFERENCE * about.startswith(_DIFFERENCE) + template.format(**self._units)
        else:
            label = literal(about) if 0 < len(about) <= 2 * _LABEL_WIDTH else symbol(name)
        if len(label) > _LABEL_WIDTH and name in _METRICS:
            return label.replace(" (", "\n(")
        return textwrap.fill(label, _LABEL_WIDTH)

    def title(self, name: str, at: Mapping[str, Any]) -> str:
        """Of a panel: its place and, for the answer of a search, the target."""
        question = question_of(self._result)
        target = (
            f"target: {literal(question['target'])}"
            if question and question["vary"] == name
            else ""
        )
        return "\n".join(filter(None, [target, self.place(at)]))

    def place(self, at: Mapping[str, Any]) -> str:
        """Some coordinates, for a title or a legend. A case goes by its name alone."""
        short = {"customer_class": "class", "threshold": "t", "level": "n", "time": "time"}
        return ", ".join(
            literal(value)
            if dim == "case" and isinstance(value, str)
            else f"{symbol(dim if self._is_users(dim) else short.get(dim, dim))} = {literal(value)}"
            for dim, value in at.items()
        )


def symbol(name: str) -> str:
    """A name as it is printed: `rho` is ρ, `lambda1` is λ₁, and `think_rate` is two words."""
    parts = re.fullmatch(r"([a-z]+)_?([0-9]*)", name)
    if parts and parts[1] in _GREEK:
        return _GREEK[parts[1]] + parts[2].translate(_SUBSCRIPTS)
    return literal(re.sub(r"(?<=\w)_(?=\w)", " ", name))
