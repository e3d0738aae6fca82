"""How long a model takes to forget its start, once the memory of its inputs is allowed for."""

import math

from mcq.arrivals import Trace
from mcq.models.base import Model

# A warm-up is at least four relaxation times. It need only cover a period, or a trace, once.
_RELAXATIONS_IN_A_CYCLE = 4
_MOST_SCV = 200  # the most that a station's own relaxation time allows for


def relaxation_of(model: Model) -> float | None:
    """In the model's units; None leaves it to the data.

    The model's own figure takes its inputs for independent. In heavy traffic it grows in
    proportion to their dispersion, and a process's own memory comes on top.
    """
    own, processes = model.relaxation(), model.processes()
    units_per_time = model.pace() / model.step_time()
    repeating = max(model.periods(), default=0) * units_per_time / _RELAXATIONS_IN_A_CYCLE
    if not processes and not repeating:
        return own
    stretch, memory = 1.0, repeating
    for process in processes:
        if process.dispersion < math.inf:
            allowed_for = min(process.squared_cv, _MOST_SCV)
            stretch = max(stretch, (1 + process.dispersion) / (1 + allowed_for))
        memory = max(memory, process.memory * max(process.mean * units_per_time, 1))
    found = (own or 1) * stretch + memory
    traces = [process for process in processes if isinstance(process, Trace)]
    if traces and len(traces) == len(processes) and not repeating:
        rows = max(trace.rows * max(trace.mean * units_per_time, 1) for trace in traces)
        found = min(found, (own or 1) + rows / _RELAXATIONS_IN_A_CYCLE)
    return found


def forgets(model: Model) -> bool:
    """False if a replication stays correlated with its start for ever, as in a cycle."""
    return not any(model.periods()) and all(process.forgets for process in model.processes())
