"""The rows of the coverage table: ordinary systems, every model, and inputs that are hard."""

import math
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

import numpy as np

import mcq
from mcq.arrivals import MMPP, Schedule
from mcq.distributions import (
    Deterministic,
    Discrete,
    Erlang,
    Exponential,
    Hyperexponential,
    LogNormal,
    Pareto,
)
from mcq.models.registry import built_in, parse_model
from mcq.schema.grid import Grid
from mcq.schema.settings import Settings
from mcq.solver.theory import predictions
from mcq.sweep.catalogue import starter
from mcq.sweep.definition import Definition


@dataclass(frozen=True)
class Case:
    """One value of one metric. A `hard` case may get notes, and wide intervals."""

    name: str
    model: mcq.Model
    metric: str = "wait"
    run: Mapping[str, Any] = field(default_factory=dict)
    entry: int = 0  # of the metric's values, flattened
    truth: float | None = None  # by default, the exact value
    hard: bool = False
    runs: int = 2000
    modes: tuple[str, ...] = ("default",)

    def true_value(self) -> float:
        """NaN if there is none."""
        if self.truth is not None:
            return self.truth
        for found in predictions(self.model, Settings(**self.run), frozenset([self.metric])):
            if not isinstance(found, str) and found.is_exact and found.metric == self.metric:
                return float(np.ravel(found.value)[self.entry])
        return math.nan


_UNIT = Exponential(mean=1)
_QUANTILE = {"quantiles": 0.99}


def _queue(rate: float, service: Any = _UNIT, **more: Any) -> mcq.Queue:
    return mcq.Queue(arrival=Exponential(rate=rate), service=service, **more)


def _balancer(servers: int, policy: Any) -> mcq.LoadBalancer:
    arrival = Exponential(rate=0.8 * servers)
    return mcq.LoadBalancer(arrival=arrival, service=_UNIT, servers=servers, policy=policy)


def _two_classes() -> mcq.Multiclass:
    each = {"arrival": Exponential(rate=0.7), "service": _UNIT}
    return mcq.Multiclass(classes=[each, each], servers=2, preemptive=True)


def _many_queues() -> mcq.Polling:
    queue = {
        "arrival": Exponential(rate=0.03),
        "service": _UNIT,
        "switchover": Exponential(mean=0.1),
    }
    return mcq.Polling(queues=[queue] * 20)


def _many_stations() -> mcq.ClosedNetwork:
    routing = (np.roll(np.eye(50), 1, 1) + np.roll(np.eye(50), 7, 1)) / 2
    return mcq.ClosedNetwork(population=50, stations=[{"service": _UNIT}] * 50, routing=routing)


def _ordinary(*given: Any, **more: Any) -> Case:
    return replace(Case(*given, **more), modes=("default", "plain", "no warm-up"))


def _hard(*given: Any, runs: int = 200, **more: Any) -> Case:
    return replace(Case(*given, **more), hard=True, runs=runs)


ORDINARY = [
    _ordinary("M/M/1 at 0.5", _queue(0.5)),
    _ordinary("M/M/1 at 0.95", _queue(0.95)),
    _ordinary("M/H2/1 (scv 6) at 0.8", _queue(0.8, Hyperexponential(mean=1, scv=6))),
    _ordinary("M/D/1 at 0.1", _queue(0.1, Deterministic(mean=1))),
    _ordinary("M/M/8 at 0.9", _queue(7.2, servers=8)),
    _ordinary("loss in M/M/1/10 at 0.8", _queue(0.8, capacity=10), "loss"),
    _ordinary("0.99 quantile in M/M/1 at 0.8", _queue(0.8), "wait_quantile", _QUANTILE),
    Case("the shorter of two queues at 0.8", _balancer(2, "shortest_queue"), runs=1000),
    Case("round robin among 20 at 0.8", _balancer(20, "round_robin"), runs=1000),
    Case("the lower of two preemptive classes", _two_classes(), "response", entry=1, runs=400),
    Case("polling of 20 queues", _many_queues(), runs=400),
    Case("closed network of 50 stations", _many_stations(), "response", runs=200),
    _ordinary("M/M/1 at 0.99", _queue(0.99), runs=1000),
]


_SKEWED, _SHIFTS = LogNormal(mean=1, scv=1), {"counts": [5, 0, 2], "durations": [4, 1, 3]}
# These are too slow to repeat at their default length.
_BRIEF = {"replications": 128, "length": 4096}
STATIONS = [
    Case(
        "a saturated line of 3",
        mcq.Tandem(blocking=True, saturated=True, stations=[{"service": _UNIT, "capacity": 2}] * 3),
        "network_throughput",
        _BRIEF,
        runs=1000,
    ),
    Case("M/M/200 at 0.95", _queue(190, servers=200), runs=500),
    Case(
        "loss in M/lognormal/200/200",
        _queue(195, _SKEWED, servers=200, capacity=200),
        "loss",
        _BRIEF,
        runs=1000,
    ),
    Case("Erlang A", _queue(9, servers=8, patience=_UNIT), "abandonment", _BRIEF, runs=1000),
    Case("shifts", _queue(2, servers=_SHIFTS), "service_level", _BRIEF, runs=1000),
    *(
        Case(
            f"M/lognormal/1 at 0.7, {name}",
            _queue(0.7, _SKEWED, discipline=name),
            "response",
            _BRIEF,
            runs=1000,
        )
        for name in ("lifo", "ps", "sjf", "srpt")
    ),
]


def _rarely_long(rate: float) -> Hyperexponential:
    return Hyperexponential(probabilities=[1e-8, 1 - 1e-8], rates=[1e-4, rate])


def _hard_cases() -> Iterator[Case]:
    gaps = {"Pareto arrivals": Pareto(shape=2.5, rate=0.98), "a rare long gap": _rarely_long(0.9)}
    for name, law in gaps.items():
        yield _hard(name, mcq.Queue(arrival=law, service=_UNIT), runs=400)
    yield _hard("a rare long service", _queue(0.3, _rarely_long(1)), runs=100)
    wild = LogNormal(mean=1, scv=50)
    line = mcq.Tandem(arrival=Exponential(rate=0.5), stations=[{"service": wild}] * 2)
    # Its first station is M/G/1, with these values. A default run is too long to repeat so often.
    short = {"replications": 128, "length": 1 << 17, "warmup": 1 << 15}
    yield _hard("lognormal (scv 50) in a line", line, run=short, truth=25.5)
    yield _hard(
        "lognormal (scv 50) in a line: departures", line, "departure_scv", short, truth=13.25
    )
    yield _hard(
        "lognormal (scv 10) service",
        _queue(0.5, LogNormal(mean=1, scv=10)),
        runs=400,
        modes=("default", "plain"),
    )
    for load in (0.4, 0.5, 0.55):
        yield _hard(f"few waits: M/M/50 at {load}", _queue(50 * load, servers=50))
    for quantile in (0.9999, 0.999999):
        yield _hard(
            f"{quantile} quantile in M/M/1 at 0.8",
            _queue(0.8),
            "wait_quantile",
            {"quantiles": quantile},
        )
    sigma = math.sqrt(math.log1p(0.002))
    yield _hard(
        "0.9 quantile of a narrow law",
        _queue(1, LogNormal(mean=1, scv=0.002), servers=math.inf),
        "response_quantile",
        {"quantiles": 0.9},
        truth=math.exp(sigma * NormalDist().inv_cdf(0.9) - sigma**2 / 2),
    )
    brief = {**_QUANTILE, "length": 8192, "replications": 64}
    yield _hard(
        "a quantile beside the atom at 0", _queue(40, servers=56), "wait_quantile", brief, runs=1000
    )
    tenths = mcq.Queue(
        arrival=Discrete(values=[0.1, 0.2, 0.3, 0.4]), service=Discrete(values=[0.1, 0.2, 0.3])
    )
    yield _hard(
        "ties in tenths", tenths, "wait_tail", truth=_chance_of_waiting_on_a_lattice(), runs=1000
    )
    thrashing = mcq.ClosedNetwork(
        population=100,
        routing=[[0, 1], [1, 0]],
        stations=[
            {"service": Exponential(mean=100), "servers": math.inf},
            {"service": Erlang(k=1, mean=1), "speeds": [3] * 40 + [0.25]},
        ],
    )
    mixing = thrashing.model_dump()
    mixing["stations"][1]["speeds"] = [3] * 4 + [0.55] * 35 + [3]
    yield _hard("two regimes that mix", parse_model(mixing), "number", entry=1, runs=20)
    yield _hard("a CPU that thrashes", thrashing, "response", entry=1, runs=10)


def _chance_of_waiting_on_a_lattice() -> float:
    """Lindley's recursion on the law itself, for gaps of 1 to 4 and services of 1 to 3."""
    step, law = np.convolve(np.ones(3) / 3, np.ones(4) / 4), np.eye(200)[0]  # steps of -3 to 2
    for _ in range(2000):
        moved = np.convolve(law, step)
        law = np.concatenate([[moved[:4].sum()], moved[4:203]])
    return float(1 - law[0])


def _starter_case(kind: str) -> Case:
    """The first usual metric that has an exact value, from the middle of the starter's grid on."""
    tables = tomllib.loads(starter(kind))
    grid = Grid.parse(tables.get("grid", {}))
    definition = Definition(tables["model"], grid, Settings())
    models = [
        definition.model_at(grid.point(i)) for i in np.roll(range(grid.size), -(grid.size // 2))
    ]
    for metric in models[0].usual_metrics() or ():
        for model in models:
            case = Case(f"{kind}: {metric}", model, metric, runs=1500)
            if case.true_value() > 0:
                return case
    raise LookupError(f"the starter of {kind} has no exact value")


def _arrival_cases() -> Iterator[Case]:
    def switching(rate: float) -> mcq.Queue:
        return mcq.Queue(
            arrival=MMPP(rates=[0.9, 0.3], switching=[[0, rate], [rate, 0]]), service=_UNIT
        )

    day = mcq.Queue(
        arrival=Schedule(rates=[3, 0.5, 1.5], durations=[4, 6, 2]), service=_UNIT, servers=2
    )
    yield Case("mmpp", switching(0.1))
    yield Case("mmpp that switches slowly", switching(1e-3), run={"length": 50_000}, runs=1000)
    yield Case("by_time over a period", day, run={"by_time": 4}, entry=1, runs=1500)
    yield Case("by_time up to a horizon", day, run={"by_time": 4, "horizon": 24}, entry=2)
    yield Case(
        "limit of dispersion in M/M/1/10 at 1",
        _queue(1, capacity=10),
        "departure_dispersion_limit",
        {"length": 8192},
        runs=1500,
    )


def cases() -> list[Case]:
    return [
        *_hard_cases(),
        *map(_starter_case, built_in()),
        *STATIONS,
        *_arrival_cases(),
        *ORDINARY,
    ]
