"""Splits a model into its structure, which is compiled, and its numbers, which are not."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mcq.engine import inputs
from mcq.engine.driver import RAW, Program, Shape
from mcq.engine.numbers import Numbers, signature
from mcq.engine.protocol import BLOCK, SEGMENTS, BlockGauge, PointNumbers, Scales, StepGauge
from mcq.engine.random import digest
from mcq.errors import InputError
from mcq.models.base import Model, Setup
from mcq.models.parts.clock import parts_of
from mcq.schema.settings import Settings
from mcq.solver.assembly import Assembly, assemble
from mcq.solver.memory import relaxation_of
from mcq.solver.moments import moment_gauges, wild_inputs
from mcq.stats.departures import LIMIT, DispersionLimit
from mcq.stats.gauges import Total, total
from mcq.stats.hitting import HITTING, hitting_metric
from mcq.stats.metric import Metric, Ratio
from mcq.stats.timed import timed
from mcq.stats.timed_gauges import Parts, ending_gauges

STEPS, COUNT, OVERFLOW, CONTROL = total(), total("count"), total("overflow"), total("control")
_RELAXATIONS_IN_A_LONG_WINDOW, _UNKNOWN_RELAXATION = 3, 1000
_PROBE = Shape(lanes=2, fuse=False)


@dataclass(frozen=True, eq=False)
class Structure:
    program: Program
    settings: Settings  # with `levels` filled in
    metrics: Mapping[str, Metric]  # those asked for
    offered: tuple[str, ...]
    monitors: tuple[Ratio, ...]
    controls: tuple[Total, ...]
    wild_inputs: tuple[str, ...]  # those whose drawn moments are summed; see solver.moments
    shapes: Mapping[Any, tuple[int, ...]]  # of each gauge's total, without the lanes
    state_bytes: int  # per lane: what every step touches
    lane_bytes: int  # per lane: everything
    parts: Parts | None = None  # with `horizon` or `by_time`


@dataclass(frozen=True, slots=True)
class Point:
    model: Model
    fingerprint: int
    structure: Structure
    numbers: PointNumbers
    tables: Hashable
    room: int
    cost: float  # of a step
    fineness: int = 0  # how often the bins of its quantiles have been halved


class Structures:
    """Prepares points for one run, and finds each distinct structure once."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.known: dict[Any, Structure] = {}

    def point(
        self, model: Model, room: int = 1, fineness: int = 0, settings: Settings | None = None
    ) -> Point:
        """`settings` are the point's own, where they differ from the run's."""
        settings = settings or self._settings
        setup = make_setup(model, settings, room)
        assembly = assemble(model, setup)
        layout, numbers = numbers_of(model, setup, assembly)
        forms, tables = signature(numbers)
        pmf = setup.metrics is None or any("pmf" in name for name in setup.metrics)
        levels = settings.levels or (model.levels() if pmf else None)
        sizes = _Sizes(
            wild_inputs(assembly.inputs, settings),
            fineness,
            parts_of(model, settings) if setup.timed else None,
            _long_window(model) if LIMIT in (setup.metrics or ()) else 0,
        )
        key = (
            type(model),
            assembly.kernel,
            layout,
            forms,
            levels,
            setup.metrics,
            sizes,
            settings.window_scale,
        )
        if key not in self.known:
            own = settings.model_copy(update={"levels": levels})
            self.known[key] = _structure(
                model, Program(assembly.kernel, layout), numbers, own, setup, sizes
            )
        fingerprint = digest(model.model_dump_json())
        cost = model.step_cost(setup) + len(model.processes())
        cost += sizes.parts.count / 2 if sizes.parts else 0
        return Point(model, fingerprint, self.known[key], numbers, tables, room, cost, fineness)


class _Sizes(NamedTuple):
    """What shapes a point's gauges, beside its model's kernel and the settings."""

    wild_inputs: tuple[str, ...]
    fineness: int
    parts: Parts | None
    long_window: int  # in departures; see `DispersionLimit`


def _long_window(model: Model) -> int:
    """A power of two, so that similar points share a compile."""
    relaxation = min(relaxation_of(model) or _UNKNOWN_RELAXATION, 1e12)
    return 1 << math.ceil(math.log2(max(_RELAXATIONS_IN_A_LONG_WINDOW * relaxation, 256)))


def make_setup(model: Model, settings: Settings, room: int = 1) -> Setup:
    if settings.initial is not None and not model.takes_initial:
        raise InputError(
            f"{type(model).__name__} always starts the same way; remove it.", "run.initial"
        )
    metrics = settings.metrics or model.usual_metrics()
    if (settings.transient or settings.timed) and settings.metrics is None and metrics is not None:
        metrics = tuple(name for name in metrics if not name.startswith("departure"))
    warm = settings.warmup == "auto" and not settings.transient
    if settings.reach is not None and settings.metrics is None and metrics is not None:
        metrics = (*metrics, HITTING)
    return Setup(metrics, room, settings.initial, settings.transient, settings.timed, warm)


def numbers_of(
    model: Model, setup: Setup, assembly: Assembly | None = None
) -> tuple[inputs.Layout, PointNumbers]:
    _, wanted, params = assembly or assemble(model, setup)
    layout, samplers = inputs.split(wanted)
    return layout, PointNumbers(
        params={name: _leaf(value) for name, value in params.items()},
        inputs=samplers,
        scales=Scales(float(model.step_time()), float(model.longest_stay() * setup.room)),
        unit=1.0,
        # The means of the inputs, for control variates. With a heavy tail, a regression on them
        # has no finite variance.
        means={
            name: np.array(
                [
                    law.mean if law.tail_index > 4 else math.nan
                    for law in inputs.laws_of(wanted[name])
                ]
            )
            for name in samplers
        },
    )


def _leaf(value: Any) -> Any:
    return np.array(value) if isinstance(value, list | tuple) else value


def _offered(model: Model, settings: Settings) -> dict[str, Metric]:
    """The model's metrics, in the form that this run calls for."""
    found: Mapping[str, Metric | None] = model.metrics(settings)
    if model.processes() or settings.timed:  # the other estimators assume independent inputs
        found = {name: m and replace(m, alternative=None) for name, m in found.items()}
    if settings.reach is not None:
        found = {**found, HITTING: hitting_metric(settings.reach)}
    if settings.times is not None:
        found = {name: m and m.at(settings.times) for name, m in found.items()}
    if settings.timed and (timing := model.timing()):
        parts, over_dim = parts_of(model, settings), settings.by_time is not None
        found = {name: m and timed(name, m, timing, parts, over_dim) for name, m in found.items()}
    return {name: metric for name, metric in found.items() if metric is not None}


def _structure(
    model: Model,
    bare: Program,
    numbers: PointNumbers,
    settings: Settings,
    setup: Setup,
    sizes: _Sizes,
) -> Structure:
    offered = _offered(model, settings)
    metrics = {
        name: offered[name].finer(sizes.fineness)
        for name in setup.metrics or (name for name in offered if not offered[name].on_request)
        if name in offered
    }
    if isinstance(limit := metrics.get(LIMIT), DispersionLimit):
        metrics[LIMIT] = limit.with_window(sizes.long_window)
    reducing = settings.variance_reduction and not settings.transient
    monitors = tuple(dict.fromkeys(m.monitor for m in metrics.values() if m.monitor))
    measured = [*metrics.values(), *monitors]
    measured += [m.alternative[1] for m in metrics.values() if m.alternative and reducing]
    gauges: list[Any] = [STEPS, *(gauge for metric in measured for gauge in metric.gauges)]
    if settings.times is not None:
        gauges += [total(gauge.time) for gauge in gauges[1:]]
    if settings.horizon is not None and (timing := model.timing()):
        gauges += ending_gauges(timing, settings.horizon)

    with jax.enable_x64(True):
        lanes = Numbers.stack([numbers], settings.dtype).for_lanes(np.zeros(_PROBE.lanes, int))
        keys = jax.ShapeDtypeStruct((_PROBE.lanes,), np.uint64)
        seen = jax.eval_shape(partial(bare.observations, _PROBE), lanes, keys)
        controls: list[Total] = []
        if reducing and any(metric.reduce for metric in metrics.values()):
            raw = [total(RAW + name) for name in numbers.means if RAW + name in seen]
            controls = [CONTROL] if "control" in seen else raw
        wild = tuple(name for name in sizes.wild_inputs if RAW + name in seen)
        gauges += [gauge for name in wild for gauge in moment_gauges(name)]
        gauges += [*controls, *(total(name) for name in ("count", "overflow") if name in seen)]
        program = replace(
            bare,
            step_gauges=tuple(dict.fromkeys(g for g in gauges if isinstance(g, StepGauge))),
            block_gauges=tuple(dict.fromkeys(g for g in gauges if isinstance(g, BlockGauge))),
        )
        try:
            terms = jax.eval_shape(lambda seen: [g.term(seen) for g in program.step_gauges], seen)
            state, memories, totals = jax.eval_shape(partial(program.start, _PROBE), lanes, keys)
        except KeyError as error:
            known = ", ".join(name for name in seen if not name.startswith(RAW))
            raise InputError(
                f"a metric reads the observation {error}, but the kernel gives only: {known}.",
                type(model).__name__,
            ) from None
    every = zip((*program.step_gauges, *program.block_gauges), (*terms, *totals), strict=True)
    draws = [value for name, value in seen.items() if name.startswith(RAW)]
    return Structure(
        program,
        settings,
        metrics,
        tuple(offered),
        monitors,
        tuple(controls),
        wild,
        {gauge: value.shape[:-1] for gauge, value in every},
        _bytes((state, terms)),
        2 * _bytes((state, memories, totals))
        + 2 * SEGMENTS * _bytes(terms)
        + BLOCK * _bytes(draws),
        sizes.parts,
    )


def _bytes(tree: Any) -> int:
    return sum(math.prod(a.shape[:-1]) * a.dtype.itemsize for a in jax.tree.leaves(tree) if a.shape)


def is_random(structure: Structure) -> bool:
    """Whether replications can differ."""
    return any(
        not isinstance(form, inputs.Laws) or any(draw is not None for draw, _ in form.families)
        for _, form in structure.program.layout
    )
