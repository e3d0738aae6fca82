"""Variance reduction, time to a stated precision, and the bias of float32."""

from typing import Any

import numpy as np

import mcq
from benchmarks.cases.queue import jit
from benchmarks.harness import mcq_run, on_all_cores
from mcq.distributions import Erlang, Exponential, LogNormal
from mcq.io.tables import aligned

PRECISION = 0.001
_SIGMA = float(np.sqrt(np.log(3)))


def _model(load: float) -> Any:
    return mcq.Queue(arrival=Erlang(k=2, rate=load), service=LogNormal(mean=1, scv=2))


def _loop(load: float) -> Any:
    @jit
    def loop(generator: np.random.Generator, customers: int) -> float:
        wait = total = 0.0
        for _ in range(customers):
            service = np.exp(_SIGMA * generator.standard_normal() - _SIGMA**2 / 2)
            gap = (generator.standard_exponential() + generator.standard_exponential()) * (
                0.5 / load
            )
            wait = max(wait + service - gap, 0.0)
            total += wait
        return total / customers

    return loop


def variance_ratio(runs: int = 200) -> None:
    """From the spread of independent runs, not from the standard errors that they claim."""
    plain, reduced = (
        np.var(
            [
                mcq.simulate(_model(0.9), metrics="wait", seed=seed, variance_reduction=on)[
                    "wait"
                ].item()
                for seed in range(runs)
            ]
        )
        for on in (False, True)
    )
    print(
        f"E2/lognormal/1 at 0.9, {runs} runs: variance of the mean wait divided by {plain / reduced:,.0f}\n"
    )


def time_to_precision() -> None:
    """The loop's time is its measured speed times the customers that a plain average needs."""
    rows = []
    for load in (0.9, 0.99, 0.999):
        run = mcq_run(
            f'[model]\nkind = "queue"\narrival = {{ dist = "erlang", k = 2, rate = {load} }}\n'
            'service = { dist = "lognormal", mean = 1, scv = 2 }\n'
            f'[run]\nmetrics = ["wait"]\nprecision = {PRECISION}\n'
        )
        result = run.result
        reached = ((result["wait_high"] - result["wait"]) / result["wait"]).item()
        plain = mcq.simulate(_model(load), metrics="wait", variance_reduction=False)
        customers = (plain["replications"] * plain["length"]).item()
        needed = customers * (1.96 * (plain["wait_se"] / plain["wait"]).item() / PRECISION) ** 2
        loop = _loop(load)
        on_all_cores(loop, 1000)
        speed = 10**8 / on_all_cores(loop, 10**8)[0]
        rows.append(
            [
                f"{load}",
                result["status"].item(),
                f"{reached:.1e}",
                f"{run.seconds:.1f}",
                f"{needed:.1e}",
                f"{needed / speed:,.0f}",
            ]
        )
    print(f"Mean wait in E2/lognormal/1 to ±{PRECISION:.1%}")
    print(
        aligned(
            [
                "load",
                "status",
                "reached",
                "whole command, s",
                "plain customers",
                "Numba, s (projected)",
            ],
            rows,
        ),
        "\n",
    )


def float32_bias() -> None:
    """Both precisions see the same variates, so their paired difference is the rounding alone."""
    model = mcq.Queue(arrival=Exponential(rate=0.99), service=Exponential(mean=1))
    settings: dict[str, Any] = {
        "metrics": "wait",
        "variance_reduction": False,
        "keep_replications": True,
        "replications": 1024,
    }
    double, single = (
        mcq.simulate(model, dtype=dtype, **settings) for dtype in ("float64", "float32")
    )
    change = (single["wait_replications"] - double["wait_replications"]).values / double[
        "wait"
    ].item()
    print(
        f"M/M/1 at 0.99: float32 changes the mean wait by a relative {change.mean():.1e} "
        f"± {2 * change.std() / np.sqrt(change.size):.0e}; the standard error of the run is "
        f"{(double['wait_se'] / double['wait']).item():.1e}"
    )


if __name__ == "__main__":
    variance_ratio()
    time_to_precision()
    float32_bias()
