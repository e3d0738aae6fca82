"""Oohara, Takahashi and Takenaka: their Table 1, then their approximation's error over load and K."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from _study import Study
from matplotlib.figure import Figure

import mcq
from mcq.io.tables import aligned
from mcq.models.case import table

QUEUES = ("queue 0 (K-limited)", "queue 1 (1-limited)")


def table_1(result: xr.Dataset) -> str:
    header = ("λ1", "queue", "printed analysis", "approx", "printed simulation", "simulated")
    rows = []
    for row in table("polling", "polling_wait"):
        point = result.sel(lambda1=float(row["lambda1"]), queue=int(row["queue"]))
        wait, high, approximation = (float(point[f"wait{end}"]) for end in ("", "_high", "_approx"))
        printed = [float(row[f"printed_{key}"]) for key in ("approx", "simulation", "half_width")]
        rows.append(
            [
                f"{float(row['lambda1']):.2f}",
                row["queue"],
                f"{printed[0]:.2f}",
                f"{approximation:.4f}",
                f"{printed[1]:.2f} ± {printed[2]:.2f}",
                f"{wait:.4f} ± {high - wait:.4f}",
            ]
        )
    return aligned(header, rows, ())


def error_map(result: xr.Dataset) -> Figure:
    """A cell a point. An error that the simulation's interval does not resolve is in brackets."""
    result = result.transpose("queue", "K", "rho")
    error = (100 * (result["wait_approx"] / result["wait"] - 1)).values
    resolved = (abs(result["wait_approx"] - result["wait"]) > 2 * result["wait_se"]).values
    most = abs(error).max()
    figure, axes = plt.subplots(1, 2, figsize=(11, 4.2), sharey=True, layout="constrained")
    for queue, ax in enumerate(axes):
        image = ax.imshow(
            error[queue], cmap="RdBu_r", vmin=-most, vmax=most, origin="lower", aspect="auto"
        )
        for (row, column), value in np.ndenumerate(error[queue]):
            text = f"{value:+.1f}" if resolved[queue, row, column] else f"({value:+.1f})"
            colour = "white" if abs(value) > 0.6 * most else "black"
            ax.text(column, row, text, ha="center", va="center", color=colour, fontsize="small")
        ax.set_xticks(range(result.sizes["rho"]), result["rho"].values)
        ax.set(xlabel="load", title=QUEUES[queue])
    axes[0].set_yticks(range(result.sizes["K"]), result["K"].values)
    axes[0].set_ylabel("K")
    figure.colorbar(image, ax=axes, label="error of the approximate mean wait, %")
    figure.supxlabel("In brackets: within two standard errors of zero", fontsize="small")
    return figure


def main() -> None:
    study = Study(__doc__)
    result = study.run("polling_table1")
    print(table_1(result))
    study.save(mcq.plot.curves(result, "wait", x="lambda1", log=True), "polling_table1")
    study.save(error_map(study.run("polling_error")), "polling_error")


if __name__ == "__main__":
    main()
