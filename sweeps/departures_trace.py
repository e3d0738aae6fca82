"""A bursty trace at one server: replayed in order, resampled, and fitted with two phases.

The trace is synthetic: forty sources that each send in bursts, with pauses of a long-tailed law.
To study a log of your own, put its timestamps in `timestamps`.
"""

import tomllib
import warnings

import matplotlib.pyplot as plt
import numpy as np
from _study import Study, draw_estimates

import mcq
from mcq.distributions import Deterministic, merge_times

INDEX = "departure_dispersion_counts"
LOADS, SHOWN_LOAD = [0.3, 0.4, 0.5, 0.6, 0.7, 0.8], 0.7
WINDOWS = [1, 3, 10, 30, 100, 300, 1000, 3000]


def timestamps() -> np.ndarray:
    generator, end, sources = np.random.default_rng(0), 400_000, []
    for _ in range(40):
        sizes = generator.geometric(1 / 60, 400)
        gaps = generator.exponential(1, sizes.sum())
        gaps[sizes.cumsum() - sizes] += generator.lognormal(7.5, 1, len(sizes))
        sources.append(gaps.cumsum())
    times = merge_times(*sources)
    return times[times < end]


def main() -> None:
    study, stamps = Study(__doc__), timestamps()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcq.McqWarning)  # that the gaps are correlated
        fitted = tomllib.loads(mcq.fit(stamps, kind="timestamps").process_lines["mmpp"])["arrival"]
    arrivals = {
        "replayed": {"dist": "trace", "values": np.diff(stamps)},
        "fitted mmpp": fitted,
        "resampled": {"dist": "empirical", "values": np.diff(stamps)},
    }

    def model(kind: str, rho: float) -> mcq.Queue:
        return mcq.Queue(arrival={**arrivals[kind], "rate": rho}, service=Deterministic(mean=1))

    grid = {"kind": list(arrivals), "rho": LOADS}
    result = study.sweep("departures_trace", model, grid, metrics=["wait", INDEX], windows=WINDOWS)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    for i, kind in enumerate(arrivals):
        own = result.sel(kind=kind)
        draw_estimates(left, LOADS, own, "wait", i, kind, joined=True)
        draw_estimates(right, WINDOWS, own.sel(rho=SHOWN_LOAD), INDEX, i, None, joined=True)
    left.set(yscale="log", xlabel="load ρ", ylabel="mean wait (service times)")
    right.set(
        xscale="log",
        yscale="log",
        xlabel="window (mean gaps)",
        ylabel=f"index of dispersion of the departures, at ρ = {SHOWN_LOAD}",
    )
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside upper center", ncols=3)
    print(mcq.summary(result.sel(rho=SHOWN_LOAD), "wait"))
    study.save(figure, "departures_trace")


if __name__ == "__main__":
    main()
