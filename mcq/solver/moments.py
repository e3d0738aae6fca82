"""Whether a run has drawn the tails of its laws: their known moments against the drawn ones.

A law is *wild* for a run if so many draws may well miss the tail that makes its second moment.
Only inputs with such a law pay for the sums that this check needs.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from mcq.distributions import Distribution, Pareto
from mcq.engine.driver import RAW
from mcq.engine.inputs import Input, laws_of
from mcq.models.base import Model
from mcq.schema.settings import Settings
from mcq.schema.spec import Spec
from mcq.solver.assembly import all_inputs
from mcq.stats.gauges import Total, total
from mcq.stats.metric import Metric, Sums

_TAME_SKEW_SQUARED = 0.05  # of the drawn second moment; it costs about a point of coverage
_TINY_RUN = 1024  # draws; in fewer, even the exponential law would count as wild
_FEWEST_DEFAULT_DRAWS = 1 << 22
_FEWEST_DEFAULT_REPLICATIONS = 128
_MISSED = 4  # standard errors by which a drawn moment falls short
_VAGUE = 0.1  # the relative error of a drawn moment that rests on a handful of draws
_NO_SECOND_MOMENT = 1.9  # a Pareto shape


def is_wild(law: Any, draws: float) -> bool:
    if not isinstance(law, Distribution) or law.is_process or not 0 < law.mean < math.inf:
        return False
    if law.tail_index <= 6:
        return True
    try:
        second, fourth, sixth = (law.moment(k) / law.mean**k for k in (2, 4, 6))
    except (OverflowError, ZeroDivisionError, NotImplementedError):
        return False
    variance, third = fourth - second**2, sixth - 3 * fourth * second + 2 * second**3
    return (
        variance > 1e-6 and third * third > _TAME_SKEW_SQUARED * max(draws, _TINY_RUN) * variance**3
    )


def wild_inputs(inputs: Mapping[str, Input], settings: Settings) -> tuple[str, ...]:
    """The inputs that are wild for the shortest run that these settings allow."""
    if settings.transient:
        return ()
    draws = min(settings.budget or math.inf, _FEWEST_DEFAULT_DRAWS)
    if settings.length:
        draws = settings.length * (settings.replications or _FEWEST_DEFAULT_REPLICATIONS)
    return tuple(
        name for name, each in inputs.items() if any(is_wild(law, draws) for law in laws_of(each))
    )


def moment_gauges(name: str) -> tuple[Total, Total]:
    return total(RAW + name), total(RAW + name, RAW + name)


class Drawn(NamedTuple):
    """One moment of a law, as a run drew it. Both are relative to the true moment."""

    share: float
    error: float

    @property
    def missed(self) -> bool:
        return self.share + _MISSED * self.error < 1 or self.error > _VAGUE


class Tail(NamedTuple):
    """What one point's run has seen of one wild law."""

    input: str
    law: Distribution
    first: Drawn
    second: Drawn

    @property
    def unseen_time(self) -> float:
        """The least share of the law's mean that lies in the unseen tail (Cauchy and Schwarz)."""
        if not self.second.missed:
            return 0.0
        second, third = (self.law.moment(k) / self.law.mean**k for k in (2, 3))
        return (max(1 - self.second.share, self.second.error) * second) ** 2 / third


def tails(model: Model, names: tuple[str, ...], sums: Sums, point: int) -> Iterator[Tail]:
    """The laws of the inputs `names` that are wild for the run so far. `point` indexes `sums`."""
    steps, inputs = sums[total()][point], all_inputs(model)
    for name in names:
        for row, law in enumerate(laws_of(inputs[name])):
            if not is_wild(law, steps.sum()):
                continue
            moments = []
            for order, gauge in enumerate(moment_gauges(name), 1):
                true = law.moment(order) / law.sampler().scale ** order
                rows = sums[gauge][:, point]  # laws that share their draws have one row in all
                shares = rows[row % len(rows)] / steps / true
                error = shares.std(ddof=1) / math.sqrt(len(shares))
                moments.append(Drawn(shares.mean(), error) if true < math.inf else Drawn(1, 0))
            yield Tail(name, law, *moments)


def resting_on_second_moment(
    model: Model, law: Distribution, metrics: Mapping[str, Metric]
) -> set[str]:
    """The metrics that would be infinite if the law's second moment were."""
    if type(model).heavy_tails is Model.heavy_tails:  # the model does not say
        return {name for name, m in metrics.items() if m.reduce and m.bounds[1] == math.inf}
    heavier = _with_heavy_tails(model, lambda part: part == law)
    if heavier is model:  # the input is made from the model's laws, and is not one of them
        heavier = _with_heavy_tails(model, lambda part: is_wild(part, _FEWEST_DEFAULT_DRAWS))
    return {name for name, what in heavier.heavy_tails(metrics).items() if what == "mean"}


def _with_heavy_tails(part: Any, chosen: Callable[[Distribution], bool]) -> Any:
    """`part` with a Pareto law of equal mean for each chosen law; itself if there is none."""
    if isinstance(part, Distribution):
        return Pareto(mean=part.mean, shape=_NO_SECOND_MOMENT) if chosen(part) else part
    if isinstance(part, tuple):
        items = tuple(_with_heavy_tails(item, chosen) for item in part)
        return part if all(new is old for new, old in zip(items, part, strict=True)) else items
    if not isinstance(part, Spec):
        return part
    old = tuple(getattr(part, name) for name in type(part).model_fields)
    new = _with_heavy_tails(old, chosen)
    # Built anew and unchecked, so that nothing cached for the old laws comes along.
    fields = dict(zip(type(part).model_fields, new, strict=True))
    return part if new is old else type(part).model_construct(**fields)
