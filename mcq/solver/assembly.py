"""Puts a model's kernel together with its processes and, where a run needs one, a clock."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mcq.arrivals import Trace
from mcq.distributions.process import Process
from mcq.engine.inputs import Bits, Input, OneOf, laws_of
from mcq.engine.processes import QUANTILES, START_TIMES, START_WORD, Driven, Feed, Wiring, prefixed
from mcq.engine.protocol import Kernel
from mcq.errors import InputError
from mcq.models.base import Model, Setup
from mcq.models.parts.clock import period_of
from mcq.stats.timing import Clocked

MAX_PROCESSES = 64  # in one model; each is compiled by itself
_TIMES_IN_A_PERIOD = np.linspace(0, 1, 4097)


class Assembly(NamedTuple):
    """What the engine runs for a model."""

    kernel: Kernel
    inputs: Mapping[str, Input]
    params: Mapping[str, Any]


def assemble(model: Model, setup: Setup) -> Assembly:
    kernel, params = model.kernel(setup), dict(model.params(setup))
    inputs = dict(model.transient_inputs() if setup.transient else model.inputs())
    if setup.timed:
        if (timing := model.timing()) is None:
            raise InputError(
                f"`{getattr(model, 'kind', type(model).__name__)}` does not follow customers in "
                "time, so it takes neither `horizon` nor `by_time`; use `times` for its state.",
                "run",
            )
        kernel = Clocked(kernel, timing.all_clocks)
    feeds = []
    for feed, wiring in _wirings(model, stationary=not setup.transient):
        feeds.append(feed)
        inputs.update(prefixed(wiring.inputs, feed.prefix))
        params.update(prefixed(wiring.params, feed.prefix))
    if not setup.transient and (period := period_of(model)):
        params[START_TIMES] = _typical_times(model, period)
    if feeds or START_TIMES in params:
        kernel = Driven(kernel, tuple(feeds))
        # From time zero, traces alone leave nothing to chance.
        if not (setup.transient and all(isinstance(own, Trace) for own in model.processes())):
            inputs[START_WORD] = Bits(wide=True)
    return Assembly(kernel, inputs, params)


def all_inputs(model: Model) -> Mapping[str, Input]:
    """The model's own inputs, and those that its processes draw from."""
    found = dict(model.inputs())
    for feed, wiring in _wirings(model, stationary=True):
        found.update(prefixed(wiring.inputs, feed.prefix))
    return found


def _wirings(model: Model, stationary: bool) -> Iterator[tuple[Feed, Wiring]]:
    processes = model.processes()
    if len(processes) > MAX_PROCESSES:
        raise InputError(
            f"has {len(processes)} processes, over the limit of {MAX_PROCESSES}; use laws for the rest.",
            "model",
        )
    for name, wanted in model.inputs().items() if processes else ():
        for row, law in enumerate(laws_of(wanted)):
            if not (isinstance(law, Process) and law.is_process):
                continue
            if isinstance(law, Trace):
                wiring = law.wiring(stationary, skip=int(_has_a_row_to_spare(law, processes)))
            else:
                wiring = law.wiring(stationary)
            has_rows = isinstance(wanted, list | tuple | OneOf)
            yield Feed(name, row if has_rows else None, wiring.generator), wiring


def _has_a_row_to_spare(trace: Trace, processes: list[Process]) -> bool:
    """Timestamps give one gap fewer than their file has rows: the first row has no gap before it."""
    return trace.file is not None and any(
        isinstance(other, Trace) and other.file == trace.file and other.rows == trace.rows - 1
        for other in processes
    )


def _typical_times(model: Model, period: float) -> np.ndarray:
    """Quantiles of the time within the period at which a typical customer arrives.

    Replications start there. Were all to start at one time, each would also end near one time,
    and the hours between would be overrepresented in all of them alike.
    """
    times = period * _TIMES_IN_A_PERIOD
    repeating = [own for own in model.processes() if own.period]
    arrivals = laws_of(model.inputs().get("arrival", ()))
    steady_rate = sum(1 / law.mean for law in arrivals if law not in repeating)
    counts = sum(own.expected(times) for own in repeating) + (steady_rate + 1e-9 / period) * times
    return np.interp(QUANTILES, counts / counts[-1], times)
