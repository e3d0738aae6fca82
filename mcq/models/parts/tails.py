"""Which means and variances a heavy-tailed service law makes infinite."""

from collections.abc import Iterable

from mcq.models.base import Infinite

NO_MEAN = "a Pareto law of shape 1 or less has no mean; raise the shape"
_MEAN_DELAYS = ("wait", "response", "number")
SQUARED_GAPS = (
    "departure_scv",
    "departure_autocorrelation",
    "departure_dispersion_intervals",
    "departure_dispersion_limit",
)


def queueing_tails(
    wanted: Iterable[str], input_index: float, wait_index: float
) -> dict[str, Infinite]:
    """`input_index` is the lowest tail index of the inputs, `wait_index` that of the wait.

    With one server and unbounded room, the wait's index is the service law's less one, and a
    time average of waits has a finite variance only if the wait has a third moment.
    """
    found: dict[str, Infinite] = {}
    for name in wanted:
        if name in _MEAN_DELAYS and wait_index <= 3:
            found[name] = "mean" if wait_index <= 1 else "variance"
        elif name in SQUARED_GAPS and input_index <= 4:
            found[name] = "mean" if input_index <= 2 else "variance"
        elif input_index <= 2:
            found[name] = "variance"
    return found
