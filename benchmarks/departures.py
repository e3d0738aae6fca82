"""What each departure statistic costs, through `mcq run`: python -m benchmarks.departures"""

import argparse

import numpy as np

from benchmarks.harness import mcq_run
from mcq.engine.devices import cores
from mcq.io.tables import aligned

TARGET = 0.5  # of the speed of the mean wait
_CONFIG = """
[model]
kind = "queue"
arrival = {{ dist = "exponential", rate = 0.9 }}
service = {{ dist = "exponential", mean = 1 }}
[run]
metrics = ["{metric}"]
variance_reduction = false
replications = 1024
length = {length}
{more}
"""
_LONG = f"windows = {[10**k for k in range(7)]}"
_CASES = (
    ("wait", ""),
    ("departure_scv", ""),
    ("departure_histogram", ""),
    ("departure_autocorrelation", ""),
    ("departure_dispersion_intervals", ""),
    ("departure_dispersion_intervals", _LONG),
    ("departure_dispersion_counts", ""),
    ("departure_dispersion_counts", _LONG),
    ("departure_poisson_distance", ""),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--length", type=int, default=1 << 20, help="customers a replication")
    options = parser.parse_args()
    configs = [_CONFIG.format(metric=m, more=more, length=options.length) for m, more in _CASES]
    # In turns, so that all see the same machine.
    runs = [[mcq_run(config) for config in configs] for _ in range(options.repeats)]
    speeds = np.array([[run.speed for run in turn] for turn in runs])
    rows = []
    for i, (metric, more) in enumerate(_CASES):
        shares = speeds[:, i] / speeds[:, 0]
        rows.append(
            [
                metric + ", to a million" * bool(more),
                f"{np.median(speeds[:, i]) / 1e6:.0f}",
                f"{np.median(shares):.2f}",
                f"{shares.min():.2f}-{shares.max():.2f}",
                f"{TARGET}{' MISSED' * bool(np.median(shares) < TARGET)}" if i else "",
                f"{np.median([turn[i].result.attrs['compile_seconds'] for turn in runs]):.1f}",
                f"{max(turn[i].peak_mib for turn in runs):.0f}",
            ]
        )
    print(f"M/M/1 at load 0.9 on {cores()} cores; medians of {options.repeats} repeats.")
    header = ("metric", "M/s", "share of wait's", "range", "target", "compile s", "peak MiB")
    print(aligned(header, rows, ("metric",)))


if __name__ == "__main__":
    main()
