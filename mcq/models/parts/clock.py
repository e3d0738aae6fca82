"""A model's period, and the parts of time that a run reports on."""

from fractions import Fraction

from mcq.errors import InputError
from mcq.models.base import Model
from mcq.schema.settings import Settings
from mcq.stats.timed_gauges import Parts


def periods_of(model: Model) -> list[float]:
    return [*model.periods(), *(own.period for own in model.processes() if own.period)]


def period_of(model: Model) -> float | None:
    """The time after which the whole model repeats, if anything in it does."""
    periods = periods_of(model)
    if not periods:
        return None
    longest = max(periods)
    for period in periods:
        repeats = longest / period
        if abs(repeats - round(repeats)) > 1e-9 * repeats:
            common = longest * Fraction(repeats).limit_denominator(1000).denominator
            raise InputError(
                f"its periods {period:.10g} and {longest:.10g} do not fit each other; make the "
                f"longer a whole multiple of the shorter (such as {common:.6g}), or give a `horizon`.",
                "model",
            )
    return longest


def parts_of(model: Model, settings: Settings) -> Parts:
    """For a run with `horizon` or `by_time`."""
    if settings.horizon is not None:
        return Parts(settings.by_time or 1, settings.horizon, repeats=False)
    if (period := period_of(model)) is None:
        raise InputError(
            f"{settings.by_time} needs a horizon or a period to divide, and nothing in the model "
            "repeats; add a `horizon`, or use `schedule` or `sinusoidal` arrivals.",
            "run.by_time",
        )
    return Parts(settings.by_time or 1, period, repeats=True)
