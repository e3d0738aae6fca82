"""Balancing reduces the asymptotic variance of outputs (BRAVO), in M/M/1/K and G/G/1/K.

In light traffic the departures are as variable as the arrivals, and in overload as the service.
At a load of 1 they are more regular than either: by about a third, if the room is large.
"""

import matplotlib.pyplot as plt
import numpy as np
from _study import Study, draw_estimates

import mcq

LIMIT = "departure_dispersion_limit"


def model(rho: float, scv: float) -> mcq.Queue:
    law = {"dist": "gamma", "scv": scv}
    return mcq.Queue(arrival={**law, "rate": rho}, service={**law, "mean": 1}, capacity=20)


def main() -> None:
    study = Study(__doc__)
    result = study.run("departures_bravo")
    figure, axes = plt.subplots(figsize=(7, 4.6), layout="constrained")
    loads = np.geomspace(0.5, 2, 121)
    print("  scv  limit at load 1  over the scv")
    for i, scv in enumerate(result["scv"].values.tolist()):
        own = result.sel(scv=scv)
        exact = mcq.theory(model, {"rho": loads, "scv": [scv]}, metrics=[LIMIT])["exact"]
        axes.plot(loads, exact, color=mcq.plot.COLOURS[i], linewidth=1)
        name = "M/M/1/20" if scv == 1 else f"G/G/1/20, scv {scv:g}"
        draw_estimates(axes, own["rho"].values, own, LIMIT, i, name)
        balanced = own[LIMIT].sel(rho=1).item()
        print(f"{scv:5g} {balanced:16.3f} {balanced / scv:13.2f}")
    axes.plot([], [], color="0.3", linewidth=1, label="exact")
    axes.set(
        xscale="log", xlabel="load ρ", ylabel="limit of the departures' index of dispersion", ylim=0
    )
    axes.set_xticks([0.5, 0.7, 1, 1.4, 2], ["0.5", "0.7", "1", "1.4", "2"])
    axes.set_xticks([], minor=True)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside upper center", ncols=4, fontsize="small")
    study.save(figure, "departures_bravo")


if __name__ == "__main__":
    main()
