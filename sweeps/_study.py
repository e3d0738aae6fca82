"""What the studies share: where their configs are, and where their output goes."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib as mpl
import xarray as xr
from matplotlib.axes import Axes

import mcq

CONFIGS = Path(__file__).resolve().parent.parent / "configs"


class Study:
    """Reads the command line. A study that is run again reuses its stored sweeps."""

    def __init__(self, about: str | None) -> None:
        parser = argparse.ArgumentParser(description=about)
        parser.add_argument(
            "--out", type=Path, default=Path("results"), help="folder for the output"
        )
        parser.add_argument("--force", action="store_true", help="compute stored sweeps again")
        options = parser.parse_args()
        self.folder, self._force = options.out, options.force
        self.folder.mkdir(parents=True, exist_ok=True)
        mpl.use("Agg")
        mpl.rcParams["axes.prop_cycle"] = mpl.rcsetup.cycler(color=mcq.plot.COLOURS)

    def run(self, config: str) -> xr.Dataset:
        """The sweep in configs/<config>.toml."""
        return mcq.run_config(CONFIGS / f"{config}.toml", **self._options(config))

    def sweep(self, name: str, model: Any, grid: Any, **settings: Any) -> xr.Dataset:
        return mcq.run_sweep(model, grid, **self._options(name), **settings)

    def save(self, drawing: Any, name: str) -> None:
        """Write a figure, replacing the one from an earlier run of the study."""
        mcq.plot.save(drawing, self.folder / f"{name}.png", force=True)
        print(f"Figure: {self.folder / name}.png")

    def _options(self, name: str) -> dict[str, Any]:
        return {"output": self.folder / f"{name}.nc", "force": self._force, "progress": True}


def draw_estimates(
    axes: Axes,
    x: Any,
    result: xr.Dataset,
    metric: str,
    series: int,
    label: str | None,
    joined: bool = False,
) -> None:
    """A metric's values with their 95% intervals, in the colour and mark of the `series`."""
    value, low, high = (result[metric + end].values for end in ("", "_low", "_high"))
    style = "osD^v"[series % 5] + "-" * joined
    colour = mcq.plot.COLOURS[series]
    axes.errorbar(
        x,
        value,
        [value - low, high - value],
        fmt=style,
        color=colour,
        markersize=4,
        linewidth=1,
        label=label,
    )
