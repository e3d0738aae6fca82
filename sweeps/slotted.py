"""The discrete-time queue: its two chains, and which of them gives the throughput."""

import matplotlib.pyplot as plt
import xarray as xr
from _study import Study

import mcq
from mcq.io.tables import aligned


def throughputs(result: xr.Dataset, capacity: int) -> str:
    """An arrival meets the number at an edge: the chance of a full centre is the wrong one."""
    header = (
        "p",
        "exact",
        "simulated",
        "centre - edge",
        "p (1 - full edge)",
        "p (1 - full centre)",
    )
    rows = []
    for p in result["p"].values:
        point = result.sel(p=p, capacity=capacity, level=capacity)
        values = (
            point["throughput_exact"],
            point["throughput"],
            point["number"] - point["number_edge"],
            p * (1 - point["number_edge_pmf"]),
            p * (1 - point["number_pmf"]),
        )
        rows.append([f"{p:.1f}", *(f"{float(value):.4f}" for value in values)])
    return f"Throughput with capacity {capacity}\n{aligned(header, rows)}"


def main() -> None:
    study = Study(__doc__)
    result = study.run("slotted")
    print(throughputs(result, 3))
    figure, axes = plt.subplots(2, 2, figsize=(9, 8.5), layout="constrained")
    for metric, ax in zip(("number", "number_edge", "throughput", "loss"), axes.flat, strict=True):
        mcq.plot.curves(result, metric, x="p", log=False, ax=ax)
    study.save(figure, "slotted")


if __name__ == "__main__":
    main()
