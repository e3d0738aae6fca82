"""Kendall's notation, such as M/M/3 or E2/D/1/10, as the tables of a config."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from mcq.errors import InputError, brief
from mcq.sweep.overrides import overridden

_FORM = (
    "write ARRIVALS/SERVICE/SERVERS, and /CAPACITY if there is one, with M, D or E2, E3, ... for "
    "the laws, as in M/M/3 or E2/D/1/10."
)
_LAWS = {"M": "exponential", "D": "deterministic"}
_UNBOUNDED = ("INF", "∞")
_MOST_DIGITS = 9


def looks_like_notation(text: str) -> bool:
    """Whether text that names no file was meant as notation: a short word, a slash, no suffix."""
    return bool(re.fullmatch(r"\s*([A-Za-z]{1,2}|[A-Za-z]_?\d+)\s*/[^.]*", text))


def tables(notation: str, loads: Sequence[float], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A queue whose service has the mean 1, with the axis `load`.

    The load is that offered to each server or, with infinitely many, to all together. It stays
    so if `overrides` change the servers or the service's mean, unless they set the arrivals' rate.
    """
    parts = [part.strip().upper() for part in notation.split("/")]
    try:
        if len(parts) not in (3, 4):
            raise InputError(f"it has {len(parts)} parts; {_FORM}")
        arrival, service = map(_law, parts[:2])
        servers, *capacity = map(_count, parts[2:])
    except InputError as error:
        raise InputError(f"cannot read {brief(notation)}: {error}", "notation") from None
    model = {
        "kind": "queue",
        "arrival": arrival,
        "service": {**service, "mean": 1},
        "servers": servers,
    }
    if capacity:
        model["capacity"] = capacity[0]
    for load in loads:
        if not isinstance(load, int | float) or not 0 < load < math.inf:
            raise InputError(f"{brief(load)} is not a number above 0; give one, like 0.9.", "load")
    found = overridden({"model": model, "grid": {"load": list(loads)}}, overrides)
    _set_rate(found["model"])
    return found


def _set_rate(model: Any) -> None:
    laws = [model.get(key) if isinstance(model, dict) else None for key in ("arrival", "service")]
    if not all(isinstance(law, dict) for law in laws):
        return  # the model's own check says what is wrong
    arrival, service = model["arrival"], model["service"]
    if {"mean", "rate"} & arrival.keys():
        return
    if not {"mean", "rate"} & service.keys():
        raise InputError("`load` needs its `mean` or `rate`; add one.", "model.service")
    speed = f"/ ({service['mean']})" if "mean" in service else f"* ({service['rate']})"
    servers = 1 if model["servers"] == math.inf else model["servers"]
    arrival["rate"] = f"load * ({servers}) {speed}"


def _law(symbol: str) -> dict[str, Any]:
    if symbol in _LAWS:
        return {"dist": _LAWS[symbol]}
    if phases := re.fullmatch(rf"E_?0*([1-9][0-9]{{0,{_MOST_DIGITS}}})", symbol):
        return {"dist": "erlang", "k": int(phases[1])}
    if symbol in ("G", "GI"):
        raise InputError(
            f"{symbol} names no one law; write M there and replace it, as in --set "
            "'service={dist=\"lognormal\", mean=1, scv=2}'."
        )
    raise InputError(f"{brief(symbol)} is not a law; {_FORM}")


def _count(symbol: str) -> float:
    if symbol in _UNBOUNDED:
        return math.inf
    if not re.fullmatch(rf"0*[1-9][0-9]{{0,{_MOST_DIGITS}}}", symbol):
        raise InputError(f"{brief(symbol)} is not a count from 1, or inf; {_FORM}")
    return int(symbol)
