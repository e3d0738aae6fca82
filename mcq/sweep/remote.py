"""A machine whose tiles run on a cluster's workers, for points too long to be one task."""

import math
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

import jax
import numpy as np

from mcq.engine.driver import Advanced
from mcq.engine.lanes import Leg, Report, regrouped
from mcq.engine.protocol import BLOCK
from mcq.engine.tiles import Machine
from mcq.sweep import worker
from mcq.sweep.executor import TICK_SECONDS

Submit = Callable[[Callable[..., Any], bytes], Future[Any]]  # a job of `worker`, and its argument


class RemoteMachine(Machine):
    """The client keeps the lanes between legs. Set `threads` and `wide` to suit the workers."""

    shortest_leg = 1 << 28  # a task costs the scheduler milliseconds

    def __init__(self, submit: Submit) -> None:
        super().__init__("cpu", 1)
        self._submit = submit

    def run(self, leg: Leg, report: Report) -> Advanced:
        """Cut a leg into a task for each of the workers' threads, if it has so many tiles."""
        whole = leg if leg.shape.copies > 1 else leg.flat()
        rows = len(whole.lanes.keys)
        in_tile = leg.shape.copies if leg.shape.copies > 1 else leg.shape.lanes
        in_task = in_tile * math.ceil(rows / in_tile / self.threads)
        parts = [whole.take(at) for at in np.split(np.arange(rows), range(in_task, rows, in_task))]
        tasks = [self._submit(worker.run_leg, worker.packed(part)) for part in parts]
        found = []
        for part, task in zip(parts, tasks, strict=True):
            found.append(self._result(task))
            report(float((part.own_bounds[-1] - part.own_bounds[0]).sum()) * BLOCK)
        joined = jax.tree.map(lambda *leaves: np.concatenate(leaves, -2), *found)
        return regrouped(joined, leg.lanes.keys.shape)

    def _result(self, task: Future[Any]) -> Any:
        while not wait([task], TICK_SECONDS).done:
            self.check()
        return task.result()
