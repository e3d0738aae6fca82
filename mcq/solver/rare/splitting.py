"""Splitting: runs weighted lanes until they have forgotten their start, and then until precise."""

import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mcq.engine.driver import Program
from mcq.engine.numbers import Numbers
from mcq.engine.population import Ensemble, Gathered, Population, Tallied
from mcq.engine.protocol import StepGauge
from mcq.engine.random import GAMMA, mix
from mcq.engine.tiles import Machine
from mcq.solver.rare.answer import FLOOR, Answer, Goal, from_groups
from mcq.stats.gauges import LevelHistogram
from mcq.stats.metric import Metric

SPLITTING = "splitting"
GROUPS, _GROUPS_TOGETHER = 32, 8
_USUAL_LANES, _FEWEST_LANES = 2048, 128  # in a group
_LANE_STEPS = 1 << 17
_OUT_OF_REACH = 4  # times what is left of the budget: not worth the attempt
_MOST_BYTES, _BYTES_A_LANE = 256 << 20, 64  # of all lanes; and of each, beside its state
_SPARSE_ERROR = 0.1  # the relative error of the first stretch from which more lanes beat more steps
_DEEPEST = -math.log(FLOOR) + 6
_SPARE_DEPTH = 5  # beyond the smallest value sought
_SORTING_COST = 8  # in steps
_FEWEST_STEPS = 32
# What the estimate must rest on, counted as equal contributions.
_FEWEST_GROUPS, _FEWEST_HITS = GROUPS / 2, 400


class Task(NamedTuple):
    """One row of some metrics. `wanted` marks, for each, the entries that must become precise."""

    program: Program
    numbers: Numbers
    state_bytes: int
    rows: int
    row: int
    mixture: np.ndarray
    metrics: Mapping[str, Metric]
    wanted: Mapping[str, np.ndarray]
    required: frozenset[str]  # the others only get what these leave, and are never waited for long
    scales: Mapping[str, float]  # by metric: its size if nothing were rare
    relaxation: float  # in steps
    splits: bool = True  # False for plain simulation


def weighable(gauge: Any) -> StepGauge | Tallied | None:
    """The gauge in the form that weighted lanes can sum."""
    if isinstance(gauge, LevelHistogram):
        return Tallied(gauge.name, gauge.weight, gauge.levels)
    return gauge if isinstance(gauge, StepGauge) else None


def split(task: Task, goal: Goal, machine: Machine) -> dict[str, Answer]:
    with jax.default_device(machine.devices[0]), ThreadPoolExecutor(machine.threads) as threads:
        sizes = _sizes(task, goal)
        run = _Run(task, goal, machine, threads, sizes[0])
        for size in sizes[1:]:
            if not run.is_sparse() or run.work * size / run.size > goal.budget / 2:
                break
            goal = goal._replace(budget=goal.budget - run.work, key=mix(goal.key))
            run = _Run(task, goal, machine, threads, size)
        return run.answers()


def _sizes(task: Task, goal: Goal) -> list[int]:
    """The lanes in a group: at first, and then if each step up is so rare that few lanes make it."""
    fitting = _MOST_BYTES / GROUPS / (task.state_bytes + _BYTES_A_LANE)
    affordable = goal.budget / GROUPS / _SORTING_COST / (32 * task.relaxation)
    # A slow system crosses its levels in many small steps, and needs fewer lanes for each.
    useful = min(max(_LANE_STEPS / task.relaxation, _USUAL_LANES / 4), _USUAL_LANES)
    first = 1 << int(math.log2(max(min(fitting, affordable, useful), _FEWEST_LANES)))
    return [first, *(first * more for more in (4, 16) if first * more <= fitting and task.splits)]


class _Run:
    """Making one takes it through its warm-up."""

    def __init__(
        self, task: Task, goal: Goal, machine: Machine, threads: ThreadPoolExecutor, size: int
    ) -> None:
        self._task, self._goal, self._machine, self._threads = task, goal, machine, threads
        self._gauges = tuple(
            dict.fromkeys(g for metric in task.metrics.values() for g in metric.gauges)
        )
        gauges = tuple(filter(None, map(weighable, self._gauges)))
        ensemble = Ensemble(task.program, gauges, task.rows, _GROUPS_TOGETHER, size)
        keys = mix(goal.key + np.arange(1, GROUPS + 1, dtype=np.uint64) * GAMMA)
        self._populations = [
            Population(ensemble, task.numbers, own, task.row, task.mixture)
            for own in keys.reshape(-1, _GROUPS_TOGETHER)
        ]
        self.size, self.work, self._depth = size, 0.0, _DEEPEST * task.splits
        self._settled = self._settle()

    def is_sparse(self) -> bool:
        values, errors = self._flat(self._estimates(self._settled[1]))
        return bool((errors > _SPARSE_ERROR * values)[values > FLOOR].any())

    def answers(self) -> dict[str, Answer]:
        steps, gathered, problem = self._settled
        found = self._estimates(gathered)
        while not problem and (need := self._need(found, gathered)) > 1:
            more = int(steps * min(max(1.2 * need - 1, 0.25), 7, self._steps_left() / steps))
            hopeless = (
                self.work > self._goal.budget / 8
                and need * steps > _OUT_OF_REACH * self._steps_left()
            )
            if more < steps / 8 or hopeless:
                break
            gathered = jax.tree.map(np.add, gathered, self._run(more, tune=False))
            steps, found = steps + more, self._estimates(gathered)
        return {
            name: answer._replace(problem=problem or self._doubt(name, answer, gathered))
            for name, answer in found.items()
        }

    def _settle(self) -> tuple[int, Gathered, str]:
        """Run ever longer stretches until two agree. The last is the first to be measured.

        A far level is reached late, so that its own estimate is the surest sign of a steady state.
        """
        steps = int(min(max(2 * self._task.relaxation, _FEWEST_STEPS), self._steps_left() / 4 + 1))
        self._run(steps, tune=True)
        last, top, agreed = None, -math.inf, False
        while True:
            gathered = self._run(steps, tune=not agreed)
            if agreed:
                return steps, gathered, ""
            values, errors = self._flat(self._estimates(gathered))
            before, top = top, float(np.mean([own.top for own in self._populations]))
            seen = values > FLOOR / 10
            if seen.all() and self._task.splits:
                self._depth = min(_SPARE_DEPTH - math.log(min(values.min(), 1e-3)), _DEEPEST)
            if last is not None:
                change = np.abs(values - last[0]) / np.maximum(np.hypot(errors, last[1]), 1e-300)
                steady = (change < 4) & (last[0] > 0) & (values < 3 * last[0])
                climbing = top > before + 0.03 * abs(before) and not seen.all()
                agreed = bool(steady[seen].all()) and not climbing
            last, steps = (values, errors), steps if agreed else steps * 3 // 2
            if steps > self._steps_left():
                return (
                    steps,
                    gathered,
                    "did not settle within the `budget` of its splitting run; raise that",
                )

    def _run(self, steps: int, tune: bool) -> Gathered:
        run = partial(
            Population.run, steps=steps, depth=self._depth, tune=tune, check=self._machine.check
        )
        parts = list(self._threads.map(run, self._populations))
        self.work += steps * self._step_cost()
        return jax.tree.map(lambda *groups: np.concatenate(groups, -1), *parts)

    def _step_cost(self) -> float:
        sorting = _SORTING_COST / self._populations[0].interval * self._task.splits
        return GROUPS * self.size * (1 + self._task.state_bytes / 64 + sorting)

    def _steps_left(self) -> float:
        return max(self._goal.budget - self.work, 0) / self._step_cost()

    def _influences(self, metric: Metric, gathered: Gathered) -> tuple[np.ndarray, np.ndarray]:
        sums = {g: own[..., None, :] for g, own in zip(self._gauges, gathered.sums, strict=True)}
        with np.errstate(all="ignore"):
            value, deviations = metric.linearise(sums, {})
        return np.nan_to_num(value).ravel(), np.nan_to_num(deviations).reshape(-1, GROUPS)

    def _estimates(self, gathered: Gathered) -> dict[str, Answer]:
        name = SPLITTING if self._task.splits else "plain"
        return {
            n: from_groups(*self._influences(m, gathered), name)
            for n, m in self._task.metrics.items()
        }

    def _flat(self, found: Mapping[str, Answer]) -> tuple[np.ndarray, np.ndarray]:
        """The wanted values and their errors, as probabilities."""
        rows = [
            np.array([answer.value, answer.se])[:, self._task.wanted[name]]
            / self._task.scales[name]
            for name, answer in found.items()
        ]
        values, errors = np.hstack(rows)
        return values, errors

    def _effective(self, name: str, answer: Answer, gathered: Gathered) -> tuple[float, float]:
        """How many equal groups, and how many equal hits, would give the unevenness that was seen."""
        sought = self._task.wanted[name] & (answer.value >= FLOOR)
        if not sought.any():
            return math.inf, math.inf
        place = self._gauges.index(self._task.metrics[name].gauges[0])
        sums, squares = (own[place].reshape(-1, GROUPS)[: len(sought)][sought] for own in gathered)
        total = sums.sum(1) ** 2
        return float((total / (sums * sums).sum(1)).min()), float((total / squares.sum(1)).min())

    def _need(self, found: Mapping[str, Answer], gathered: Gathered) -> float:
        needs = [0.0]
        for name, answer in found.items():
            if name in self._task.required or self.work < self._goal.budget / 32:
                groups, hits = self._effective(name, answer, gathered)
                needs += [
                    answer.shortfall(self._goal)[self._task.wanted[name]].max(),
                    _FEWEST_HITS / hits,
                ]
                needs.append(2 * (groups < _FEWEST_GROUPS))
        return max(needs)

    def _doubt(self, name: str, answer: Answer, gathered: Gathered) -> str:
        groups, hits = self._effective(name, answer, gathered)
        if groups >= _FEWEST_GROUPS and hits >= _FEWEST_HITS / 2:
            return ""
        return (
            f"has uneven weights: it rests on about {hits:.0f} equal events in {groups:.0f} of "
            f"{GROUPS} groups, so it may be far too low; raise `budget`"
        )
