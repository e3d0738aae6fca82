"""Hur's synchronous server: the content of its buffers grows, where Hur finds a constant.

Shows the horizons and capacities at which that constant is close, and redraws figures 3 to 5.
"""

import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from _study import Study
from matplotlib.axes import Axes
from scipy.integrate import cumulative_trapezoid

from mcq.analytic import queues, synchronous

CLOSE = 0.1
CAPACITIES = np.arange(1, 41)

study = Study(__doc__)
plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False})
warnings.filterwarnings("ignore", ".*exact transient law is skipped")  # at the late times
growth = study.run("synchronous_growth").sel(queue=0)
finite = study.run("synchronous_finite").sel(queue=0)
substitute = study.run("synchronous_substitute")


def points(
    ax: Axes, result: xr.Dataset, name: str, shift: float = 0, scale: float = 1, **style: Any
) -> None:
    """A metric over its one dim, with its intervals."""
    value, half_width = result[name], result[f"{name}_high"] - result[name]
    x = value[value.dims[0]]
    ax.errorbar(x, (value + shift) / scale, half_width / scale, **{"fmt": "o", "ms": 3, **style})


def span(times: np.ndarray, ratios: np.ndarray) -> str:
    """The times between which a rising ratio is close to 1."""
    low, high = np.exp(np.interp([1 - CLOSE, 1 + CLOSE], ratios, np.log(times)))
    return f"{low:.0f} to {high:.0f}"


def against_the_constant() -> None:
    figure, (content, in_time, by_room) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    times, rows = growth["time"].values, []
    for i, rho in enumerate(growth["rho"].values):
        run, constant, colour = growth.sel(rho=rho), synchronous.hur(rho, 1).number, f"C{i}"
        points(content, run, "number", color=colour, label=f"ρ = {rho:g}, simulated")
        content.plot(times, run["number_exact"], color=colour)
        content.plot(times, np.sqrt(rho * times / np.pi), ":", color=colour)
        content.axhline(constant, ls="--", color=colour)
        points(in_time, run, "number", scale=constant, color=colour)
        in_time.plot(times, run["number_exact"] / constant, color=colour)
        ratios = np.array([synchronous.finite([rho] * 2, 1, int(k)).number[0] for k in CAPACITIES])
        ratios /= constant
        by_room.plot(CAPACITIES, ratios, color=colour)
        points(by_room, finite.sel(rho=rho), "number", scale=constant, color=colour)
        known = run["number_exact"].dropna("time")
        early, contents = known["time"].values, known.values
        averages = cumulative_trapezoid([0, *contents], [0, *early]) / early
        rooms = CAPACITIES[abs(ratios - 1) <= CLOSE]
        rows.append(
            {
                "load": rho,
                "Hur": round(constant, 2),
                "content at time": span(early, contents / constant),
                "average up to time": span(early, averages / constant),
                "steady state at capacity": f"{rooms.min()} to {rooms.max()}",
            }
        )
    for style, label in (("-", "exact"), (":", "√(λt/π)"), ("--", "Hur")):
        content.plot([], [], style, color="grey", label=label)
    figure.legend(*content.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    content.set(xscale="log", yscale="log", xlabel="time", ylabel="mean content of a buffer")
    content.set_title("Unbounded buffers, from empty")
    in_time.set(xscale="log", xlim=(0.8, 1000), xlabel="time", title="Horizons")
    by_room.set(xlabel="capacity", title="Capacities, in the steady state")
    for ax in (in_time, by_room):
        ax.axhspan(1 - CLOSE, 1 + CLOSE, color="0.9", label=f"within {CLOSE:.0%}")
        ax.set(ylim=(0, 2), ylabel="mean content / Hur's constant")
        ax.legend(loc="lower right")
    study.save(figure, "synchronous_growth")
    print(f"Where Hur's mean content is within {CLOSE:.0%} (service rate 1):")
    print(pd.DataFrame(rows).to_string(index=False))


def thesis_figures() -> None:
    figure, (law, number, wait) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    loads, levels = np.linspace(0.04, 0.93, 200), finite["level"].values
    for solve, style, label in (
        (synchronous.hur, "k--", "Hur"),
        (queues.mm1, "k:", "M/M/1"),
    ):
        pmf = solve(0.5, 1).number_pmf
        assert pmf is not None
        law.plot(levels, pmf(len(levels)), style, label=label)
        number.plot(loads, [solve(rho, 1).number for rho in loads], style)
        wait.plot(loads, [solve(rho, 1).wait for rho in loads], style)
    marks: dict[str, Any] = {"color": "k", "mfc": "w", "ms": 4}
    points(law, substitute.sel(rho=0.5), "number_pmf", label="its substitute, simulated", **marks)
    points(number, substitute, "number", **marks)
    points(wait, substitute, "response", shift=-1, **marks)  # eq. 28 takes off the real service
    for i, room in enumerate(finite["room"].values):
        run = finite.sel(room=room)
        for ax, part, name in (
            (law, run.sel(rho=0.5, level=slice(room)), "number_pmf"),
            (number, run, "number"),
            (wait, run, "wait"),
        ):
            points(ax, part, name, color=f"C{i}", label=f"capacity {room}: simulated, and exact")
            exact = part[f"{name}_exact"]
            ax.plot(exact[exact.dims[0]], exact, color=f"C{i}", lw=1)
    law.set(
        xlabel="n",
        xticks=levels[::3],
        ylabel="p(n)",
        title="Figure 3: law of the content at ρ = 0.5",
    )
    number.set(xlabel="ρ", ylabel="E[n]", ylim=(0, 22), title="Figure 4: mean content")
    wait.set(xlabel="ρ", ylabel="μ E[w]", ylim=(0, 70), title="Figure 5: mean wait")
    figure.legend(*law.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    study.save(figure, "synchronous_thesis")


against_the_constant()
thesis_figures()
