"""Speed through `mcq run`, beside Numba, Ciw and SimPy: python -m benchmarks.speed [NAME ...]"""

import argparse
import pkgutil
import time
import tomllib
from importlib import import_module

import numpy as np

import mcq
from benchmarks import cases
from benchmarks.harness import Case, mcq_run, on_all_cores
from mcq.engine.devices import cores
from mcq.io.tables import aligned

_SLOW_PEER_UNITS = 100_000
_HEADER = (
    "case",
    "mcq M/s",
    "Numba M/s",
    "ratio",
    "range",
    "target",
    "Ciw M/s",
    "SimPy M/s",
    "compile s",
    "Numba compile s",
    "peak MiB",
    "mcq value",
    "Numba value",
)


def _warm(case: Case) -> tuple[float, int]:
    """The loop's compile time, and the units that keep it busy for about a second."""
    compiling = on_all_cores(case.loop, 1000)[0]
    trial = max(case.units // 50, 10_000)
    return compiling, int(trial / on_all_cores(case.loop, trial)[0])


def measure(case: Case, repeats: int) -> list[str]:
    compiling, units = _warm(case)
    runs, peers, values = [], [], []
    for repeat in range(repeats):  # in turns, so that both see the same machine
        runs.append(mcq_run(case.config()))
        seconds, found = on_all_cores(case.loop, units, repeat)
        peers.append(units / seconds)
        values += found
    ours, theirs = runs[0].result[case.metric].values.flat[0], np.mean(values)
    if not abs(ours - theirs) <= 0.02 * abs(ours):
        raise RuntimeError(f"{case.name}: mcq finds {ours} and the loop {theirs}; they differ.")
    ratios = [run.speed / peer for run, peer in zip(runs, peers, strict=True)]
    others = {}
    for name, simulate in case.others.items():
        began = time.perf_counter()
        simulate(_SLOW_PEER_UNITS)
        others[name] = f"{_SLOW_PEER_UNITS / (time.perf_counter() - began) / 1e6:.3f}"
    missed = case.target is not None and np.median(ratios) < case.target
    return [
        case.name,
        f"{np.median([run.speed for run in runs]) / 1e6:.0f}",
        f"{np.median(peers) / 1e6:.0f}",
        f"{np.median(ratios):.1f}",
        f"{min(ratios):.1f}-{max(ratios):.1f}",
        f"{case.target:g}{' MISSED' * bool(missed)}" if case.target else "",
        others.get("Ciw", ""),
        others.get("SimPy", ""),
        f"{np.median([run.result.attrs['compile_seconds'] for run in runs]):.1f}",
        f"{compiling:.1f}",
        f"{max(run.peak_mib for run in runs):.0f}",
        f"{ours:.4g}",
        f"{theirs:.4g}",
    ]


def by_processor_time(case: Case) -> list[str]:
    """A rough ratio from processor time, for tuning while other programs run."""
    units = _warm(case)[1] // 2
    tables = tomllib.loads(case.config())
    run = {**tables["run"], "warmup": 1024, "length": tables["run"]["length"] // 2}
    first = mcq.simulate(tables["model"], **{**run, "length": 4096, "warmup": 8192})
    began = time.process_time()
    result = mcq.simulate(tables["model"], **{**run, "warmup": 8192})
    ours = ((result["warmup"] + result["length"]) * result["replications"]).item() / (
        time.process_time() - began
    )
    began = time.process_time()
    values = on_all_cores(case.loop, units)[1]
    theirs = units / (time.process_time() - began)
    return [
        case.name,
        f"{ours / 1e6:.1f}",
        f"{theirs / 1e6:.1f}",
        f"{ours / theirs:.2f}",
        f"{first.attrs['compile_seconds']:.1f}",
        f"{result[case.metric].values.flat[0]:.4g}",
        f"{np.mean(values):.4g}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the cases whose name contains one of these")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--rough", action="store_true", help=by_processor_time.__doc__)
    options = parser.parse_args()
    modules = (
        import_module(f"{cases.__name__}.{m.name}") for m in pkgutil.iter_modules(cases.__path__)
    )
    chosen = [
        case
        for module in modules
        for case in module.CASES
        if any(name.lower() in case.name.lower() for name in options.names or [""])
    ]
    if options.rough:
        header = (
            "case",
            "mcq M/cpu-s",
            "Numba M/cpu-s",
            "ratio",
            "compile s",
            "mcq value",
            "Numba value",
        )
        print(aligned(header, [by_processor_time(case) for case in chosen], ("case",)))
        return
    print(
        f"Medians of {options.repeats} repeats. mcq and Numba use {cores()} cores; Ciw and SimPy one."
    )
    print(aligned(_HEADER, [measure(case, options.repeats) for case in chosen], ("case",)))


if __name__ == "__main__":
    main()
