"""Apostolopoulos: his Tables 1 to 4, then his approximation's error up to 100 queues."""

import warnings
from typing import Any

import matplotlib.pyplot as plt
import xarray as xr
from _study import Study
from matplotlib.figure import Figure

import mcq
from mcq.io.terminal import Table
from mcq.models.case import table

OURS = ("exact", "approx", "simulated", "± 95%")


def two_queues(rule: str, p: float) -> mcq.Model:
    access: Any = (0.1, 0.1) if rule == "0.1" else rule
    return mcq.Contention(queues=2, capacity=3, arrival_probability=p, access=access)


def select(result: xr.Dataset, row: dict[str, str]) -> xr.Dataset:
    return result.sel(rule=row["access"], p=float(row["arrival_probability"]))


def ours(point: xr.Dataset, metric: str) -> list[str]:
    exact, approx, value, high = (point[metric + end] for end in ("_exact", "_approx", "", "_high"))
    return [*(f"{float(x):#.7g}" for x in (exact, approx, value)), f"{float(high - value):.1e}"]


def levels(result: xr.Dataset) -> str:
    rows = [
        [*row.values(), *ours(select(result, row).sel(level=int(row["level"])), "number_pmf")]
        for row in table("contention", "contention_levels")
    ]
    return Table(
        ("access", "λ", "length", "printed exact", "printed approx", *OURS),
        rows,
        keys=3,
        attached=[6, 7, 8],
    ).text()


def measures(result: xr.Dataset, queues: str, rules: tuple[str, ...], other: str) -> str:
    def system(row: dict[str, str]) -> tuple[str, ...]:
        return row["queues"], row["access"], row["arrival_probability"]

    checks = {system(row): row for row in table("contention", "contention_checks")}
    rows = [
        [
            *system(row)[1:],
            row["metric"],
            checks[system(row)][row["metric"]] or "illegible",
            row["printed_approx"],
            *ours(select(result, row), row["metric"]),
        ]
        for row in table("contention", "contention")
        if row["queues"] == queues and row["access"] in rules
    ]
    return Table(
        ("access", "λ", "metric", f"printed {other}", "printed approx", *OURS),
        rows,
        keys=3,
        attached=[6, 7, 8],
    ).text()


def errors(result: xr.Dataset) -> Figure:
    """Against the exact chain where it is small enough, and else the simulation's 95% interval."""
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for rule, ax in zip(result["rule"].values, axes, strict=True):
        for i, queues in enumerate(result["queues"].values):
            line = result.sel(rule=rule, queues=queues)
            exact = line["response_exact"]
            error = 100 * (line["response_approx"] / exact.fillna(line["response"]) - 1)
            half = 100 * (line["response_high"] / line["response"] - 1) * exact.isnull()
            beside = line["offered"] + 0.007 * (i - 1.5)  # so that no bar hides another
            ax.errorbar(beside, error, half, marker="o", ms=3, label=f"{queues} queues")
        ax.axhline(0, color="grey", linewidth=0.5)
        ax.set(xlabel="jobs offered per slot", title=f"{rule} access, capacity 3")
    axes[0].set_ylabel("error of the approximate mean response, %")
    figure.legend(
        *axes[0].get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=4
    )
    return figure


def main() -> None:
    study = Study(__doc__)
    grid = {"rule": ["fair", "0.1"], "p": [0.05, 0.5]}
    metrics = ["throughput", "number", "active", "response", "number_pmf"]
    two = study.sweep("contention_two_queues", two_queues, grid, metrics=metrics, seed=1)
    ten = study.run("contention_ten_queues")
    print("Table 1", levels(two), sep="\n")
    print("\nTable 2", measures(two, "2", ("fair", "0.1"), "exact"), sep="\n")
    print("\nTable 3", measures(ten, "10", ("aloha",), "simulation"), sep="\n")
    print("\nTable 4", measures(ten, "10", ("fair",), "simulation"), sep="\n")
    study.save(mcq.plot.figure(ten, "response", x="p"), "contention_ten_queues")
    # The exact chain is too large for the most queues; the simulation stands in for it.
    warnings.filterwarnings("ignore", ".*(exact chain|more like this)", mcq.McqWarning)
    result = study.run("contention_error")
    study.save(errors(result.where(result["status"] == "ok")), "contention_error")


if __name__ == "__main__":
    main()
