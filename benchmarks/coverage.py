"""How often nominal 95% intervals hold the truth: python -m benchmarks.coverage [NAME ...]"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np

import mcq
from mcq.distributions import Deterministic, Exponential, Hyperexponential
from mcq.io.tables import aligned


class Case(NamedTuple):
    name: str
    load: float
    metric: str = "wait"
    service: Any = Exponential
    shape: dict[str, float] | None = None
    servers: int = 1
    capacity: int | None = None
    runs: int = 1000

    def model(self, unit: float) -> Any:
        return mcq.Queue(
            arrival=Exponential(mean=unit / self.load / self.servers),
            service=self.service(mean=unit, **self.shape or {}),
            servers=self.servers,
            capacity=self.capacity,
        )


CASES = [
    Case("M/M/1 at 0.5", 0.5),
    Case("M/M/1 at 0.95", 0.95),
    Case("M/H2/1 (scv 6) at 0.8", 0.8, service=Hyperexponential, shape={"scv": 6}),
    Case("M/D/1 at 0.1", 0.1, service=Deterministic),
    Case("M/M/8 at 0.9", 0.9, servers=8),
    Case("loss in M/M/1/10 at 0.8", 0.8, "loss", capacity=10),
    Case("0.99 quantile in M/M/1 at 0.8", 0.8, "wait_quantile", runs=4000),
    Case("M/M/1 at 0.99", 0.99),
]
MODES: dict[str, dict[str, Any]] = {
    "reduction on": {},
    "reduction off": {"variance_reduction": False},
    "no warm-up": {"variance_reduction": False, "warmup": 0, "replications": 2048, "length": 2048},
}


def experiments(case: Case, count: int, **settings: Any) -> tuple[float, float]:
    """The share of independent runs whose interval holds the exact value, and the share flagged.

    Each run has a time unit of its own, and so, without common random numbers, its own streams.
    """
    grid = {"unit": 1 + np.arange(count) / count}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcq.McqWarning)
        result = mcq.run_sweep(
            case.model,
            grid,
            metrics=case.metric,
            quantiles=0.99,
            common_random_numbers=False,
            **settings,
        )
    low, truth, high = (result[f"{case.metric}_{end}"] for end in ("low", "exact", "high"))
    return float(((low <= truth) & (truth <= high)).mean()), float(
        (result["status"] != "ok").mean()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the cases whose name contains one of these")
    parser.add_argument("--experiments", type=int, help="instead of each case's own number")
    options = parser.parse_args()
    print("Coverage, and in brackets the share flagged not_converged.")
    header = [" " * 30, "  runs", *(f"{mode:>16}" for mode in MODES)]
    print(aligned(header, []), flush=True)
    for seed, case in enumerate(CASES):
        if any(name in case.name for name in options.names or [""]):
            runs = options.experiments or case.runs
            found = (experiments(case, runs, seed=seed, **mode) for mode in MODES.values())
            cells = [f"{covered:.1%} ({flagged:.1%})" for covered, flagged in found]
            print(
                aligned(header, [[case.name, str(runs), *cells]], header[:1]).splitlines()[1],
                flush=True,
            )


if __name__ == "__main__":
    main()
