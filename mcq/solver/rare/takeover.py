"""Decides which values of a measured point need a rare-event estimator, and puts its answers in."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcq.engine.random import digest, replication_keys
from mcq.engine.tiles import Machine
from mcq.models.base import RareEvents
from mcq.solver.rare.answer import BELOW_FLOOR, FLOOR, Answer, Goal
from mcq.solver.rare.splitting import split
from mcq.solver.rare.tasks import Splittable, check_excursions
from mcq.solver.rare.walks import Tails, walk_of
from mcq.solver.rows import NOT_CONVERGED, Rows
from mcq.solver.structure import Point, is_random
from mcq.stats.hitting import HITTING, Hitting

DEFAULT_BUDGET = 1 << 34  # about a minute
_PLAIN_WORK = 1 << 29  # steps; what plain simulation can do within that, it keeps
_RARE = 1e-3
_RARE_WAIT = 0.02  # in mean steps
_USUAL_PRECISION = 0.05  # of `hitting_probability`, if the run states none


class _Replacement(NamedTuple):
    metric: str
    entries: np.ndarray  # places in the point's flattened values
    answer: Answer  # for those


class Takeover:
    """The rare-event estimates of one point, given row `i` of its first plain `rows`.

    `work` is what that plain run has cost.
    """

    def __init__(self, point: Point, rows: Rows, i: int, work: float, machine: Machine) -> None:
        self._point, self._machine = point, machine
        self._metrics, self._settings = (
            point.structure.metrics,
            (settings := point.structure.settings),
        )
        salt = 0 if settings.common_random_numbers else point.fingerprint
        key = replication_keys(settings.seed, [salt ^ digest("rare events")], 1)[0]
        precision = settings.precision or _USUAL_PRECISION
        self._goal = Goal(
            precision, settings.tolerance or 0, settings.budget or DEFAULT_BUDGET, key
        )
        self._replacements: list[_Replacement] = []
        self._notes: list[str] = []
        self._refusals: dict[str, str] = {}
        if HITTING in self._metrics:
            self._excursions()
        if (
            settings.precision is not None
            and settings.variance_reduction
            and is_random(point.structure)
        ):
            wanted = {name: self._out_of_reach(name, rows, i, work) for name in self._metrics}
            self._steady_state({name: mask for name, mask in wanted.items() if mask.any()})

    def taken(self, metric: str) -> np.ndarray:
        """The places in the metric's flattened values that no longer rest on the plain run."""
        return np.concatenate(
            [[], *(own.entries for own in self._replacements if own.metric == metric)]
        ).astype(int)

    def put(self, rows: Rows, i: int) -> None:
        for name, entries, answer in self._replacements:
            found = dict(zip(("", "_se", "_low", "_high"), answer, strict=False))
            found.update(_direct=answer.value, _se_direct=answer.se)
            for suffix in found.keys() & {
                n.removeprefix(name) for n in rows.columns if n.startswith(name)
            }:
                rows.columns[name + suffix][i : i + 1].flat[entries] = found[suffix]
            if (kept := rows.columns.get(f"{name}_replications")) is not None:
                kept[i][np.unravel_index(entries, kept[i].shape[:-1]) if kept.ndim > 2 else ...] = (
                    np.nan
                )
        for name in dict.fromkeys(own.metric for own in self._replacements):
            names = [own.answer.estimator for own in self._replacements if own.metric == name]
            if len(self.taken(name)) < np.size(rows.columns[name][i]):
                names += rows.columns[f"{name}_estimator"][i].split("; ")
            rows.columns[f"{name}_estimator"][i] = "; ".join(sorted(set(names)))

    def add_notes(self, rows: Rows, i: int) -> None:
        """Once the plain run has done what it can."""
        for note in dict.fromkeys(self._notes):
            rows.add_note(i, note, NOT_CONVERGED)
        for name, reason in self._refusals.items():
            if name not in (self._settings.metrics or ()):
                continue
            value, high = (rows.columns[name + end][i] for end in ("", "_high"))
            if np.any((value == 0) & (high > self._goal.tolerance)) or rows.columns["note"][i]:
                rows.add_note(
                    i, f"{name} is too rare for plain simulation, and {reason}", NOT_CONVERGED
                )

    def _out_of_reach(self, name: str, rows: Rows, i: int, work: float) -> np.ndarray:
        metric = self._metrics[name]
        value, low, high = (
            np.asarray(rows.columns[name + end][i]) for end in ("", "_low", "_high")
        )
        if name == "wait_quantile":
            rare = np.broadcast_to(
                1 - np.array(metric.axes["quantile"]) <= _RARE * (1 + 1e-9), value.shape
            )
            return rare & (np.isnan(value) | ~(high - low <= self._goal.precision * value))
        if name == "wait":
            rare = value < _RARE_WAIT * self._point.model.step_time()
        elif metric.rare and "level" in metric.axes:
            rare = (value < _RARE) & (np.arange(value.shape[-1]) > value.argmax(-1)[..., None])
        else:
            rare = metric.rare & (value < _RARE)
        allowed = np.maximum(self._goal.precision * value, self._goal.tolerance)
        with np.errstate(all="ignore"):
            need = (np.maximum(high - value, value - low) / allowed) ** 2
        beyond = np.asarray(rare & ~(need * work <= _PLAIN_WORK))
        if "level" in metric.axes:  # a plain run never goes on for these, so the nearer come along
            return beyond.any(-1, keepdims=True) & rare & ~(need <= 1)
        return beyond

    def _steady_state(self, wanted: dict[str, np.ndarray]) -> None:
        hints = self._point.model.rare_events() if wanted else RareEvents()
        for name, possible in (hints.possible or {}).items():
            if name in wanted:
                by_row = wanted[name].reshape(len(possible), -1) & possible[:, None]
                wanted[name] = by_row.reshape(wanted[name].shape)
        wanted = {name: mask for name, mask in wanted.items() if mask.any()}
        names = sorted(wanted.keys() & {"wait_tail", "wait_quantile"})
        laws = hints.walk if names else None
        if walk := laws and walk_of(*laws):
            for name in names:
                tails = Tails(walk, self._goal, self._machine.check)
                self._walk(name, np.flatnonzero(wanted.pop(name)), tails)
        elif laws:
            reason = (
                "these laws have neither a twist nor, with Poisson arrivals, a known heavy tail"
            )
            self._refusals.update(dict.fromkeys(names, f"{reason}; set a `tolerance`"))
        if not wanted:
            return
        kernel = Splittable(self._point.model, self._settings, excursions=False)
        metrics = {name: metric for name, metric in kernel.metrics().items() if name in wanted}
        if metrics and (heavy := kernel.heavy_input()):
            reason = f"splitting is not to be trusted under the heavy tail of `{heavy}`; set a `tolerance`"
            self._refusals.update({name: reason for name in metrics if not name.endswith("_pmf")})
            return
        by_row = {
            name: wanted[name].reshape(len(wanted[name]) if self._metrics[name].dims else 1, -1)
            for name in metrics
        }
        for row, count, own in _rows_in_need(by_row):
            task = kernel.task(row, count, {name: metrics[name] for name in own}, own)
            for name, answer in split(task, self._goal, self._machine).items():
                self._keep(name, answer, own[name], row * len(own[name]))

    def _walk(self, name: str, entries: np.ndarray, tails: Tails) -> None:
        (coordinates,) = self._metrics[name].axes.values()
        values = np.array(coordinates)[entries]
        if name == "wait_tail":
            parts = [(entries, tails.at(values))]
        else:
            parts = [(entries[[k]], tails.quantile(value)) for k, value in enumerate(values)]
        for own, answer in parts:
            self._accept(name, own, answer, is_chance=name == "wait_tail")

    def _excursions(self) -> None:
        kernel, metric = (
            Splittable(self._point.model, self._settings, excursions=True),
            self._metrics[HITTING],
        )
        assert isinstance(metric, Hitting)
        check_excursions(self._point.model, self._settings)
        if heavy := kernel.heavy_input():
            kernel = Splittable(
                self._point.model,
                self._settings.model_copy(update={"variance_reduction": False}),
                True,
            )
        wanted = np.ones(len(metric.reach), bool)
        task = kernel.task(0, 0, {HITTING: replace(metric, measured=True)}, {HITTING: wanted})
        goal = (
            self._goal
            if task.splits or self._settings.budget
            else self._goal._replace(budget=4 * _PLAIN_WORK)
        )
        answer = split(task, goal, self._machine)[HITTING]
        if not task.splits and (answer.problem or not answer.value.all()):
            why = f"the heavy tail of `{heavy}`" if heavy else "`variance_reduction = false`"
            self._notes.append(
                f"{HITTING} is too rare for plain simulation, and {why} rules splitting out"
            )
            high = np.where(
                answer.value > 0, answer.high, answer.high[answer.value > 0].min(initial=1)
            )
            self._replacements.append(
                _Replacement(HITTING, np.flatnonzero(wanted), answer._replace(high=high))
            )
            return
        self._keep(HITTING, answer, wanted, 0)

    def _keep(self, name: str, answer: Answer, wanted: np.ndarray, first: int) -> None:
        own = answer._replace(**{key: getattr(answer, key)[wanted] for key in Answer._fields[:4]})
        if not (name.endswith("_pmf") and own.problem):  # far levels are a bonus
            self._accept(name, first + np.flatnonzero(wanted), own, is_chance=True)

    def _accept(self, name: str, entries: np.ndarray, answer: Answer, is_chance: bool) -> None:
        promised, named = not name.endswith("_pmf"), name in (self._settings.metrics or ())
        if answer.problem:
            self._notes.append(f"{name} {answer.problem}")
        elif promised and (answer.shortfall(self._goal) > 1).any():
            self._notes.append(
                f"precision {self._goal.precision:g} was not reached on {name} by {answer.estimator} "
                f"within the budget of {self._goal.budget:.2g} steps; raise `budget`, or ask for less"
            )
        elif (
            promised
            and named
            and is_chance
            and (answer.value < FLOOR).any()
            and self._goal.tolerance < FLOOR
        ):
            self._notes.append(
                f"{name} {BELOW_FLOOR}; set a `tolerance` of that or more to accept it"
            )
        if is_chance and answer.problem:
            answer = answer._replace(
                high=np.where(answer.value > 0, answer.high, self._metrics[name].bounds[1])
            )
        self._replacements.append(
            _Replacement(name, entries, answer.bounded() if is_chance else answer)
        )


def _rows_in_need(
    by_row: dict[str, np.ndarray],
) -> Iterator[tuple[int, int, dict[str, np.ndarray]]]:
    """Each row, with the number of rows and the entries of each metric that it needs."""
    for count in sorted({len(masks) for masks in by_row.values()}):
        for row in range(count):
            if own := {
                name: masks[row]
                for name, masks in by_row.items()
                if len(masks) == count and masks[row].any()
            }:
                yield row, count, own
