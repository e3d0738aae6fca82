"""The metrics of a departure process."""

from mcq.settings import Settings
from mcq.stats.metric import Metric, scv


def departure_metrics(
    settings: Settings, gap: str, departed: str, dims: tuple[str, ...] = ()
) -> dict[str, Metric]:
    """For a kernel that reports departures in time order, at most one a step (and row).

    `departed` is true when the step settles a departure, or the Python constant 1 if every step
    does. `gap` is then the time since the departure before, and is otherwise zero.
    """
    about = "scv of the times between departures"
    return {"departure_scv": scv(gap, departed, about=about, dims=dims)}
