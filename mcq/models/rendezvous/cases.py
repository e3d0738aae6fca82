"""Validation of rendezvous servers: Le Ny and Woodside's formulas."""

from typing import Any

from mcq.models.case import (
    RENDEZVOUS,
    Case,
    exponential,
    with_poisson_arrivals,
)


def tied_phases(alpha: Any) -> dict[str, Any]:
    """M+αM, with a whole service of mean 1."""
    return {
        "phase1": exponential(mean=f"1 - {alpha}"),
        "phase2": exponential(mean=1),
        "phase2_probability": alpha,
    }


_UNIFORM = {"dist": "uniform", "low": 0, "high": 1}
_MEANS = ["wait", "response", "number", "utilization", "throughput", "departure_scv"]
_LAWS = {
    "metrics": ["response", "number_pmf_by_phase", "departure_scv", "departure_histogram"],
    "levels": 4,
    "bins": 8,
    "replications": 512,
    "length": 24576,
}
_SHORT = {"replications": 256, "length": 16384}

CASES = [
    Case(
        RENDEZVOUS,
        "M/G+G/1: equation 2",
        with_poisson_arrivals("rendezvous", "rho", phase1=_UNIFORM, phase2=_UNIFORM),
        {"rho": [0.3, 0.6, 0.9]},
        {"metrics": _MEANS, **_SHORT},
        rate="arrival",
    ),
    Case(
        RENDEZVOUS,
        "Skinner's server: equation 1",
        with_poisson_arrivals(
            "rendezvous",
            0.6,
            phase1=_UNIFORM,
            phase2=_UNIFORM,
            vacation={"dist": "erlang", "k": 2, "mean": "absence"},
        ),
        {"absence": [0.5, 3.0]},
        {"metrics": _MEANS, **_SHORT},
    ),
    Case(
        RENDEZVOUS,
        "M/M+M/1: equations 3, 4 and 8",
        with_poisson_arrivals(
            "rendezvous",
            0.6,
            phase1=exponential(mean="first"),
            phase2=exponential(mean="1 - first"),
        ),
        {"first": [0.2, 0.7]},
        _LAWS,
    ),
    Case(
        RENDEZVOUS,
        "M/M+αM/1, from M/M/1 on: equations 8 and 14 to 16",
        with_poisson_arrivals("rendezvous", 0.6, **tied_phases("alpha")),
        {"alpha": [0.0, 0.4, 0.8]},
        _LAWS,
    ),
    Case(
        RENDEZVOUS,
        "M/0+M/1",
        with_poisson_arrivals(
            "rendezvous",
            0.6,
            phase1={"dist": "deterministic", "mean": 0},
            phase2=exponential(mean=1),
        ),
        run=_LAWS,
    ),
]
