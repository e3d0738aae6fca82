"""G/G/1 departures in heavy traffic: from the service process to the arrival process.

The window at which the index of dispersion is halfway between the two grows like (1 - rho)**-2.
"""

import json

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from _study import Study
from scipy.interpolate import PchipInterpolator

import mcq

INDEX = "departure_dispersion_intervals"


def crossover(index: xr.DataArray, level: float) -> np.ndarray:
    """At each load, the last window at which the curve passes `level`."""
    logs = np.log(index["window"].values)
    curves = (PchipInterpolator(logs, row) for row in index.transpose("rho", "window").values)
    return np.exp([curve.solve(level, extrapolate=False)[-1] for curve in curves])


def main() -> None:
    study = Study(__doc__)
    result = study.run("departures_crossover")
    model = json.loads(result.attrs["definition"])["model"]
    ends = {"services": 1 / model["service"]["k"], "arrivals": model["arrival"]["scv"]}
    halfway, slack = sum(ends.values()) / 2, 1 - result["rho"].values
    found, late, early, limit = (
        crossover(result[INDEX + end], halfway) for end in ("", "_low", "_high", "_approx")
    )
    print("   rho  crossover  95% interval  heavy-traffic limit  crossover (1 - rho)^2")
    for row in zip(1 - slack, found, early, late, limit, found * slack**2, strict=True):
        print("{:6.4g} {:10.0f} {:6.0f} {:6.0f} {:20.0f} {:22.2f}".format(*row))
    slope = np.polyfit(np.log(slack[-3:]), np.log(found[-3:]), 1)[0]
    print(f"Over the three highest loads, the crossover moves like (1 - rho)^{slope:.2f}.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5.4), layout="constrained")
    mcq.plot.dispersion(result, ax=left, log=False)
    for name, level in ends.items():
        left.axhline(level, color="0.6", linewidth=0.8, zorder=0)
        left.annotate(
            f"scv of the {name}",
            (2**7 if level > 1 else 2**15, level + 0.03),
            va="bottom",
            size="small",
        )
    right.errorbar(1 / slack, found, [found - early, late - found], fmt="o", label="simulated, 95%")
    right.loglog(1 / slack, limit, "--", color="0.3", label="heavy-traffic limit: ρ / (1 − ρ)²")
    right.set_xticks(1 / slack, [f"{1 / gap:.0f}" for gap in slack])
    right.set_xticks([], minor=True)
    right.set(xlabel="1 / (1 − ρ)", ylabel="window at the crossover")
    right.spines[["top", "right"]].set_visible(False)
    right.legend(frameon=False)
    study.save(figure, "departures_crossover")


if __name__ == "__main__":
    main()
