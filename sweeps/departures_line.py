"""Bursty arrivals through a line of equal stations.

The first does nearly all the smoothing, and none reaches the longest windows. Whitt and You's
approximation lets each station smooth anew, and so overrates the later ones.
"""

import json

import matplotlib.pyplot as plt
import numpy as np
from _study import Study, draw_estimates

import mcq
from mcq.arrivals import MMPP, dispersion

INDEX = "departure_dispersion_counts"


def main() -> None:
    study = Study(__doc__)
    result = study.run("departures_line")
    table = json.loads(result.attrs["definition"])["model"]
    arrivals = MMPP(**{key: value for key, value in table["arrival"].items() if key != "dist"})
    line = mcq.Tandem(arrival=arrivals, stations=table["stations"])
    smooth = np.geomspace(1, 10_000, 60)
    theory = mcq.theory(line, metrics=[INDEX], windows=smooth, window_scale=1)
    figure, axes = plt.subplots(figsize=(7, 4.6), layout="constrained")
    axes.semilogx(smooth, dispersion(arrivals, smooth), color="0.2", label="arrivals")
    for i in result["station"].values.tolist():
        own = theory[theory["station"] == i]
        axes.plot(smooth, own["exact"], color=mcq.plot.COLOURS[i], linewidth=1)
        axes.plot(smooth, own["approx"], "--", color=mcq.plot.COLOURS[i], linewidth=1)
        draw_estimates(
            axes, result["window"].values, result.sel(station=i), INDEX, i, f"after station {i}"
        )
    axes.plot([], [], color="0.5", linewidth=1, label="exact")
    axes.plot([], [], "--", color="0.5", linewidth=1, label="Whitt and You's approximation")
    axes.set(xlabel="window (mean gaps)", ylabel="index of dispersion for counts", ylim=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize="small", loc="upper left")
    print(mcq.summary(result.sel(window=[10, 100, 1000])))
    study.save(figure, "departures_line")


if __name__ == "__main__":
    main()
