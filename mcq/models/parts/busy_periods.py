"""Busy periods of a kernel that takes a customer a step: the stretches with someone present."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mcq.metrics import Metric, Ratio, delay_metrics, scv
from mcq.models.parts.ties import rounding
from mcq.schema.settings import Settings

_ENDED = "busy_period_ended"
_SHADE = 1 - 1e-12  # a length that equals a threshold, but for rounding, does not exceed it


class Period(NamedTuple):
    """The latest busy period, as it stands just after an arrival."""

    left: Array  # until all who are present have gone
    length: Array  # from its start until then
    customers: Array


def no_period(like: Array) -> Period:
    zero = jnp.zeros_like(like)
    return Period(zero, zero, zero)


def follow(
    period: Period, interarrival: Array, stay: Array, admitted: Any
) -> tuple[Period, dict[str, Any]]:
    """Add an arrival, whose `stay` is zero if it is refused. It reports the period it finds over.

    A departure that coincides with the arrival, but for rounding, goes first.
    """
    left = period.left - interarrival
    over = left <= interarrival * rounding(left)
    left = jnp.where(over, 0, left)
    later = jnp.where(stay > left, stay, left)
    seen = {
        _ENDED: over & (period.customers > 0),
        "busy_period": jnp.where(over, period.length * _SHADE, 0),
        "busy_period_customers": jnp.where(over, period.customers, 0),
    }
    length = jnp.where(over, 0, period.length) + (later - left)
    customers = jnp.where(over, 0, period.customers) + jnp.asarray(admitted, left.dtype)
    return Period(later, length, customers), seen


def follow_events(
    period: Period, occupied: Array, departed: Array, empty: Array
) -> tuple[Period, dict[str, Any]]:
    """As `follow`, for a kernel that takes an event a step.

    Somebody was present for the time `occupied` of the step, and it left the station `empty` or not.
    """
    length, customers, over = (
        period.length + occupied,
        period.customers + departed,
        departed & empty,
    )
    seen = {
        _ENDED: over,
        "busy_period": jnp.where(over, length * _SHADE, 0),
        "busy_period_customers": jnp.where(over, customers, 0),
    }
    return Period(period.left, jnp.where(over, 0, length), jnp.where(over, 0, customers)), seen


def busy_period_metrics(settings: Settings) -> dict[str, Metric]:
    return {
        **delay_metrics(settings, "busy_period", _ENDED, about="length of a busy period"),
        "busy_period_scv": scv("busy_period", _ENDED, about="scv of the length of a busy period"),
        "busy_period_customers": Ratio(
            "busy_period_customers", _ENDED, about="mean customers served in a busy period"
        ),
    }
