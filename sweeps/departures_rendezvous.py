"""The departures of a rendezvous server approach a Poisson process as the load approaches 1."""

import matplotlib.pyplot as plt
import pandas as pd
from _study import Study

import mcq
from mcq.results.table import results_table

DISTANCE = "departure_poisson_distance"


def main() -> None:
    study = Study(__doc__)
    results = [study.run(f"departures_rendezvous{end}") for end in ("", "_heavy")]
    rows = pd.concat([mcq.compare(result, [DISTANCE, "departure_scv"]) for result in results])
    rows = rows.sort_values(["metric", "alpha", "rho"])
    print(results_table(rows))

    figure, (shape, *axes) = plt.subplots(1, 3, figsize=(13, 5), layout="constrained")
    alpha = results[0]["alpha"].max().item()
    mcq.plot.interdeparture(results[0].sel(alpha=alpha, rho=[0.5, 0.7, 0.9]), ax=shape)
    shape.set_title(f"α = {alpha}")
    panels = {DISTANCE: "distance from a Poisson process", "departure_scv": "scv of the gaps"}
    for ax, (metric, label) in zip(axes, panels.items(), strict=True):
        for alpha, own in rows[rows["metric"] == metric].groupby("alpha"):
            slack, value = 1 - own["rho"], own["simulated"]
            spans = [value - own["low"], own["high"] - value]
            points = ax.errorbar(slack, value, spans, fmt="o", ms=4, label=f"α = {alpha}")
            ax.plot(slack, own["exact"], color=points[0].get_color(), linewidth=1)
        ax.set(xscale="log", xlabel="1 − ρ", ylabel=label, title="lines: exact")
        ax.invert_xaxis()
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_yscale("log")
    axes[1].axhline(1, color="black", linestyle=":", label="Poisson process")
    for ax in axes:
        ax.legend(frameon=False)
    study.save(figure, "departures_rendezvous")


if __name__ == "__main__":
    main()
