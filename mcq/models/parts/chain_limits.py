"""What the models with an exact chain share: its limits, and its laws as theory."""

from collections.abc import Iterator, Sequence

import numpy as np

from mcq.metrics import DEFAULT_LEVELS
from mcq.models.base import Theory, exact
from mcq.schema.settings import Settings

MAX_TRANSIENT_WORK = 2 * 10**8  # states times events: about a second
MAX_TRANSIENT_STATES = 500_000
_OVERHEAD = 1000  # an event costs as much as so many more states


def unaffordable(states: int, rate: float, times: Sequence[float]) -> str | None:
    """A note, if the law in time of a chain whose events come at `rate` would take too long."""
    events = rate * times[-1] + 32 * len(times)
    if states <= MAX_TRANSIENT_STATES and (states + _OVERHEAD) * events <= MAX_TRANSIENT_WORK:
        return None
    return (
        f"the exact transient law is skipped beyond {MAX_TRANSIENT_STATES:,} states, or "
        f"{MAX_TRANSIENT_WORK:.0e} states × events"
    )


def fitted(pmf: np.ndarray, levels: int) -> np.ndarray:
    """With the last axis cut, or padded with zeros; a law that is NaN stays so."""
    beyond = np.repeat(0 * pmf[..., :1], max(levels - pmf.shape[-1], 0), axis=-1)
    return np.concatenate([pmf[..., :levels], beyond], axis=-1)


def transient_numbers(laws: np.ndarray, settings: Settings) -> Iterator[Theory]:
    """From the law of the number present, shaped (..., times, levels)."""
    yield exact("number", laws @ np.arange(laws.shape[-1]), "transient Markov chain")
    levels = settings.levels or DEFAULT_LEVELS
    yield exact("number_pmf", fitted(laws, levels), "transient Markov chain")
