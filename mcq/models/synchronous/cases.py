"""Validation of Hur's synchronous server, and of the queue that he puts in its place."""

from typing import Any

from mcq.models.case import SYNCHRONOUS, Case, Printed, exponential


def _synchronous(*rates: Any, **more: Any) -> dict[str, Any]:
    arrivals = [exponential(rate=rate) for rate in rates]
    return {"kind": "synchronous", "arrivals": arrivals, "service": exponential(rate=1), **more}


_SHORT = {"replications": 512, "length": 8192}
_MEANS = ["wait", "response", "number", "utilization", "throughput"]
_NO_STEADY_STATE = (
    "Hur's steady state, from eq. 26; unbounded buffers have none, and their content "
    "grows like the root of time"
)
_SUBSTITUTE = {
    "kind": "queue",
    "arrival": exponential(rate=0.5),
    "service": {"dist": "hyperexponential", "probabilities": [0.5, 0.5], "rates": [1, 0.5]},
}
# Hur's figures for eq. 23 at a load of 1/2. The ratios have three digits.
_HUR_LAW = [
    Printed(
        "number_pmf",
        {"level": n},
        0.0366 * 0.369**n + 0.2134 * 0.773**n,
        1e-4 + 1e-3 * n * (0.0366 * 0.369 ** (n - 1) + 0.2134 * 0.773 ** (n - 1)),
    )
    for n in range(6)
]

CASES = [
    Case(
        SYNCHRONOUS,
        "two finite buffers",
        _synchronous(0.5, 0.5, capacity="capacity"),
        {"capacity": [3, 10]},
        {**_SHORT, "metrics": [*_MEANS, "loss"]},
        rate="arrivals",
    ),
    Case(
        SYNCHRONOUS,
        "three unequal buffers",
        _synchronous("0.8 * rho", "rho", "1.3 * rho", capacity=4),
        {"rho": [0.5, 1.5]},
        {**_SHORT, "metrics": ["number", "number_pmf", "loss", "throughput"]},
    ),
    Case(
        SYNCHRONOUS,
        "unbounded buffers in time",
        _synchronous(0.5, 0.5),
        {},
        {"times": [2, 10, 50, 250], "metrics": ["number"], "replications": 16384},
        [Printed("number", {"queue": 0, "time": 250}, 3.25, 0.01, misprint=_NO_STEADY_STATE)],
    ),
    Case(
        SYNCHRONOUS,
        "the substitute M/G/1 queue of eqs. 13 to 27",
        _SUBSTITUTE,
        {},
        {"metrics": ["number", "response", "utilization", "number_pmf"], "levels": 6},
        [
            Printed("utilization", {}, 0.75, 1e-9),
            Printed("number", {}, 3.25, 1e-9),
            Printed("response", {}, 6.5, 1e-9),
            *_HUR_LAW,
        ],
    ),
]
