"""Rare events: the time of the whole command, and the coverage: python -m benchmarks.rare [NAME ...]"""

import argparse
import math
import sys
import tomllib
import warnings
from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
from scipy import integrate, special

import mcq
from benchmarks.cases.queue import mm1
from benchmarks.harness import mcq_run, on_all_cores
from mcq.io.tables import aligned
from mcq.sweep.progress import duration

COVERAGE = (0.91, 0.98)
_LOOSE_PRECISION = 0.15
_YEAR = 365.25 * 86_400


@dataclass(frozen=True)
class Case:
    name: str
    model: str  # the body of the [model] table
    metric: str
    run: str  # the rest of the [run] table
    precision: float
    seconds: float  # the target
    truth: float | None = None  # by default, the exact value

    def config(self) -> str:
        run = f'metrics = ["{self.metric}"]\nprecision = {self.precision}\n{self.run}'
        return f"[model]\n{self.model}\n[run]\n{run}\n"


def pareto_wait_tail(load: float, shape: float, wait: float) -> float:
    """In M/Pareto/1 of mean service 1, far out, for a shape that is not whole.

    The wait's transform is inverted along its cut on the negative axis, where nothing cancels.
    """
    scale, orders = (shape - 1) / shape, np.arange(1, 12)

    def across_the_cut(x: float) -> float:
        s = complex(-x / wait, 1e-300)
        series = ((-s * scale) ** orders / special.factorial(orders) / (orders - shape)).sum()
        remaining = shape * (series - special.gamma(-shape) * (s * scale) ** shape) / s
        return -math.exp(-x) / x * ((1 - load) / (1 - load * remaining)).imag / math.pi

    return integrate.quad(lambda y: 2 * y * across_the_cut(y * y), 0, 8, epsabs=0, epsrel=1e-12)[0]


def _queue(rate: float, service: str, more: str = "") -> str:
    arrival = f'arrival = {{ dist = "exponential", rate = {rate} }}'
    return f'kind = "queue"\n{arrival}\nservice = {{ mean = 1, dist = {service} }}\n{more}'


def _line(rate: float, *services: float) -> str:
    stations = ", ".join(
        f'{{ service = {{ dist = "exponential", rate = {own} }} }}' for own in services
    )
    return f'kind = "tandem"\narrival = {{ dist = "exponential", rate = {rate} }}\nstations = [{stations}]'


_TWO_PHASES = _queue(0.7, '"hyperexponential", scv = 3').replace('"exponential"', '"erlang", k = 2')
_PARETO = _queue(0.7, '"pareto", shape = 2.5')
_MM1K = Case("M/M/1/39 loss", _queue(0.5, '"exponential"', "capacity = 39"), "loss", "", 0.05, 30)
_HITTING = "hitting_probability"
CASES = [
    Case("E2/H2/1 tail", _TWO_PHASES, "wait_tail", "thresholds = [193.5]", 0.01, 10),
    Case(
        "M/Pareto/1 tail",
        _PARETO,
        "wait_tail",
        "thresholds = [573000]",
        0.02,
        10,
        pareto_wait_tail(0.7, 2.5, 573_000),
    ),
    _MM1K,
    Case("M/D/1/22 loss", _queue(0.5, '"deterministic"', "capacity = 22"), "loss", "", 0.05, 30),
    Case(
        "M/E2/4/43 loss",
        _queue(2.4, '"erlang", k = 2', "servers = 4\ncapacity = 43"),
        "loss",
        "",
        0.05,
        30,
    ),
    Case("two stations to 15", _line(0.05, 0.1, 0.85), _HITTING, "reach = [15]", 0.05, 30),
    Case("two stations to 25", _line(0.1, 0.45, 0.45), _HITTING, "reach = [25]", 0.05, 30),
]
_NEARER = replace(_MM1K, name="M/M/1/19 loss", model=_MM1K.model.replace("39", "19"))


def _times(cases: list[Case]) -> bool:
    """The plain loop's time is a lower bound: independent events, at the speed of M/M/1."""
    on_all_cores(mm1, 1000)
    speed = (1 << 27) / on_all_cores(mm1, 1 << 27)[0]
    rows, met = [], True
    for case in cases:
        done = mcq_run(case.config())
        value, high = (done.result[case.metric + end].item() for end in ("", "_high"))
        plain = (1.96 / case.precision) ** 2 / value / speed
        good = done.seconds <= case.seconds and done.result["status"] == "ok"
        met &= bool(good)
        rows.append(
            [
                case.name,
                f"{value:.3g}",
                f"{high / value - 1:.1%}",
                f"{done.seconds:.1f}",
                f"{done.result.attrs['compile_seconds']:.1f}",
                f"{case.seconds:g}{' MISSED' * (not good)}",
                f"{plain / _YEAR:.2g} years" if plain > _YEAR / 10 else duration(plain),
            ]
        )
    print(
        aligned(
            ["case", "value", "±", "command s", "compile s", "target s", "plain Numba loop"],
            rows,
            ["case"],
        )
    )
    return met


def _coverage(case: Case, runs: int) -> bool:
    tables = tomllib.loads(case.config())
    truth = case.truth or mcq.theory(tables["model"], **tables["run"])["exact"].item()
    loose = {"precision": _LOOSE_PRECISION} if case.precision >= 0.05 else {}
    covered = flagged = 0
    for seed in range(runs):
        # The plain run that comes first sees nothing, and has no part in the estimate.
        with warnings.catch_warnings(), mock.patch("mcq.solver.plan.WORK", 1 << 16):
            warnings.simplefilter("ignore", mcq.McqWarning)
            result = mcq.simulate(
                tables["model"], **{**tables["run"], **loose}, seed=seed, replications=32
            )
        covered += (
            result[f"{case.metric}_low"].item() <= truth <= result[f"{case.metric}_high"].item()
        )
        flagged += result["status"].item() != "ok"
    met = COVERAGE[0] <= covered / runs <= COVERAGE[1]
    print(
        f"{case.name:20} {runs} runs, {covered / runs:.1%} covered, {flagged} flagged{' MISSED' * (not met)}",
        flush=True,
    )
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the cases whose name contains one of these")
    parser.add_argument("--coverage", type=int, metavar="RUNS", help="instead of the times")
    options = parser.parse_args()
    cases = [case for case in CASES if any(name in case.name for name in options.names or [""])]
    if options.coverage:
        sys.exit(not all([_coverage(case, options.coverage) for case in cases]))  # noqa: C419
    sys.exit(not _times([*cases, _NEARER]))


if __name__ == "__main__":
    main()
