"""On scaled windows, the departures of H2/M/1 at loads 0.8 to 0.995 fall on Whitt and You's limit."""

import matplotlib.pyplot as plt
import numpy as np
from _study import Study, draw_estimates

from mcq.analytic.departures import arrival_weight

INDEX = "departure_dispersion_counts"
ARRIVALS, SERVICE = 4, 1  # their scvs, as in the config


def limit(windows: np.ndarray) -> np.ndarray:
    load = 1 - 1e-6
    unscaled = windows * (ARRIVALS + SERVICE) / (1 - load) ** 2
    return SERVICE + (ARRIVALS - SERVICE) * arrival_weight(load, ARRIVALS, SERVICE, unscaled)


def main() -> None:
    study = Study(__doc__)
    result = study.run("departures_collapse")
    figure, axes = plt.subplots(figsize=(7, 4.6), layout="constrained")
    smooth = np.geomspace(0.007, 14, 200)
    axes.semilogx(smooth, limit(smooth), color="0.2", label="Whitt and You's limit")
    print("   rho  largest distance from the limit")
    for i, load in enumerate(result["rho"].values):
        own = result.sel(rho=load)
        windows = own["window"].values
        draw_estimates(axes, windows * 1.04 ** (i - 1.5), own, INDEX, i, f"ρ = {load:g}")
        print(f"{load:6g} {np.abs(own[INDEX].values - limit(windows)).max():8.2f}")
    for name, level in (("arrivals", ARRIVALS), ("service", SERVICE)):
        axes.axhline(level, color="0.6", linewidth=0.8, zorder=0)
        axes.annotate(f"scv of the {name}", (0.1, level + 0.04), size="small", color="0.3")
    axes.set(
        xlabel="window × (1 − ρ)² / (ca² + cs²)", ylabel="index of dispersion of the departures"
    )
    axes.set_ylim(0.8, 4.4)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc=(0.62, 0.15))
    study.save(figure, "departures_collapse")


if __name__ == "__main__":
    main()
