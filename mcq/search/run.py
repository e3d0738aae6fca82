"""Runs the searches at all points of a grid side by side, and gathers their answers."""

import json
import math
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcq.data.provenance import data_attrs
from mcq.engine.random import digest
from mcq.errors import InputError, McqWarning
from mcq.results import dataset, parts, store
from mcq.results.answers import OUT_OF_RANGE, UNDECIDED, with_answers
from mcq.results.lock import locked
from mcq.schema.grid import Grid
from mcq.search.bracket import Outcome, Search, Trial, Verdict
from mcq.search.problem import Problem
from mcq.search.trials import Size, evidence, judge, rare_bound, rare_size, settings_for, size_of
from mcq.solver.rows import NOT_CONVERGED, OK, Rows
from mcq.sweep import runner
from mcq.sweep.definition import Definition
from mcq.sweep.progress import Notice, Progress, duration

_LINE_SECONDS = 5  # between reports on a grid of searches
_SOUGHT = {1: "lowest", -1: "highest"}
Say = Callable[[str], None]


class _Silent(Progress):
    def announce(self, notices: Iterable[Notice]) -> None:
        """What is wrong with a trial matters only if the answer rests on it."""


class _Done(NamedTuple):
    point: int
    row: Rows
    outcome: Outcome


def answer(
    problem: Problem, output: Path | None, force: bool, device: str, say: Say = lambda line: None
) -> xr.Dataset:
    """The Dataset of `mcq.find`. `say` is given lines of progress."""
    with ExitStack() as stack:
        result = None
        if output is not None:
            stack.enter_context(locked(output))
            result = None if force else _stored(output, problem)
        if result is None:
            result = _Searches(problem, device, say).run()
            if output is not None:
                store.write(result, output)
                parts.remove_all(output)
    runner.warn_of_notes(result)
    return result


def _stored(output: Path, problem: Problem) -> xr.Dataset | None:
    """The answer, if the file holds that to this very question."""
    if not output.exists() and not any(parts.read_all(output)):
        return None
    try:
        stored = store.load(output)
        if json.loads(stored.attrs["definition"]) == json.loads(problem.to_json()):
            return stored
    except store.NotAResult:
        pass
    raise InputError(
        "holds something other than the answer to this question. Choose another output, or "
        "replace this one with --force (force=True in Python).",
        str(output),
    )


class _Searches:
    def __init__(self, problem: Problem, device: str, say: Say) -> None:
        self.problem, self.device, self.say = problem, device, say
        self.vary = problem.question.vary
        self.searches = [Search(*ends, problem.question.precision) for ends in problem.ranges]
        self.rows: list[dict[float, Rows]] = [{} for _ in self.searches]  # each value's last run
        self.trials = np.zeros(len(self.searches), np.int64)
        self.device_used = device

    def run(self) -> xr.Dataset:
        began = said = time.monotonic()
        steps = [search.trials() for search in self.searches]
        waiting = {index: next(own) for index, own in enumerate(steps)}
        turn = 0
        while waiting:
            for index, row, outcome in self._round(dict(waiting), turn):
                value = waiting.pop(index).value
                self.rows[index][value] = row
                self.trials[index] += 1
                if len(steps) == 1:
                    self.say(self._report(index, value, outcome.verdict.value) + ".")
                try:
                    waiting[index] = steps[index].send(outcome)
                except StopIteration:
                    continue
            turn += 1
            if len(steps) > 1 and waiting and time.monotonic() - said > _LINE_SECONDS:
                answered = f"{len(steps) - len(waiting):,} of {len(steps):,} points"
                self.say(f"After {self.trials.sum():,} trials, {answered} are answered.")
                said = time.monotonic()
        seconds = time.monotonic() - began
        self.say(f"Made {self.trials.sum():,} trials on {self.device_used} in {duration(seconds)}.")
        return self._dataset(seconds)

    def _round(self, trials: Mapping[int, Trial], turn: int) -> Iterator[_Done]:
        """Each point's next trial. Fresh streams keep it independent of what led to it."""
        problem = self.problem
        seed = digest(f"{problem.settings.seed} trial {turn}") >> 1
        alike: dict[Size, list[int]] = defaultdict(list)
        for index, trial in trials.items():
            alike[self._size(index, trial)].append(index)
        for size, members in alike.items():
            rows = self._simulate([(i, trials[i].value) for i in members], size, seed)
            for place, index in enumerate(members):
                row = replace(rows.take(np.array([place])), index=np.array([index]))
                names = problem.names(index, trials[index].value)
                yield _Done(index, row, judge(row, size, problem.requirements, names))

    def _size(self, index: int, trial: Trial) -> Size:
        problem = self.problem
        point, budget = problem.prepared(index, trial.value), problem.question.budget
        if not problem.settings.transient and point.model.instability():
            return Size()  # nothing will be simulated
        if bound := rare_bound(point, problem.requirements, problem.names(index, trial.value)):
            return rare_size(bound, trial.effort, budget)
        return size_of(point, trial.effort, budget)

    def _simulate(self, places: list[tuple[int, float]], size: Size, seed: int) -> Rows:
        definition = Definition(
            lambda trial: self.problem.model(*places[trial]),
            Grid({"trial": tuple(range(len(places)))}),
            settings_for(self.problem.settings, size, seed),
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", McqWarning)
            result = runner.run(definition, device=self.device, progress=_Silent())
        self.device_used = result.attrs["device"]
        return dataset.to_rows(result.drop_vars(["model", "fingerprint"]))

    def _report(self, index: int, value: float, verdict: str) -> str:
        shown = evidence(self.rows[index][value], self.problem.requirements)
        place = f"{self.vary} = {value if isinstance(value, int) else format(value, '.6g')}"
        return " ".join(filter(None, [place, verdict, f"({shown})"]))

    def _conclusion(self, index: int) -> tuple[str, str]:
        """A point's status and note."""
        search, rows = self.searches[index], self.rows[index]
        found = search.bracket()
        notes = [
            rows[v].columns["note"][0] for v in (found.meeting, found.failing) if v is not None
        ]
        if not found.trusted:
            reason = next(filter(None, notes), "it forgets its start too slowly for the `budget`")
            return NOT_CONVERGED, f"the answer rests on a run that has not converged: {reason}"
        if found.resolved:
            return OK, notes[0]
        if found.nearest_end is not None:
            verdict = Verdict.FAILS if found.meeting is None else Verdict.MEETS
            both = " and ".join(self._report(index, end, "") for end in (search.low, search.high))
            return OUT_OF_RANGE, f"each end {verdict.value}, {both}; widen `low` and `high`"
        low, high = search.boundary_range()
        what = "which" if search.whole else f"to {search.precision:.2g} which"
        return UNDECIDED, (
            f"the runs cannot tell {what} {self.vary} from {low:.6g} to {high:.6g} is the last "
            "to meet the target; raise `budget` in [find]"
        )

    def _dataset(self, seconds: float) -> xr.Dataset:
        problem, found = self.problem, []
        answers: dict[str, list[Any]] = defaultdict(list)
        for index, search in enumerate(self.searches):
            value = search.bracket().meeting
            status, note = self._conclusion(index)
            row = problem.blank_row(index) if value is None else self.rows[index][value]
            row.columns["status"][0], row.columns["note"][0] = status, note
            found.append(row)
            numbers = (math.nan if value is None else value, *search.boundary_range())
            for end, number in zip(("", "_low", "_high"), numbers, strict=True):
                answers[self.vary + end].append(float(number))
        attrs = dataset.provenance(problem.to_json(), self.device_used)
        attrs.update(data_attrs(problem.model(i, s.low) for i, s in enumerate(self.searches)))
        result = dataset.build(found, problem.grid, {**attrs, "seconds": seconds})
        result = with_answers(result, problem.grid, {**answers, "trials": self.trials.tolist()})
        directions = {search.direction() for search in self.searches} - {0}
        sought = _SOUGHT[directions.pop()] if len(directions) == 1 else "last"
        result[self.vary].attrs["sought"] = sought
        return result
