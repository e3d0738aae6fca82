"""One step of a single server whose customer leaves after the first of two phases."""

from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from mcq.distributions import Distribution
from mcq.models.parts.ties import beyond, rounding

Vacations = Literal["none", "memoryless", "constant", "general"]


def vacations_of(law: Distribution | None) -> Vacations:
    """Which recursion a vacation law needs. Only "general" takes a step for each vacation."""
    if law is None:
        return "none"
    if law.memoryless:
        return "memoryless"
    return "constant" if law.sampler().draw is None else "general"


@dataclass(frozen=True)
class TwoPhases:
    """Lindley's recursion on the sum of the phases, for arrays of any shape.

    The state is when the server next looks at the queue, counted from the latest arrival, and, if
    `ordered`, how long after the latest departure that is. While the former is negative, that
    arrival is held: the server has more vacations to take, and the next steps must bring nobody.
    """

    vacations: Vacations = "none"
    ordered: bool = False  # whether to observe the `gap` between departures

    def empty(self, zero: Array) -> Any:
        return zero, zero if self.ordered else ()

    def holding(self, state: Any) -> Any:
        return state[0] < 0 if self.vacations == "general" else False

    def serve(
        self,
        state: Any,
        time: Array,
        first: Array,
        second: Any,
        away: Any,
        slack: Array,
        real: Any = True,
    ) -> tuple[Any, dict[str, Any]]:
        """Where `real` is false, nobody comes and `time` must be zero. `slack` is for ties."""
        work, after = state
        left = work - time
        start, done = self._start(left, time, away, slack)
        if real is not True:
            done = (real | self.holding(state)) & done

        def served(value: Array, otherwise: Any = 0) -> Array:
            return value if done is True else jnp.where(done, value, otherwise)

        idle = start - left
        seen = {
            "admitted": 1 if done is True else done,
            "idle": idle,
            "wait": served(start),
            "response": served(start + first),
            "release": served(start + first + second),
            "service": served(first + second),
        }
        if self.ordered:
            seen["gap"] = served(after + idle + first)
            after = served(second + jnp.zeros_like(first), after + idle)
        return (served(start + first + second, start), after), seen

    def _start(self, left: Array, time: Array, away: Any, slack: Array) -> tuple[Array, Any]:
        """When the server looks next after the vacations of this step, and if it finds anybody."""
        if self.vacations == "none":
            return beyond(left, slack), True
        # An arrival that coincides with a look, but for rounding, is found by it.
        slack = slack + (time + away) * rounding(left)
        if self.vacations == "memoryless":
            back = away
        elif self.vacations == "constant":
            back = left + jnp.ceil(-(left + slack) / away) * away
        else:
            back = left + away
        start = jnp.where(left < -slack, back, left)
        done = start >= -slack if self.vacations == "general" else True
        return jnp.where(done & (start <= slack), 0, start), done
