"""Redraws the manual's figures, and writes docs/gallery.md. Names as arguments redraw only those.

The sweeps are kept in results/gallery, so that a second run only draws.
"""

import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from PIL import Image

ROOT = Path(__file__).parents[2]
DOCS, WORK = ROOT / "docs", ROOT / "results" / "gallery"
_WIDEST = 1100  # pixels
_COLOURS = 256  # a palette image takes a third of the bytes
_INTRODUCTION = """\
# Gallery

Each figure links to the config or study that drew it. `make gallery` redraws them all.

<!-- Written by docs/scripts/gallery.py. -->"""


class Entry(NamedTuple):
    """`source` is a config, drawn with the `options` of `mcq plot`, or a study that draws `name`."""

    name: str
    title: str
    source: str
    options: str = ""
    command: str = "run"

    @property
    def path(self) -> Path:
        return DOCS / ("" if self.name == "demo" else "gallery") / f"{self.name}.png"

    def commands(self, folder: Path) -> list[list[str]]:
        if self.source.endswith(".py"):
            return [["python", self.source, "--out", folder.as_posix()]]
        source = Path(self.source)
        stem = source.parent.name if source.stem == "starter" else source.stem
        result, figure = ((folder / name).as_posix() for name in (f"{stem}.nc", f"{self.name}.png"))
        return [
            ["mcq", self.command, self.source, "-o", result],
            ["mcq", "plot", result, *shlex.split(self.options), "-o", figure],
        ]


SECTIONS = {
    "From a config": [
        Entry("demo", "Simulation over the exact curves", "configs/demo.toml"),
        Entry("queue", "The first sweep of the tutorial", "mcq/models/queue/starter.toml"),
        Entry("formula", "Your own formula", "configs/check_formula.toml", "--at ca2=4"),
        Entry("heatmap", "A heat map with contours", "configs/check_formula.toml"),
        Entry(
            "formula_error", "A formula's error", "configs/check_formula.toml", "--error kingman"
        ),
        Entry(
            "agents", "The answers of a search", "configs/staffing_by_demand.toml", command="find"
        ),
        Entry(
            "staffing_day",
            "A day, by the half hour",
            "configs/staffing_day.toml",
            "--time-unit min",
        ),
        Entry("buffer", "Loss against buffer size", "configs/buffer.toml"),
        Entry("replay", "A log, replayed and resampled", "configs/replay.toml", "--time-unit s"),
        Entry("departures_scaled", "Departures, by window", "configs/departures_scaled.toml"),
        Entry("tandem", "Stations in a line", "mcq/models/tandem/starter.toml"),
    ],
    "From a study": [
        Entry("call_centre", "A day at a call centre", "sweeps/call_centre.py"),
        Entry("departures_burke", "Burke's theorem", "sweeps/departures_burke.py"),
        Entry(
            "departures_crossover", "Departures in heavy traffic", "sweeps/departures_crossover.py"
        ),
        Entry("departures_collapse", "Heavy traffic on one curve", "sweeps/departures_collapse.py"),
        Entry("departures_bravo", "Balance makes departures regular", "sweeps/departures_bravo.py"),
        Entry("departures_line", "Bursts through a line", "sweeps/departures_line.py"),
        Entry("departures_trace", "Replayed, resampled and fitted", "sweeps/departures_trace.py"),
        Entry("rare_loss", "Losses down to 1e-15", "sweeps/rare_loss.py"),
        Entry("polling_error", "An approximation for polling", "sweeps/polling.py"),
        Entry("rendezvous_table2", "Rendezvous stations in series", "sweeps/rendezvous_table2.py"),
        Entry("round_robin", "Round robin, by job size", "sweeps/round_robin.py"),
        Entry("synchronous_growth", "Buffers without a steady state", "sweeps/synchronous.py"),
    ],
}


def draw(entry: Entry) -> None:
    for program, *arguments in entry.commands(WORK):
        module = ["-m", "mcq"] * (program == "mcq")
        force = ["--force"] * (arguments[0] == "plot")
        line = [sys.executable, *module, *arguments, *force]
        subprocess.run(line, cwd=ROOT, check=True, stdout=subprocess.DEVNULL)
    image = Image.open(WORK / f"{entry.name}.png").convert("RGB")
    image.thumbnail((_WIDEST, _WIDEST * 2 // 3), Image.Resampling.LANCZOS)
    small = image.quantize(_COLOURS, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE)
    small.save(entry.path, optimize=True)


def page() -> str:
    parts = [_INTRODUCTION]
    for heading, entries in SECTIONS.items():
        parts.append(f"## {heading}")
        for entry in entries:
            image = f"![{entry.title}]({entry.path.relative_to(DOCS).as_posix()})"
            commands = "\n".join(map(shlex.join, entry.commands(Path())))
            parts += [
                f"### {entry.title}",
                f"[{image}](../{entry.source})",
                f"```sh\n{commands}\n```",
            ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    WORK.mkdir(parents=True, exist_ok=True)
    for entry in (entry for entries in SECTIONS.values() for entry in entries):
        if entry.name in sys.argv[1:] or not sys.argv[1:]:
            draw(entry)
            print(f"{entry.path.relative_to(ROOT)}: {entry.path.stat().st_size >> 10} KiB")
    (DOCS / "gallery.md").write_text(page(), encoding="utf-8")
