"""What a model tells the engine. Only `inputs`, `kernel` and `metrics` are required."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pydantic import model_serializer

from mcq.distributions import Distribution
from mcq.distributions.process import Process
from mcq.engine.inputs import Input, laws_of
from mcq.engine.protocol import Kernel
from mcq.errors import InputError
from mcq.schema.settings import Settings
from mcq.schema.spec import Spec
from mcq.stats.metric import Metric
from mcq.stats.timing import Timing

REGISTERED: dict[str, type["Model"]] = {}  # by kind
Infinite = Literal["mean", "variance"]
SATURATED = 1 - 1e-12  # a load of 1 may have been rounded to just below it


@dataclass(frozen=True)
class Setup:
    """What a run asks of a model's kernel."""

    metrics: tuple[str, ...] | None  # None: every metric the model has
    room: int = 1  # the factor by which to enlarge buffers, raised after an `overflow`
    initial: tuple[int, ...] | None = None  # customers present at time zero
    transient: bool = False  # whether the run goes from time zero, and may be overloaded
    timed: bool = False  # whether it needs what `Model.timing` names
    warm: bool = False  # whether the start may be any state, since mcq chooses the warm-up
    traced: bool = False  # whether a user will look at each step

    def wants(self, *prefixes: str) -> bool:
        """Whether the name of any metric asked for starts with one of `prefixes`."""
        return self.metrics is None or any(name.startswith(prefixes) for name in self.metrics)

    def initial_counts(self, count: int, capacity: float | None = None) -> tuple[int, ...]:
        """The first customers of each of `count` queues. A single number stands for each."""
        given = self.initial or (0,)
        if len(given) not in (1, count):
            raise InputError(
                f"{list(given)} has {len(given)} entries; give one number"
                + (f", or {count}." if count > 1 else "."),
                "run.initial",
            )
        if capacity is not None and max(given) > capacity:
            raise InputError(
                f"{max(given)} does not fit; give at most {capacity:g}.", "run.initial"
            )
        return given * (count // len(given))


class Theory(NamedTuple):
    metric: str
    value: ArrayLike
    method: str
    is_exact: bool


def exact(metric: str, value: ArrayLike, method: str) -> Theory:
    return Theory(metric, value, method, True)


def approx(metric: str, value: ArrayLike, method: str) -> Theory:
    return Theory(metric, value, method, False)


class RareEvents(NamedTuple):
    """What a model tells the estimators of rare events. The default suits a kernel with a `level`.

    Attributes:
        stand_in: a model of the same system whose kernel suits splitting better, with those of the
            metrics that it can measure.
        mixtures: if the level has rows: for each row of a metric, what each of them counts for.
        possible: by metric, for each of its rows, whether it can be above zero at all.
        queues: how many numbers `initial` takes, so that an excursion can start at the first.
        splits: False if no kernel suits.
        walk: the laws of a gap and a service, if this is one first-come, first-served server.
        exact_hitting: the exact `hitting_probability`, given `reach`.
    """

    stand_in: "Model | None" = None
    mixtures: np.ndarray | None = None
    possible: Mapping[str, np.ndarray] | None = None
    queues: int = 1
    splits: bool = True
    walk: tuple[Distribution, Distribution] | None = None
    exact_hitting: Callable[[Sequence[int]], np.ndarray] | None = None


class Model(Spec):
    """A system's parameters, kernel and theory. A subclass that sets `kind` is registered."""

    kind: ClassVar[str]
    unit: ClassVar[str] = "customers"  # what `length` and `warmup` count
    default_metrics: ClassVar[tuple[str, ...] | None] = None  # None: all of them
    takes_initial: ClassVar[bool] = False  # whether the kernel honours `Setup.initial`
    theory_when_unstable: ClassVar[bool] = False

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        if "kind" in vars(cls):
            REGISTERED[cls.kind] = cls

    @model_serializer(mode="wrap")
    def _with_kind(self, handler: Any) -> dict[str, Any]:
        return {"kind": getattr(self, "kind", type(self).__name__), **handler(self)}

    def inputs(self) -> Mapping[str, Input]:
        """The random inputs. Each step gets a fresh draw of each, under these names."""
        raise NotImplementedError

    def transient_inputs(self) -> Mapping[str, Input]:
        """The inputs of a run from time zero, if its kernel needs others."""
        return self.inputs()

    def kernel(self, setup: Setup) -> Kernel:
        """The recursion. Points with equal kernels and input families share one compile."""
        raise NotImplementedError

    def params(self, setup: Setup) -> Mapping[str, Any]:
        """The numbers that the kernel reads. Each arrives with a lane axis appended."""
        return {}

    def metrics(self, settings: Settings) -> Mapping[str, Metric]:
        """Every metric on offer. It must be the same for all points with equal kernels."""
        raise NotImplementedError

    def usual_metrics(self) -> tuple[str, ...] | None:
        """What a run measures when it names no metrics."""
        return self.default_metrics

    def check_complete(self) -> None:
        """Raise an InputError if this can be part of another model, but not run by itself."""

    def processes(self) -> list[Process]:
        """The inputs with memory. A field takes them if its type is `Arrivals` or `LawOrTrace`."""
        laws = (law for wanted in self.inputs().values() for law in laws_of(wanted))
        return [law for law in laws if isinstance(law, Process) and law.is_process]

    def periods(self) -> Iterable[float]:
        """The periods of whatever repeats in the kernel itself, such as shifts.

        The kernel's clock then starts at `draws.get("start_time", 0.0)`, which `init` is given.
        """
        return ()

    def timing(self) -> Timing | None:
        """How the observations lie in time; None refuses `horizon` and `by_time`."""
        return None

    def rare_events(self) -> RareEvents:
        return RareEvents()

    def instability(self) -> str | None:
        """Why there is no steady state, and what to change; None if there is one."""
        return None

    def doubts(self, settings: Settings) -> Iterable[str]:
        """Why this run cannot be trusted whatever its data show, each with what to change.

        A point with a doubt is announced before the run, and ends `not_converged`.
        """
        return ()

    def relaxation(self) -> float | None:
        """Roughly how many `unit`s it takes to forget the start; None leaves it to the data."""
        return None

    def pace(self) -> float:
        """Roughly how many `unit`s a step completes, where the kernel reports a `count`."""
        return 1.0

    def step_cost(self, setup: Setup) -> float:
        """Roughly how long a step takes, relative to one of M/M/1. It shortens default runs."""
        return 1.0

    def step_time(self) -> float:
        """Roughly the mean simulated time that a step takes."""
        means = [law.mean for wanted in self.inputs().values() for law in laws_of(wanted)]
        return next((mean for mean in means if 0 < mean < math.inf), 1.0)

    def longest_stay(self) -> float:
        """A time that hardly any customer's stay exceeds; needed by `Pmf` with `stays`."""
        return 100 * self.step_time()

    def levels(self) -> int | None:
        """How many levels a distribution has when the run does not say."""
        return None

    def heavy_tails(self, wanted: Iterable[str]) -> Mapping[str, Infinite]:
        """The metrics whose true mean, or whose estimator's variance, is infinite."""
        laws = (law for each in self.inputs().values() for law in laws_of(each))
        heavy = any(law.tail_index <= 2 for law in laws)
        return dict.fromkeys(wanted, "variance") if heavy else {}

    def theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        """Steady-state values, shaped like their metrics. A string is a note for the user.

        Values for metrics that are not `wanted` are ignored, so skip only the costly ones.
        """
        return ()

    def transient_theory(
        self, settings: Settings, wanted: frozenset[str]
    ) -> Iterable[Theory | str]:
        """As `theory`, at `settings.times` and from `settings.initial`."""
        return ()

    def process_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        """Asked in place of `theory` if an input is a process, so that no formula is misapplied."""
        return ()

    def timed_theory(self, settings: Settings, wanted: frozenset[str]) -> Iterable[Theory | str]:
        """As `theory`, with `horizon` or `by_time`, and at `times` if the model repeats or has a
        process. `mcq.models.parts.clock.parts_of` gives the parts."""
        return ()
