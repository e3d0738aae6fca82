"""Prepares a model's kernel for splitting, or says why it cannot be."""

from collections.abc import Mapping
from functools import partial

import jax
import numpy as np

from mcq.distributions import Distribution
from mcq.distributions.twisting import is_heavy
from mcq.engine.driver import Program, Shape
from mcq.engine.inputs import laws_of
from mcq.engine.numbers import Numbers
from mcq.engine.population import LEVEL
from mcq.errors import InputError
from mcq.models.base import Model, Setup
from mcq.models.parts.clock import periods_of
from mcq.schema.settings import Settings
from mcq.solver.assembly import assemble
from mcq.solver.memory import relaxation_of
from mcq.solver.rare.splitting import Task, weighable
from mcq.solver.structure import numbers_of
from mcq.stats.hitting import HITTING, Excursions, Hitting
from mcq.stats.metric import Metric

_PROBE = Shape(lanes=2, fuse=False)
_UNKNOWN_RELAXATION = 100


class Splittable:
    """A model's kernel, or its stand-in's. `levels` is 0 if it observes none, else their rows."""

    def __init__(self, model: Model, settings: Settings, excursions: bool) -> None:
        self._model, self._settings, self._hints = model, settings, model.rare_events()
        self._runs = runs = self._hints.stand_in or model
        self.levels = 0
        if not self._hints.splits or any(periods_of(model)):
            return
        self._prepare(Setup((LEVEL,)))
        if excursions and self.levels:
            first = (1, *[0] * (self._hints.queues - 1)) if runs.takes_initial else None
            self._prepare(Setup((LEVEL,), initial=first), max(settings.reach or ()))

    def _prepare(self, setup: Setup, top: int | None = None) -> None:
        assembly = assemble(self._runs, setup)
        layout, numbers = numbers_of(self._runs, setup, assembly)
        kernel = (
            assembly.kernel
            if top is None
            else Excursions(assembly.kernel, top, int(bool(setup.initial)))
        )
        self._program, self._numbers = Program(kernel, layout), Numbers.stack([numbers], "float64")
        with jax.enable_x64(True):
            given = self._numbers.for_lanes(np.zeros(2, int)), jax.ShapeDtypeStruct((2,), np.uint64)
            seen = jax.eval_shape(partial(self._program.observations, _PROBE), *given)
            state = jax.eval_shape(partial(self._program.start, _PROBE), *given).state
        self.levels = seen[LEVEL].size // 2 if LEVEL in seen else 0
        self._state_bytes = (
            sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state)) // 2
        )

    def metrics(self) -> dict[str, Metric]:
        """Those that weighted lanes can measure."""
        found = self._runs.metrics(self._settings) if self.levels else {}
        return {name: own for name, own in found.items() if all(map(weighable, own.gauges))}

    def heavy_input(self) -> str | None:
        """An input by which a high level is reached in one jump, which no splitting can foresee."""
        for name, wanted in self._runs.inputs().items():
            laws = (law for law in laws_of(wanted) if isinstance(law, Distribution))
            if not name.startswith("arrival") and any(map(is_heavy, laws)):
                return name.rstrip("0123456789")
        return None

    def task(
        self, row: int, rows: int, metrics: Mapping[str, Metric], wanted: Mapping[str, np.ndarray]
    ) -> Task:
        """For one `row` of metrics that have so many `rows`."""
        mixture = np.eye(self.levels)[row] if self.levels == rows else np.ones(self.levels)
        if self._hints.mixtures is not None and HITTING not in metrics:
            mixture = self._hints.mixtures[row]
        steps_a_unit = 1 / self._model.pace() if self._runs is self._model else self.levels + 1
        relaxation = (relaxation_of(self._model) or _UNKNOWN_RELAXATION) * steps_a_unit
        if isinstance(hitting := metrics.get(HITTING), Hitting):
            relaxation = min(relaxation, max(hitting.reach) ** 2 / 8)
        return Task(
            self._program,
            self._numbers,
            max(self._state_bytes, 1),
            rows,
            row,
            mixture,
            metrics,
            wanted,
            frozenset(name for name in metrics if not name.endswith("_pmf")),
            {name: self._model.step_time() if name == "wait" else 1.0 for name in metrics},
            relaxation,
            self._settings.variance_reduction,
        )


def check_excursions(model: Model, settings: Settings) -> None:
    if not Splittable(model, settings, excursions=False).levels:
        raise InputError(
            "this model has no level to follow, and so no `hitting_probability`; remove `reach`, "
            "or use plain first-come, first-served stations with inputs that do not repeat.",
            "run.reach",
        )
